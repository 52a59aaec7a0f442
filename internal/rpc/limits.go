package rpc

import (
	"sync/atomic"
	"time"
)

// serverLimits bounds what peers can make a server hold, and for how long.
type serverLimits struct {
	conns        int   // connections being served
	refusals     int   // further connections being told so; a new one closes the oldest
	reserved     int   // privileged connections, which also have requests and bytes of their own
	requests     int64 // requests in flight
	connRequests int64
	bytes        int64 // frames, decoded arguments and unsent replies
	connBytes    int64

	idle   time.Duration // with no request in flight; longer than a pool's, so that the client closes first
	login  time.Duration // for the first frame, where it must be a login
	frame  time.Duration // from a frame's first byte to its last
	write  time.Duration // for one reply
	quiet  time.Duration // the pause that ends the draining of a refused peer
	linger time.Duration // for all of that draining
}

var defaultServerLimits = serverLimits{
	conns:        2048,
	refusals:     1024,
	reserved:     1024,
	requests:     4096,
	connRequests: 1024,
	bytes:        256 << 20,
	connBytes:    128 << 20,
	idle:         5 * time.Minute,
	login:        10 * time.Second,
	frame:        30 * time.Second,
	write:        30 * time.Second,
	quiet:        time.Second,
	linger:       10 * time.Second,
}

// smallLease is what any request may hold however full the server is, so that
// bulk traffic cannot starve routing. The count of requests bounds the sum.
const smallLease = 4 << 10

// gauge counts a resource in use. A connection's gauge has the server's as its
// parent.
type gauge struct {
	used   atomic.Int64
	limit  int64
	parent *gauge
}

func (g *gauge) add(n int64) {
	for ; g != nil; g = g.parent {
		g.used.Add(n)
	}
}

// take adds n unless that passes a limit.
func (g *gauge) take(n int64) bool {
	g.add(n)
	for at := g; at != nil; at = at.parent {
		if at.used.Load() > at.limit {
			g.add(-n)
			return false
		}
	}
	return true
}

// lease is the bytes that one request holds. One goroutine uses it at a time.
type lease struct {
	gauge *gauge
	held  int64
}

func (l *lease) grow(n int64) bool {
	if l.held+n <= smallLease {
		l.gauge.add(n)
	} else if !l.gauge.take(n) {
		return false
	}
	l.held += n
	return true
}

// growForReply pays for a reply. The work is done by then, so it may overdraw:
// that refuses new requests first, and replies only at twice the server's limit.
func (l *lease) growForReply(n int64) bool {
	server := l.gauge.parent
	if n > smallLease && server.used.Load()+n > 2*server.limit {
		return false
	}
	l.gauge.add(n)
	l.held += n
	return true
}

func (l *lease) release() {
	l.gauge.add(-l.held)
	l.held = 0
}
