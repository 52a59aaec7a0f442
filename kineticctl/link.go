package kineticctl

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const (
	// After a failed dial, requests fail at once for a time that doubles from
	// minBackoff to maxBackoff.
	minBackoff = 10 * time.Millisecond
	maxBackoff = 250 * time.Millisecond
	// maxSendAttempts bounds the search for a connection that is not down.
	maxSendAttempts = 3
	// maxSideLinks is below the five open batches that the simulator allows.
	maxSideLinks = 4
	// maxJobTime bounds one request of a long job, whatever its context says.
	maxJobTime = time.Hour
)

// link is a connection that is dialled again, on demand, when it goes down.
type link struct {
	cfg  kinetic.ConnConfig
	conn atomic.Pointer[kinetic.Conn] // written under mu

	mu      sync.Mutex
	closed  bool
	backoff time.Duration // that followed the previous dial; zero if it succeeded
}

// live returns a connection that is up or being dialled.
func (l *link) live() (*kinetic.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, ErrClosed
	}
	if conn := l.conn.Load(); conn != nil {
		state := conn.State()
		if state.Err == nil {
			return conn, nil
		}
		backoff := min(max(2*l.backoff, minBackoff), maxBackoff)
		if state.Connected || errors.Is(state.Err, kinetic.ErrClosed) {
			backoff = 0
		}
		if time.Since(state.DownAt) < backoff {
			return nil, state.Err
		}
		l.backoff = backoff
	}
	conn := kinetic.Connect(l.cfg)
	l.conn.Store(conn)
	return conn, nil
}

// use runs f on the current connection, or on a new one if f finds it down.
func (l *link) use(f func(*kinetic.Conn) error) (err error) {
	conn := l.conn.Load()
	for range maxSendAttempts {
		if conn == nil {
			if conn, err = l.live(); err != nil {
				return err
			}
		}
		if err = f(conn); !errors.Is(err, kinetic.ErrDown) {
			break
		}
		conn = nil
	}
	return err
}

func (l *link) send(call *kinetic.Call) error {
	return l.use(func(conn *kinetic.Conn) error { return conn.Send(call) })
}

func (l *link) do(ctx context.Context, call *kinetic.Call) (reply kinetic.Reply, err error) {
	err = l.use(func(conn *kinetic.Conn) error {
		reply, err = conn.Do(ctx, call)
		return err
	})
	return reply, err
}

func (l *link) close() {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	if conn := l.conn.Load(); conn != nil {
		conn.Close()
	}
}

// aside runs a job on a connection of its own. The simulator answers each
// connection in order, so a long job on the shared one would time out all that
// came behind it; batches and flushes belong to one connection anyway.
//
// Calls there have no deadline but the context's unless they set one. A job
// that fails loses its connection, and with it whatever it left open.
func (d *Drive) aside(ctx context.Context, job func(*kinetic.Conn, *kinetic.Handshake) error) error {
	select {
	case d.sideSlots <- struct{}{}:
		defer func() { <-d.sideSlots }()
	case <-ctx.Done():
		return d.failed(ctx.Err(), false)
	case <-d.life.Done():
		return d.failed(ErrClosed, false)
	}
	l := d.takeSide()
	defer d.returnSide(l)
	defer context.AfterFunc(d.life, l.close)()
	err := d.runJob(ctx, l, job)
	if errors.Is(err, kinetic.ErrDown) && !OutcomeUnknown(err) {
		err = d.runJob(ctx, l, job) // it was closed as idle, just as the job began
	}
	return err
}

func (d *Drive) runJob(ctx context.Context, l *link, job func(*kinetic.Conn, *kinetic.Handshake) error) error {
	conn, err := l.live()
	if err != nil {
		return d.failed(err, false)
	}
	h, err := conn.Handshake(ctx)
	if err != nil {
		return d.failed(err, false)
	}
	if err = job(conn, h); err != nil {
		conn.Close()
	}
	return err
}

func (d *Drive) takeSide() *link {
	d.mu.Lock()
	defer d.mu.Unlock()
	if last := len(d.sides) - 1; last >= 0 {
		l := d.sides[last]
		d.sides = d.sides[:last]
		return l
	}
	l := &link{cfg: d.cfg.connConfig(), closed: d.life.Err() != nil}
	l.cfg.Timeout = maxJobTime
	return l
}

func (d *Drive) returnSide(l *link) {
	d.mu.Lock()
	open := d.life.Err() == nil
	if open {
		d.sides = append(d.sides, l)
	}
	d.mu.Unlock()
	if !open {
		l.close()
	}
}

// brief gives a call on a side connection the deadline of an ordinary request.
func (d *Drive) brief(call *kinetic.Call) *kinetic.Call {
	call.Deadline = time.Now().Add(d.cfg.Timeout)
	return call
}
