package rpc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// pingID is never given to a call, so the answer to a ping is dropped.
const pingID = 0

var (
	errSilent      = errors.New("the peer has gone silent")
	errIdle        = errors.New("the connection was idle")
	errNotResponse = errors.New("the peer does not speak MessagePack-RPC")
)

// response holds a failure, or else a validated result.
type response struct {
	failure *Error
	result  []byte
}

// clientConn is one outgoing connection. Callers never touch the socket: they
// hand frames to its writer over an unbuffered channel, so a frozen peer cannot
// hold them, and a frame that was not taken was certainly not sent.
type clientConn struct {
	limits poolLimits
	ctx    context.Context // ends with the connection; its cause says why
	fail   context.CancelCauseFunc
	send   chan []byte
	lastID atomic.Uint64
	owed   atomic.Bool // a frame went out after the last bytes came in
	heard  atomic.Bool // bytes came in since the last tick

	mu      sync.Mutex
	pending map[uint64]chan response
	used    bool // a call began since the last tick
}

func newClientConn(ctx context.Context, limits poolLimits) *clientConn {
	c := &clientConn{limits: limits, send: make(chan []byte), pending: map[uint64]chan response{}}
	c.ctx, c.fail = context.WithCancelCause(ctx)
	return c
}

func (c *clientConn) call(ctx context.Context, method string, args any) (response, error) {
	id := c.lastID.Add(1)
	frame, err := encodeFrame([...]any{typeRequest, id, method, [...]any{args}})
	if err != nil {
		return response{}, notSent(Errorf(CodeInvalid, "%v", err))
	}
	answer := make(chan response, 1)
	if !c.enter(id, answer) {
		return response{}, notSent(errTooManyRequests)
	}
	defer c.leave(id)
	select {
	case c.send <- frame:
	case <-ctx.Done():
		return response{}, notSent(ctx.Err())
	case <-c.ctx.Done():
		return response{}, notSent(context.Cause(c.ctx))
	}
	select {
	case r := <-answer:
		return r, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-c.ctx.Done():
		err = context.Cause(c.ctx)
	}
	select {
	case r := <-answer: // it came just before the end
		return r, nil
	default:
		return response{}, err
	}
}

func (c *clientConn) enter(id uint64, answer chan response) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.pending) >= c.limits.pending {
		return false
	}
	c.pending[id], c.used = answer, true
	return true
}

// leave forgets a call, and returns its channel if it was still waiting.
func (c *clientConn) leave(id uint64) chan response {
	c.mu.Lock()
	defer c.mu.Unlock()
	answer := c.pending[id]
	delete(c.pending, id)
	return answer
}

// run dials, and returns when the connection has ended.
func (c *clientConn) run(addr string, login Login) {
	raw, err := login.connect(c.ctx, addr, c.limits.dial)
	if err != nil {
		c.fail(err)
		return
	}
	conn, err := login.open(c.ctx, raw, c.limits.dial)
	if err != nil {
		raw.Close()
		c.fail(err)
		return
	}
	var loops sync.WaitGroup
	loops.Go(func() { c.fail(c.readLoop(conn)) })
	loops.Go(func() { c.fail(c.writeLoop(conn)) })
	c.fail(c.watch())
	raw.Close()
	loops.Wait()
}

func (c *clientConn) writeLoop(conn net.Conn) error {
	for {
		select {
		case frame := <-c.send:
			c.owed.Store(true)
			if err := writeWithin(conn, frame, c.limits.write); err != nil {
				return fmt.Errorf("connection lost: %w", err)
			}
		case <-c.ctx.Done():
			return nil
		}
	}
}

// notingReader notes every arrival of bytes, so that a long reply on a slow link
// does not count as silence.
type notingReader struct {
	conn   net.Conn
	client *clientConn
}

func (l notingReader) Read(p []byte) (int, error) {
	n, err := l.conn.Read(p)
	if n > 0 {
		l.client.heard.Store(true)
		l.client.owed.Store(false)
	}
	return n, err
}

// readLoop needs no deadline: watch closes a connection that stalls.
func (c *clientConn) readLoop(conn net.Conn) error {
	reader := bufio.NewReaderSize(notingReader{conn, c}, readBuffer)
	for {
		frame, err := readFrame(reader, nil)
		if err != nil {
			return fmt.Errorf("connection lost: %w", err)
		}
		if err := c.deliver(frame); err != nil {
			return err
		}
	}
}

func (c *clientConn) deliver(frame []byte) error {
	fields, ok := openFrame(frame, typeResponse)
	if !ok {
		return errNotResponse
	}
	id := fields.peek()
	fields.skip()
	var r response
	if err := decodeValid(fields.skip(), &r.failure); err != nil {
		return fmt.Errorf("%w: error field: %w", errNotResponse, err)
	}
	r.result = fields
	switch {
	case id.kind == kindUint:
		if answer := c.leave(id.n); answer != nil {
			answer <- r
		}
		return nil
	case r.failure != nil:
		// It answers no call in particular, so it must not pass for one's *Error.
		return fmt.Errorf("the peer ended the connection: %.256q", r.failure.Message)
	}
	return errNotResponse
}

// watch returns when the connection has ended or should.
func (c *clientConn) watch() error {
	ticker := time.NewTicker(c.limits.tick)
	defer ticker.Stop()
	for silent, idle := 0, 0; ; {
		select {
		case <-ticker.C:
		case <-c.ctx.Done():
			return nil
		}
		silent++
		idle++
		waiting, used := c.activity()
		if waiting || used {
			idle = 0
		}
		if c.heard.Swap(false) || !waiting && !c.owed.Load() {
			silent = 0
		}
		switch {
		case silent >= c.limits.silentTicks:
			return errSilent
		case idle >= c.limits.idleTicks:
			return errIdle
		case silent > 0:
			c.ping()
		}
	}
}

func (c *clientConn) activity() (waiting, used bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	used, c.used = c.used, false
	return len(c.pending) > 0, used
}

// ping asks for a sign of life, unless the writer is occupied.
func (c *clientConn) ping() {
	frame, _ := encodeFrame([...]any{typeRequest, pingID, pingMethod, [0]any{}}) // cannot fail: constants
	select {
	case c.send <- frame:
	default:
	}
}
