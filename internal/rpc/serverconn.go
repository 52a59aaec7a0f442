package rpc

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// serverConn is one accepted connection. One goroutine reads it; each request
// gets a goroutine of its own, which also writes the reply.
type serverConn struct {
	server    *Server
	conn      net.Conn
	surplus   bool   // it came when the server had its limit of them
	leave     func() // gives up its place; the caller holds the server's lock
	spoken    bool   // it has sent a frame
	reader    *bufio.Reader
	requests  gauge
	bytes     gauge
	ctx       context.Context
	cancel    context.CancelFunc
	handlers  sync.WaitGroup
	writeMu   sync.Mutex
	lastWrite atomic.Pointer[time.Time]
}

func newServerConn(s *Server, conn net.Conn) *serverConn {
	c := &serverConn{
		server:   s,
		conn:     conn,
		reader:   bufio.NewReaderSize(conn, readBuffer),
		requests: gauge{limit: s.limits.connRequests, parent: &s.requests},
		bytes:    gauge{limit: s.limits.connBytes, parent: &s.bytes},
	}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	return c
}

func (c *serverConn) serve() {
	defer context.AfterFunc(c.server.ctx, func() { c.conn.Close() })()
	defer c.handlers.Wait()
	defer c.cancel()
	if (c.surplus || c.server.guard.Required) && !c.screen() {
		return
	}
	for c.awaitFrame() {
		if !c.serveFrame() {
			return
		}
	}
}

// screen reads the first frame of a connection that can go on only if that is a login.
func (c *serverConn) screen() bool {
	if c.expect(c.server.limits.login); c.surplus {
		c.expect(c.server.limits.quiet)
	}
	frame, err := readFrame(c.reader, &lease{gauge: &gauge{}}) // of a large one, this keeps only the id
	c.spoken = true
	if err == nil {
		if token, ok := parseLogin(frame); ok {
			return c.logIn(frame, token)
		}
	}
	if c.surplus {
		c.turnAway(frame)
	} else {
		c.refuse(frame, errNoLogin)
	}
	return false
}

func (c *serverConn) turnAway(head []byte) {
	c.server.busy.Add(1)
	c.refuse(head, Errorf(CodeBusy, "server busy: it has its limit of %d connections", c.server.limits.conns))
}

// expect sets the read deadline. If that fails, so does the next read.
func (c *serverConn) expect(within time.Duration) {
	_ = c.conn.SetReadDeadline(time.Now().Add(within))
}

// awaitFrame waits for a first byte. It is false once the connection has ended
// or has been idle too long.
func (c *serverConn) awaitFrame() bool {
	idle := c.server.limits.idle
	for wait := idle; wait > 0; {
		c.expect(wait)
		if _, err := c.reader.Peek(1); !errors.Is(err, os.ErrDeadlineExceeded) {
			return err == nil
		}
		wait = 0
		if c.requests.used.Load() > 0 {
			wait = idle
		} else if last := c.lastWrite.Load(); last != nil {
			wait = idle - time.Since(*last)
		}
	}
	return false
}

// serveFrame reads one request and starts it. It is false if the connection
// must end.
func (c *serverConn) serveFrame() bool {
	c.expect(c.server.limits.frame)
	l := &lease{gauge: &c.bytes}
	frame, err := readFrame(c.reader, l)
	first := !c.spoken
	if c.spoken = true; first && err == nil {
		if token, ok := parseLogin(frame); ok {
			l.release()
			return c.logIn(frame, token)
		}
	}
	if err == nil {
		err = c.start(frame, l)
	}
	if err == nil {
		return true
	}
	l.release()
	head := append([]byte(nil), frame[:min(len(frame), frameHead)]...)
	switch {
	case errors.Is(err, errNoRoom), errors.Is(err, errTooManyRequests):
		c.server.busy.Add(1)
		c.write(errorFrame(frameID(head), Errorf(CodeBusy, "server busy: %v", err)))
		return true
	case errors.As(err, new(malformedError)):
		c.refuse(head, Errorf(CodeInvalid, "%v", err))
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.refuse(head, Errorf(CodeInvalid, "frame incomplete after %v", c.server.limits.frame))
	}
	return false
}

var (
	errTooManyRequests = errors.New("too many requests in flight")
	errNotRequest      = errors.New("want a MessagePack-RPC request, [0, id, method, [args]], with an unsigned id")
)

// start runs a request in the background. On success it takes over l.
func (c *serverConn) start(frame []byte, l *lease) error {
	request, ok := openFrame(frame, typeRequest)
	if !ok || request.peek().kind != kindUint {
		return malformedError{errNotRequest}
	}
	id, _ := request.next()
	if !c.requests.take(1) {
		return errTooManyRequests
	}
	c.handlers.Go(func() {
		defer c.requests.add(-1)
		defer l.release()
		reply := c.server.answer(c.ctx, id.n, request, l)
		if !l.growForReply(int64(len(reply))) {
			reply = errorFrame(&id.n, Errorf(CodeOutcomeUnknown, "the request ran, but its reply was dropped: %v", errNoRoom))
		}
		c.write(reply)
	})
	return nil
}

// write sends one frame. A failure may leave half of it in the stream, so it
// ends the connection.
func (c *serverConn) write(frame []byte) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	if err := writeWithin(c.conn, frame, c.server.limits.write); err != nil {
		c.conn.Close()
		c.cancel()
	}
	now := time.Now()
	c.lastWrite.Store(&now)
}

func writeWithin(conn net.Conn, frame []byte, limit time.Duration) error {
	if err := conn.SetWriteDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	_, err := conn.Write(frame)
	return err
}

// refuse sends a last error. Closing a socket with unread input resets it,
// which can destroy that error before the peer reads it, so this drains the
// input first. Earlier requests get a moment to finish.
func (c *serverConn) refuse(head []byte, cause *Error) {
	limits := c.server.limits
	c.server.log.Debug("closing RPC connection", "peer", c.conn.RemoteAddr(), "cause", cause.Message)
	c.write(errorFrame(frameID(head), cause))
	grace := time.AfterFunc(limits.quiet, c.cancel)
	defer grace.Stop()
	c.handlers.Wait()
	if half, ok := c.conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the full close follows anyway
	}
	for end := time.Now().Add(limits.linger); time.Now().Before(end); {
		c.expect(limits.quiet)
		if _, err := c.reader.Peek(1); err != nil {
			return
		}
		_, _ = c.reader.Discard(c.reader.Buffered())
	}
}
