package server

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	// raftMagic opens a Raft connection. No msgpack value starts with it.
	raftMagic = 0xc1
	// greetingTimeout is how long a connection may take to say what it is.
	greetingTimeout = 30 * time.Second
	// maxUngreeted bounds the connections that have not said so yet.
	maxUngreeted  = 1024
	acceptBackoff = 50 * time.Millisecond
	warnEvery     = 10 * time.Second
)

// port shares one listener between msgpack and Raft. Raft's calls name no cluster,
// so its connections open with a token for the cluster and region.
type port struct {
	listener net.Listener
	addr     advertised
	token    []byte
	log      *slog.Logger

	raftConns chan net.Conn
	raftOpen  atomic.Bool // Raft is running, and takes connections
	raftCut   atomic.Bool // see cutOff
	stopped   chan struct{}
	stop      func()
	warned    atomic.Int64

	mu    sync.Mutex
	conns map[*trackedConn]bool
}

func newPort(listener net.Listener, cfg Config, region string, log *slog.Logger) *port {
	token := sha256.Sum256(fmt.Appendf(fleet.Secret(cfg.Cluster.Secret).GossipKey(), "raft/%s/%s", cfg.Cluster.ID, region))
	p := &port{
		listener: listener, addr: advertised(cfg.Advertise), token: token[:], log: log,
		raftConns: make(chan net.Conn), stopped: make(chan struct{}), conns: map[*trackedConn]bool{},
	}
	p.stop = sync.OnceFunc(func() {
		defer close(p.stopped)
		listener.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		for conn := range p.conns {
			conn.Conn.Close()
		}
		p.conns = nil
	})
	return p
}

// serve returns once the port has stopped and its connections have ended.
func (p *port) serve(calls *rpc.Server) {
	var serving sync.WaitGroup
	defer serving.Wait()
	ungreeted := make(chan struct{}, maxUngreeted)
	for {
		accepted, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			p.warn("cannot accept a connection", "error", err.Error())
			time.Sleep(acceptBackoff)
			continue
		}
		select {
		case ungreeted <- struct{}{}:
		default:
			accepted.Close()
			continue
		}
		serving.Go(func() {
			conn := p.track(accepted, false)
			isRaft, err := p.greet(conn)
			<-ungreeted
			switch {
			case err != nil || (isRaft && (!p.raftOpen.Load() || p.raftCut.Load())):
				_ = conn.Close() // nothing was written
			case isRaft:
				p.toRaft(conn)
			default:
				calls.ServeConn(conn)
			}
		})
	}
}

func (p *port) greet(conn *trackedConn) (isRaft bool, err error) {
	if err := conn.SetReadDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return false, err
	}
	first := make([]byte, 1)
	if _, err := io.ReadFull(conn.Conn, first); err != nil {
		return false, err
	}
	if isRaft = first[0] == raftMagic; !isRaft {
		conn.unread = first
		return false, conn.SetReadDeadline(time.Time{})
	}
	token := make([]byte, len(p.token))
	if _, err := io.ReadFull(conn.Conn, token); err != nil {
		return true, err
	}
	if !bytes.Equal(token, p.token) {
		p.warn("refused a Raft connection from another cluster or region", "from", conn.RemoteAddr().String())
		return true, errors.New("wrong token")
	}
	conn.raft.Store(true)
	return true, conn.SetReadDeadline(time.Time{})
}

// cutOff ends and refuses Raft's connections, or allows them again. It reports
// whether that is a change.
func (p *port) cutOff(cut bool) bool {
	changed := p.raftCut.Swap(cut) != cut
	if cut {
		p.mu.Lock()
		defer p.mu.Unlock()
		for conn := range p.conns {
			if conn.raft.Load() {
				conn.Conn.Close()
			}
		}
	}
	return changed
}

func (p *port) toRaft(conn net.Conn) {
	select {
	case p.raftConns <- conn:
	case <-p.stopped:
		conn.Close()
	}
}

func (p *port) warn(message, key string, value string) {
	if now, last := time.Now().UnixNano(), p.warned.Load(); now-last > int64(warnEvery) && p.warned.CompareAndSwap(last, now) {
		p.log.Warn(message, key, value)
	}
}

// Accept implements raft.StreamLayer.
func (p *port) Accept() (net.Conn, error) {
	select {
	case conn := <-p.raftConns:
		return conn, nil
	case <-p.stopped:
		return nil, net.ErrClosed
	}
}

// Close implements raft.StreamLayer.
func (p *port) Close() error {
	p.stop()
	return nil
}

// Addr implements raft.StreamLayer.
func (p *port) Addr() net.Addr { return p.addr }

// Dial implements raft.StreamLayer.
func (p *port) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	if p.raftCut.Load() {
		return nil, errors.New("this server's disk hangs")
	}
	dialled, err := net.DialTimeout("tcp", string(addr), timeout)
	if err != nil {
		return nil, err
	}
	conn := p.track(dialled, true)
	if err = conn.SetWriteDeadline(time.Now().Add(timeout)); err == nil {
		_, err = conn.Write(append([]byte{raftMagic}, p.token...))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

type advertised string

func (advertised) Network() string  { return "tcp" }
func (a advertised) String() string { return string(a) }

// trackedConn is closed when its port stops, so that nothing waits on a frozen peer.
type trackedConn struct {
	net.Conn
	port   *port
	unread []byte // what greet took
	raft   atomic.Bool
}

func (p *port) track(raw net.Conn, isRaft bool) *trackedConn {
	conn := &trackedConn{Conn: raw, port: p}
	conn.raft.Store(isRaft)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.conns == nil {
		raw.Close()
	} else {
		p.conns[conn] = true
	}
	return conn
}

func (c *trackedConn) Read(b []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(b)
	}
	n := copy(b, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// CloseWrite lets a refused peer read its error before the connection ends.
func (c *trackedConn) CloseWrite() error { return c.Conn.(*net.TCPConn).CloseWrite() }

func (c *trackedConn) Close() error {
	c.port.mu.Lock()
	delete(c.port.conns, c)
	c.port.mu.Unlock()
	return c.Conn.Close()
}
