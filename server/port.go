package server

import (
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/lobby"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	acceptBackoff = 50 * time.Millisecond
	warnEvery     = 10 * time.Second
)

// port shares one listener between msgpack and Raft. Raft's calls name no cluster,
// so its connections open with a token for the cluster and region.
type port struct {
	listener net.Listener
	addr     advertised
	token    []byte
	keyring  *pki.Keyring // nil without TLS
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

func newPort(listener net.Listener, cfg Config, region string, keyring *pki.Keyring, log *slog.Logger) *port {
	token := sha256.Sum256(fmt.Appendf(fleet.Secret(cfg.Cluster.Secret).GossipKey(), "raft/%s/%s", cfg.Cluster.ID, region))
	p := &port{
		listener: listener, addr: advertised(cfg.Advertise), token: token[:], keyring: keyring, log: log,
		raftConns: make(chan net.Conn), stopped: make(chan struct{}), conns: map[*trackedConn]bool{},
	}
	p.stop = sync.OnceFunc(func() {
		defer close(p.stopped)
		listener.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		for conn := range p.conns {
			conn.raw.Close()
		}
		p.conns = nil
	})
	return p
}

// serve returns once the port has stopped and its connections have ended.
func (p *port) serve(calls *rpc.Server) {
	var serving sync.WaitGroup
	defer serving.Wait()
	var ungreeted lobby.Lobby
	for {
		accepted, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			p.warn("cannot accept a connection", "error", err.Error())
			time.Sleep(acceptBackoff)
			continue
		}
		leave := ungreeted.Enter(accepted)
		serving.Go(func() {
			conn := p.track(accepted, false)
			isRaft, err := p.greet(conn)
			leave()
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

// cutOff ends and refuses Raft's connections, or allows them again. It reports
// whether that is a change.
func (p *port) cutOff(cut bool) bool {
	changed := p.raftCut.Swap(cut) != cut
	if cut {
		p.mu.Lock()
		defer p.mu.Unlock()
		for conn := range p.conns {
			if conn.raft.Load() {
				conn.raw.Close()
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
	if p.keyring != nil {
		conn.Conn = tls.Client(dialled, p.keyring.Client(pki.Server))
	}
	if err = conn.SetDeadline(time.Now().Add(timeout)); err == nil {
		_, err = conn.Write(append([]byte{raftMagic}, p.token...))
	}
	if err == nil {
		err = conn.SetDeadline(time.Time{})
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
	// raw is the socket under Conn. Only it is closed: closing TLS writes, and so can block.
	raw  net.Conn
	port *port
	role pki.Role // the peer's, if it dialled
	raft atomic.Bool
}

func (p *port) track(raw net.Conn, isRaft bool) *trackedConn {
	conn := &trackedConn{Conn: raw, raw: raw, port: p}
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

// CloseWrite lets a refused peer read its error before the connection ends.
func (c *trackedConn) CloseWrite() error { return c.raw.(*net.TCPConn).CloseWrite() }

func (c *trackedConn) Close() error {
	c.port.mu.Lock()
	delete(c.port.conns, c)
	c.port.mu.Unlock()
	return c.raw.Close()
}
