// Package kineticctl is a client for Kinetic drives: reads and writes, and the
// administration that a cluster needs. It works with Seagate's firmware, with
// the reference simulator and with Kinetic KV's own drive, whose extensions it
// uses when they are announced.
//
// Every request names the cluster version that its sender expects. The package
// never adopts the one that a drive reports, and never resends a request that
// may have been applied: see [OutcomeUnknown].
package kineticctl

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// defaultIdleTimeout is short because firmware accepts only 100 connections.
const defaultIdleTimeout = time.Minute

// Config says how to reach a drive.
type Config struct {
	// Addr is the drive's host and port: its TLS port if TLS is set.
	Addr string
	// WWN, if set, is the drive's world wide name. A drive with another is
	// refused with ErrWrongDrive before anything is sent.
	WWN string
	// Identity and Key sign requests. Each defaults to the factory's.
	Identity int64
	Key      []byte
	// TLS, unless nil, secures every connection.
	TLS *tls.Config
	// Dial, unless nil, makes the TCP connections.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
	// Timeout bounds a request from Start, dialling and queueing included.
	// The default is 10 s.
	Timeout time.Duration
	// IdleTimeout closes a connection that is not used. The default is 1 min.
	IdleTimeout time.Duration
}

func (c Config) withDefaults() Config {
	c.Identity = cmp.Or(c.Identity, kinetic.FactoryIdentity)
	if c.Key = bytes.Clone(c.Key); len(c.Key) == 0 {
		c.Key = []byte(kinetic.FactoryKey)
	}
	if c.Timeout <= 0 {
		c.Timeout = kinetic.DefaultTimeout
	}
	if c.IdleTimeout <= 0 {
		c.IdleTimeout = defaultIdleTimeout
	}
	return c
}

func (c Config) connConfig() kinetic.ConnConfig {
	return kinetic.ConnConfig{
		Addr: c.Addr, TLS: c.TLS, WWN: c.WWN, Identity: c.Identity, Key: c.Key,
		Timeout: c.Timeout, DialTimeout: c.Timeout, IdleTimeout: c.IdleTimeout,
		Dial: c.Dial, Prepare: fit,
	}
}

// Drive is a client of one drive, safe for concurrent use. Requests share one
// pipelined connection, dialled on demand and closed when idle. Batches and
// long jobs use up to four more, so that they hold nothing else up.
type Drive struct {
	cfg    Config
	shared link

	sideSlots chan struct{} // holds a token per side link in use
	life      context.Context
	end       context.CancelFunc

	mu    sync.Mutex
	sides []*link // not in use; the most recently used is last
}

// New returns a client. It does not dial.
func New(cfg Config) *Drive {
	d := &Drive{cfg: cfg.withDefaults(), sideSlots: make(chan struct{}, maxSideLinks)}
	d.shared.cfg = d.cfg.connConfig()
	d.life, d.end = context.WithCancel(context.Background())
	return d
}

// Close ends all connections. Unfinished and later requests fail with
// ErrClosed. It may be called more than once, and from a callback.
func (d *Drive) Close() error {
	d.close()
	return nil
}

func (d *Drive) close() {
	d.end()
	d.shared.close()
	d.mu.Lock()
	sides := d.sides
	d.sides = nil
	d.mu.Unlock()
	for _, l := range sides {
		l.close()
	}
}

// Start begins a request and returns without blocking, even to dial.
//
// done runs exactly once, with no lock held, possibly before Start returns. It
// may call Start, but must not block, for it holds up the drive's other
// replies. The result's bytes belong to it. The request's bytes are never
// modified, and must stay unchanged until done runs.
//
// A drive may reorder requests: wait for one before starting another that
// depends on it.
func (d *Drive) Start(req Request, done func(Result, error)) {
	x, err := newExchange(&req)
	if err != nil {
		done(Result{}, d.failed(err, false))
		return
	}
	if x.finished == nil {
		x.finished = x.finish
	}
	x.drive, x.done, x.call.Done, x.call.Brief = d, done, x.finished, true
	if err := d.shared.send(&x.call); err != nil {
		done(Result{}, d.failed(err, false))
	}
}

// Do is Start that waits. It gives up when ctx ends, or after Config.Timeout.
func (d *Drive) Do(ctx context.Context, req Request) (Result, error) {
	x, err := newExchange(&req)
	if err != nil {
		return Result{}, d.failed(err, false)
	}
	reply, err := d.shared.do(ctx, &x.call)
	res, err := d.result(x, &reply, err)
	if err == nil && x.lacksVersions() {
		return d.awaitVersions(ctx, x.listing(), res)
	}
	return res, err
}

// caller is a link or one of its connections.
type caller func(context.Context, *kinetic.Call) (kinetic.Reply, error)

// ask makes one call, and turns any status but SUCCESS into an error.
func (d *Drive) ask(ctx context.Context, via caller, call *kinetic.Call) (kinetic.Reply, error) {
	reply, err := via(ctx, call)
	return reply, d.check(call, &reply, err)
}

func newCall(t kinetic.MessageType, clusterVersion int64, body kinetic.Body) *kinetic.Call {
	return &kinetic.Call{Command: kinetic.Command{Header: header(t, clusterVersion), Body: body}}
}

func header(t kinetic.MessageType, clusterVersion int64) kinetic.Header {
	return kinetic.Header{Type: t, ClusterVersion: kinetic.Some(clusterVersion)}
}
