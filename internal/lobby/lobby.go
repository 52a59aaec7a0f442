// Package lobby bounds the connections that have not yet said who they are.
package lobby

import (
	"cmp"
	"container/list"
	"net"
	"sync"
)

// Size is how many connections a lobby holds by default.
const Size = 1024

// Lobby closes its oldest connection when it is full, so that a crowd of silent
// ones cannot keep a prompt one out. The zero Lobby is empty.
type Lobby struct {
	// Room, unless 0, replaces Size.
	Room int

	mu      sync.Mutex
	waiting list.List
}

// Enter adds a connection until leave is called.
func (l *Lobby) Enter(conn net.Conn) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.waiting.Len() >= cmp.Or(l.Room, Size) {
		l.waiting.Remove(l.waiting.Front()).(net.Conn).Close()
	}
	place := l.waiting.PushBack(conn)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.waiting.Remove(place)
	}
}
