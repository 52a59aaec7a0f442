package kinetic

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/internal/socket"
)

// readBufferSize holds many small replies. Large ones bypass the buffer.
const readBufferSize = 32 << 10

// Handshake is what a drive says on accepting a connection. It is unsigned,
// and so only a hint. Do not modify it.
type Handshake struct {
	ConnectionID   int64
	ClusterVersion int64
	Configuration  Configuration
	Limits         Limits
}

// Supports reports whether the drive announced an extension.
func (h *Handshake) Supports(extension string) bool {
	return slices.Contains(h.Configuration.Extensions, extension)
}

// run dials, and then becomes the reader.
func (c *Conn) run(ctx context.Context) {
	defer c.stopDial()
	sock, raw, err := c.dial(ctx)
	if err != nil {
		c.fail(err, nil)
		return
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	r := bufio.NewReaderSize(sock, readBufferSize)
	h, err := readHandshake(r, c.cfg.WWN)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		raw.Close()
		c.fail(fmt.Errorf("handshake: %w", err), nil)
		return
	}
	if !c.establish(raw, h) {
		raw.Close()
		return
	}
	c.stopDial()
	go c.writeLoop(sock)
	c.readLoop(r)
}

// dial returns the socket to use, and the TCP one beneath it. Only the latter
// is ever closed, because closing a TLS connection writes, and so can block.
func (c *Conn) dial(ctx context.Context) (sock, raw net.Conn, err error) {
	if c.cfg.Dial != nil {
		raw, err = c.cfg.Dial(ctx, c.cfg.Addr)
	} else {
		raw, err = new(net.Dialer).DialContext(ctx, "tcp", c.cfg.Addr)
	}
	if err != nil || c.cfg.TLS == nil {
		return socket.Quick(raw), raw, err
	}
	config := c.cfg.TLS.Clone()
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(c.cfg.Addr) // it has been dialled
	}
	secured := tls.Client(socket.Quick(raw), config)
	if err := secured.HandshakeContext(ctx); err != nil {
		raw.Close()
		return nil, nil, err
	}
	return secured, raw, nil
}

func readHandshake(r *bufio.Reader, wwn string) (*Handshake, error) {
	f, err := ReadFrame(r)
	if err != nil {
		return nil, err
	}
	var cmd Command
	if err := cmd.Decode(f.Command); err != nil {
		return nil, err
	}
	if code := cmd.Status.Outcome(); f.Auth == AuthUnsolicited && code != StatusSuccess {
		return nil, &FatalError{Code: code, Message: cmd.Status.Message}
	}
	log := cmd.Body.GetLog
	if f.Auth != AuthUnsolicited || log == nil || log.Configuration == nil || log.Limits == nil {
		return nil, fmt.Errorf("%w: the first frame is not a handshake", ErrMalformed)
	}
	if got := string(log.Configuration.WorldWideName); wwn != "" && got != wwn {
		return nil, fmt.Errorf("%w: found %.100q, expected %q", ErrWrongDrive, got, wwn)
	}
	return &Handshake{
		ConnectionID:   cmd.Header.ConnectionID.V,
		ClusterVersion: cmd.Header.ClusterVersion.V,
		Configuration:  *log.Configuration,
		Limits:         *log.Limits,
	}, nil
}

// establish opens the lanes, unless the connection was closed meanwhile.
func (c *Conn) establish(raw net.Conn, h *Handshake) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return false
	}
	c.sock, c.handshake, c.active = raw, h, time.Now()
	close(c.settled)
	c.lanes[classRead].limit = Bound(h.Limits.MaxOutstandingReads, maxOutstanding)
	c.lanes[classWrite].limit = Bound(h.Limits.MaxOutstandingWrites, maxOutstanding)
	c.wakeWriter()
	if c.cfg.IdleTimeout > 0 {
		c.armTimer(c.active.Add(c.cfg.IdleTimeout))
	}
	return true
}

// Bound returns an announced limit, or ceiling if that is lower or the limit
// was not announced.
func Bound(announced uint32, ceiling int) int {
	if announced == 0 || int64(announced) > int64(ceiling) {
		return ceiling
	}
	return int(announced)
}
