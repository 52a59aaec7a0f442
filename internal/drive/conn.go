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
	"github.com/kinetickv/kinetickv/internal/socket"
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
func (d *Drive) serve(raw, stream net.Conn) {
	secured, secure := stream.(*tls.Conn)
	stranger := secure && d.isStranger(secured)
	ctx, cancel := context.WithCancel(d.ctx)
	defer cancel()
	c := &conn{
		drive: d, socket: stream, secure: secure, stranger: stranger, id: d.lastConnectionID.Add(1), ctx: ctx,
		in:      bufio.NewReaderSize(socket.Quick(stream), socketBuffer),
		readers: make(chan struct{}, maxReaders),
		batches: map[uint32]*batch{},
	}
	if sendUnsolicited(stream, d.handshake(c.id), d.cfg.ioTimeout) != nil {
		return
	}
	c.out = startOutbox(stream, d.cfg.ioTimeout, &d.bytesInFlight, func() { cancel(); raw.Close() })
	err := c.readRequests()
	cancel()
	c.dropBatches()
	c.out.drain()
	if reason := (*refusal)(nil); errors.As(err, &reason) {
		c.hangUp(reason)
	}
}

// readRequests returns why the connection must end: a *refusal if the client
// is to be told.
func (c *conn) readRequests() error {
	for c.ctx.Err() == nil {
		r := requests.Get().(*request)
		frame, err := c.readFrame(r)
		switch {
		case errors.Is(err, kinetic.ErrMalformed), errors.Is(err, kinetic.ErrTooLarge):
			return invalid("%v", err)
		case errors.Is(err, os.ErrDeadlineExceeded):
			return refuse(kinetic.StatusConnectionTerminated, "a frame was still incomplete after %v", c.drive.cfg.ioTimeout)
		case err != nil:
			return err
		}
		if err := c.dispatch(r, &frame); err != nil {
			return err
		}
	}
	return c.ctx.Err()
}

// readFrame waits up to the idle limit for a frame to begin, and less for it to end.
func (c *conn) readFrame(r *request) (kinetic.Frame, error) {
	if kinetic.FrameBuffered(c.in) {
		return kinetic.ReadFrameInto(c.in, r.takeBuffer)
	}
	c.out.flush()
	if c.in.Buffered() == 0 {
		if err := c.awaitFrame(); err != nil {
			return kinetic.Frame{}, err
		}
	}
	if !kinetic.FrameBuffered(c.in) {
		c.expect(c.drive.cfg.ioTimeout)
		release, err := c.roomForFrame()
		if err != nil {
			return kinetic.Frame{}, err
		}
		defer release()
	}
	return kinetic.ReadFrameInto(c.in, r.takeBuffer)
}

func (c *conn) awaitFrame() error {
	for {
		c.expect(c.idleLimit())
		_, err := c.in.Peek(1)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if c.out.idle() { // a long job's client is silent, but not idle
			return refuse(kinetic.StatusConnectionTerminated, "the connection was idle for %v", c.idleLimit())
		}
	}
}

// expect sets the read deadline, or with 0 clears it. If the socket is closed, the read says so.
func (c *conn) expect(within time.Duration) {
	if within > 0 {
		_ = c.socket.SetReadDeadline(time.Now().Add(within))
	} else if c.deadlineSet {
		_ = c.socket.SetReadDeadline(time.Time{})
	}
	c.deadlineSet = within > 0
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
