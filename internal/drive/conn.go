package drive

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// conn is one client's connection.
type conn struct {
	drive    *Drive
	socket   net.Conn
	secure   bool
	stranger bool // see isStranger
	id       int64
	ctx      context.Context // ends when no more requests will be read
	out      *outbox

	readers   chan struct{} // a token for each goroutine that reads the store
	readsSlow atomic.Bool   // the latest point read took longer than slowRead

	// Only the goroutine in serve uses these.
	in           *bufio.Reader
	deadlineSet  bool
	signers      signerCache
	lastSequence kinetic.Opt[int64]
	batches      map[uint32]*batch
}

// serve runs a connection until it ends and all its requests have finished.
func (d *Drive) serve(raw net.Conn, secure bool) {
	defer raw.Close()
	defer context.AfterFunc(d.ctx, func() { raw.Close() })()
	socket, stranger := raw, false
	if secure {
		secured, err := d.startTLS(raw)
		if err != nil {
			d.cfg.Logger.Debug("TLS handshake failed", "client", raw.RemoteAddr(), "err", err)
			return
		}
		socket, stranger = secured, d.isStranger(secured)
	}
	ctx, cancel := context.WithCancel(d.ctx)
	defer cancel()
	c := &conn{
		drive: d, socket: socket, secure: secure, stranger: stranger, id: d.lastConnectionID.Add(1), ctx: ctx,
		in:      bufio.NewReaderSize(socket, socketBuffer),
		readers: make(chan struct{}, maxReaders),
		batches: map[uint32]*batch{},
	}
	if sendUnsolicited(socket, d.handshake(c.id), d.cfg.ioTimeout) != nil {
		return
	}
	c.out = startOutbox(socket, d.cfg.ioTimeout, &d.bytesInFlight, func() { cancel(); raw.Close() })
	err := c.readRequests()
	cancel()
	c.dropBatches()
	c.out.drain()
	if reason := (*refusal)(nil); errors.As(err, &reason) {
		c.hangUp(reason)
	}
}

func (d *Drive) startTLS(raw net.Conn) (*tls.Conn, error) {
	ctx, cancel := context.WithTimeout(d.ctx, d.cfg.ioTimeout)
	defer cancel()
	socket := tls.Server(raw, d.tls)
	return socket, socket.HandshakeContext(ctx)
}

// readRequests returns why the connection must end: a *refusal if the client
// is to be told.
func (c *conn) readRequests() error {
	for c.ctx.Err() == nil {
		frame, err := c.readFrame()
		switch {
		case errors.Is(err, kinetic.ErrMalformed), errors.Is(err, kinetic.ErrTooLarge):
			return invalid("%v", err)
		case errors.Is(err, os.ErrDeadlineExceeded):
			return refuse(kinetic.StatusConnectionTerminated, "a frame was still incomplete after %v", c.drive.cfg.ioTimeout)
		case err != nil:
			return err
		}
		if err := c.dispatch(&frame); err != nil {
			return err
		}
	}
	return c.ctx.Err()
}

// readFrame waits without limit for a frame to begin, but not for it to end.
func (c *conn) readFrame() (kinetic.Frame, error) {
	if kinetic.FrameBuffered(c.in) {
		return kinetic.ReadFrame(c.in)
	}
	c.out.flush()
	if c.in.Buffered() == 0 {
		if c.deadlineSet {
			c.deadlineSet = false
			_ = c.socket.SetReadDeadline(time.Time{}) // if the socket is closed, the read says so
		}
		if _, err := c.in.Peek(1); err != nil {
			return kinetic.Frame{}, err
		}
	}
	if !kinetic.FrameBuffered(c.in) {
		c.deadlineSet = true
		_ = c.socket.SetReadDeadline(time.Now().Add(c.drive.cfg.ioTimeout))
	}
	return kinetic.ReadFrame(c.in)
}

// hangUp tells the client why the connection ends.
func (c *conn) hangUp(reason *refusal) {
	c.drive.cfg.Logger.Debug("closing a connection", "client", c.socket.RemoteAddr(), "reason", reason)
	if sendUnsolicited(c.socket, &kinetic.Command{Status: statusOf(reason)}, lingerTimeout) != nil {
		return
	}
	// Closing with input unread would send a reset, which can destroy the
	// message before the client sees it.
	if half, ok := c.socket.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(lingerTimeout))
	_, _ = io.Copy(io.Discard, c.in)
}

// turnAway refuses a connection over the limit, without waiting for anything.
func turnAway(socket net.Conn, secure bool) {
	defer socket.Close()
	if !secure {
		status := statusOf(refuse(kinetic.StatusServiceBusy, "the drive has its limit of %d connections", maxConnections))
		_ = sendUnsolicited(socket, &kinetic.Command{Status: status}, lingerTimeout)
	}
}

func sendUnsolicited(socket net.Conn, command *kinetic.Command, timeout time.Duration) error {
	frame := kinetic.Frame{Auth: kinetic.AuthUnsolicited, Command: command.Append(nil)}
	encoded, err := frame.Append(nil)
	if err != nil {
		return err
	}
	_, err = timedWriter{socket, timeout}.Write(encoded)
	return err
}

// signerCache keeps the signer of the account that one goroutine used last.
type signerCache struct {
	account *account
	signer  *kinetic.Signer
}

func (s *signerCache) get(a *account) *kinetic.Signer {
	if s.account != a {
		s.account, s.signer = a, kinetic.NewSigner(a.Identity, a.Key)
	}
	return s.signer
}
