package drive

import (
	"context"
	"crypto/tls"
	"net"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/socket"
)

// This file decides which connections, and how many unfinished frames, there is room for.

func (d *Drive) accept(l net.Listener, secure bool) {
	for failing := false; ; {
		socket, err := l.Accept()
		if err == nil {
			failing = false
			d.admitConnection(socket, secure)
			continue
		}
		if !failing && d.ctx.Err() == nil { // most likely out of file descriptors
			d.cfg.Logger.Warn("cannot accept connections", "err", err)
		}
		failing = true
		select {
		case <-d.ctx.Done():
			return
		case <-time.After(acceptPause):
		}
	}
}

func (d *Drive) admitConnection(raw net.Conn, secure bool) {
	leave := d.lobby.Enter(raw)
	d.serving.Go(func() {
		defer raw.Close()
		defer context.AfterFunc(d.session(), func() { raw.Close() })()
		socket, room, err := raw, &d.connections, error(nil)
		if secure {
			socket, room, err = d.startTLS(raw)
		}
		if leave(); err != nil {
			d.cfg.Logger.Debug("TLS handshake failed", "client", raw.RemoteAddr(), "err", err)
			return
		}
		if !room.take(1) {
			status := statusOf(refuse(kinetic.StatusServiceBusy, "the drive has its limit of %d connections", room.limit))
			_ = sendUnsolicited(socket, &kinetic.Command{Status: status}, lingerTimeout)
			return
		}
		defer room.give(1)
		d.serve(raw, socket)
	})
}

// startTLS also says what the connection counts against. The cluster's own nodes
// have room apart, or a crowd of clients could make the drive look dead.
func (d *Drive) startTLS(raw net.Conn) (net.Conn, *quota, error) {
	ctx, cancel := context.WithTimeout(d.ctx, d.cfg.ioTimeout)
	defer cancel()
	secured := tls.Server(socket.Quick(raw), d.tls)
	if err := secured.HandshakeContext(ctx); err != nil || d.keyring.RoleOf(secured.ConnectionState()) == "" {
		return secured, &d.connections, err
	}
	return secured, &d.nodeConnections, nil
}

// idleLimit is how long the connection may be silent; 0 is for ever, as standard
// clients expect of a drive.
func (c *conn) idleLimit() time.Duration {
	switch {
	case c.drive.keyring == nil:
		return 0
	case !c.lastSequence.Set:
		return c.drive.cfg.ioTimeout
	}
	return idleTimeout
}

// roomForFrame pays for the next frame's buffer while its bytes arrive. A connection
// that has shown a key waits for room. One that has not has little, and does not wait.
func (c *conn) roomForFrame() (release func(), err error) {
	size, err := kinetic.PeekFrameSize(c.in)
	if err != nil || size <= socketBuffer {
		return func() {}, err
	}
	if !c.lastSequence.Set {
		if !c.drive.unprovenBytes.take(size) {
			return nil, refuse(kinetic.StatusServiceBusy, "too many large frames are arriving; start with a small request")
		}
		return func() { c.drive.unprovenBytes.give(size) }, nil
	}
	if !c.drive.arrivingBytes.TryAcquire(size) {
		ctx, cancel := context.WithTimeout(c.ctx, c.drive.cfg.ioTimeout/2)
		defer cancel()
		if c.drive.arrivingBytes.Acquire(ctx, size) != nil {
			return nil, refuse(kinetic.StatusServiceBusy, "too many large frames are arriving")
		}
	}
	return func() { c.drive.arrivingBytes.Release(size) }, nil
}

// quota is a bounded count that refuses instead of waiting.
type quota struct {
	limit   int64
	used    atomic.Int64
	refused atomic.Uint64
}

func (q *quota) take(n int64) bool {
	if q.used.Add(n) > q.limit {
		q.give(n)
		q.refused.Add(1)
		return false
	}
	return true
}

func (q *quota) give(n int64) { q.used.Add(-n) }
