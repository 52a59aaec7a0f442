package server

import (
	"crypto/subtle"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	// raftMagic opens a Raft connection, and tlsMagic a TLS one. No request starts with either.
	raftMagic, tlsMagic = 0xc1, 0x16
	// greetingTimeout is how long a connection may take to say what it is.
	greetingTimeout = 30 * time.Second
)

// greet secures a new connection, and finds out whether it is Raft's.
func (p *port) greet(conn *trackedConn) (isRaft bool, err error) {
	if err := conn.SetDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return false, err
	}
	first, err := conn.peek()
	if err == nil && p.keyring != nil {
		first, err = p.startTLS(conn, first)
	}
	if isRaft = first == raftMagic; err == nil && isRaft {
		err = p.checkRaft(conn)
	}
	if err != nil {
		return isRaft, err
	}
	return isRaft, conn.SetDeadline(time.Time{})
}

// startTLS returns the first byte inside it.
func (p *port) startTLS(conn *trackedConn, first byte) (byte, error) {
	if first != tlsMagic {
		p.warn("refused a connection without TLS", "from", conn.RemoteAddr().String())
		refusal := rpc.Errorf(rpc.CodeDenied, "this port speaks only TLS: give the cluster's CA file, and a token")
		rpc.Refuse(conn, refusal)
		return 0, refusal
	}
	secured := tls.Server(conn.Conn, p.keyring.Mutual())
	if err := secured.Handshake(); err != nil {
		p.warn("a TLS handshake failed", "error", conn.RemoteAddr().String()+": "+err.Error())
		return 0, err
	}
	conn.Conn, conn.role = secured, p.keyring.RoleOf(secured.ConnectionState())
	return conn.peek()
}

func (p *port) checkRaft(conn *trackedConn) error {
	greeting := make([]byte, 1+len(p.token))
	if _, err := io.ReadFull(conn, greeting); err != nil {
		return err
	}
	if subtle.ConstantTimeCompare(greeting[1:], p.token) != 1 || (p.keyring != nil && conn.role != pki.Server) {
		p.warn("refused a Raft connection from another cluster or region", "from", conn.RemoteAddr().String())
		return errors.New("wrong token")
	}
	conn.raft.Store(true)
	return nil
}

// peerRole is what the certificate of a connection to the port makes its peer.
func peerRole(conn net.Conn) pki.Role { return conn.(*trackedConn).role }

// peek returns the next byte, and leaves it to be read.
func (c *trackedConn) peek() (byte, error) {
	first := make([]byte, 1)
	_, err := io.ReadFull(c.Conn, first)
	c.Conn = &rewound{Conn: c.Conn, unread: first}
	return first[0], err
}

// rewound gives back what was taken from a connection.
type rewound struct {
	net.Conn
	unread []byte
}

func (r *rewound) Read(b []byte) (int, error) {
	if len(r.unread) == 0 {
		return r.Conn.Read(b)
	}
	n := copy(b, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
