package rpc

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/kinetickv/kinetickv/internal/pki"
)

// LoginMethod is a connection's first request, and says who makes the others.
const LoginMethod = "auth"

// LoginArgs is its argument.
type LoginArgs struct {
	Token string `msgpack:"token"`
}

// Guard decides who a server's connections belong to.
type Guard struct {
	// Required refuses a connection that does not start with a login.
	Required bool
	// Check returns the context for the connection's requests. A privileged
	// connection has limits apart, so that clients cannot crowd it out.
	Check func(ctx context.Context, conn net.Conn, token string) (_ context.Context, privileged bool, err error)
}

var errNoLogin = Errorf(CodeDenied, "this cluster needs a credential: give a token, which the first request sends with %q", LoginMethod)

// parseLogin returns the token if frame is a login.
func parseLogin(frame []byte) (token string, ok bool) {
	request, ok := openFrame(frame, typeRequest)
	if !ok || request.peek().kind != kindUint || len(frame) > smallLease {
		return "", false
	}
	request.next()
	method, args, err := parseCall(request)
	var login LoginArgs
	if err != nil || string(method) != LoginMethod || decodeValid(args, &login) != nil {
		return "", false
	}
	return login.Token, true
}

// logIn answers a connection's first frame, and reports whether it may go on.
func (c *serverConn) logIn(frame []byte, token string) bool {
	ctx, privileged, err := c.server.guard.Check(c.ctx, c.conn, token)
	if err != nil {
		c.refuse(frame, &Error{Code: CodeOf(err), Message: err.Error()})
		return false
	}
	if privileged && c.server.promote(c) {
		c.requests.parent, c.bytes.parent = &c.server.reserve.requests, &c.server.reserve.bytes
	}
	if c.surplus {
		c.turnAway(frame)
		return false
	}
	c.ctx = ctx
	reply, _ := encodeFrame([...]any{typeResponse, frameID(frame), nil, struct{}{}}) // cannot fail
	c.write(reply)
	return true
}

// Refuse answers a connection's first request with an error. It leaves closing to the caller.
func Refuse(conn net.Conn, cause *Error) {
	c := newServerConn(NewServer(nil), conn)
	defer c.cancel()
	c.expect(c.server.limits.quiet)
	head, _ := readFrame(c.reader, &lease{gauge: &gauge{}})
	c.refuse(head, cause)
}

// Login is how a pool opens its connections. The zero one is plain and anonymous.
type Login struct {
	TLS   *tls.Config
	Token string
	// Connect, unless nil, makes the TCP connections.
	Connect func(ctx context.Context, addr string) (net.Conn, error)
}

func (l Login) connect(ctx context.Context, addr string, limit time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if l.Connect != nil {
		return l.Connect(ctx, addr)
	}
	return new(net.Dialer).DialContext(ctx, "tcp", addr)
}

// open secures a new connection, and logs in. Only raw is ever closed, because
// closing a TLS connection writes, and so can block.
func (l Login) open(ctx context.Context, raw net.Conn, limit time.Duration) (net.Conn, error) {
	if l.TLS == nil && l.Token == "" {
		return raw, nil
	}
	defer context.AfterFunc(ctx, func() { raw.Close() })()
	if err := raw.SetDeadline(time.Now().Add(limit)); err != nil {
		return nil, err
	}
	conn := raw
	if l.TLS != nil {
		secured := tls.Client(raw, l.TLS)
		if err := secured.Handshake(); err != nil {
			if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
				return nil, Errorf(CodeDenied, "%s does not speak TLS", raw.RemoteAddr())
			}
			if errors.Is(err, pki.ErrUntrusted) {
				return nil, Errorf(CodeDenied, "%v", err)
			}
			return nil, fmt.Errorf("TLS: %w", err)
		}
		conn = secured
	}
	if err := l.send(conn); err != nil {
		return nil, err
	}
	return conn, raw.SetDeadline(time.Time{})
}

func (l Login) send(conn net.Conn) error {
	frame, err := encodeFrame([...]any{typeRequest, pingID, LoginMethod, [...]any{LoginArgs{l.Token}}})
	if err == nil {
		_, err = conn.Write(frame)
	}
	if err == nil {
		// Nothing follows the reply until we ask, so this reader takes nothing else.
		frame, err = readFrame(bufio.NewReaderSize(conn, readBuffer), nil)
	}
	if err != nil {
		return fmt.Errorf("logging in: %w", err)
	}
	fields, ok := openFrame(frame, typeResponse)
	if !ok {
		return errNotResponse
	}
	fields.skip()
	var failure *Error
	if err := decodeValid(fields.skip(), &failure); err != nil || failure == nil {
		return err
	}
	return failure
}
