package web

import (
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxRefusals bounds the connections that are being told "busy". Any more are
	// closed without a word.
	maxRefusals    = 32
	refusalTimeout = time.Second

	busyReply = "HTTP/1.1 503 Service Unavailable\r\nContent-Type: text/plain; charset=utf-8\r\n" +
		"Content-Length: 5\r\nRetry-After: 1\r\nConnection: close\r\n\r\nbusy\n"
)

// listener adds TLS, and turns away the connections beyond its limit. Only one
// goroutine accepts, and each accepted connection must be released.
type listener struct {
	net.Listener
	tls     *tls.Config
	limit   int64
	refused func()

	open     atomic.Int64
	refusals atomic.Int64
	refusing sync.WaitGroup
}

func newListener(socket net.Listener, config *tls.Config, limit int, refused func()) *listener {
	return &listener{Listener: socket, tls: config, limit: int64(limit), refused: refused}
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		socket, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Load() < l.limit {
			l.open.Add(1)
			return l.secure(socket), nil
		}
		if l.refused(); l.refusals.Load() >= maxRefusals {
			socket.Close()
			continue
		}
		l.refusals.Add(1)
		l.refusing.Go(func() {
			defer l.refusals.Add(-1)
			defer socket.Close()
			sayBusy(l.secure(socket))
		})
	}
}

func (l *listener) release() { l.open.Add(-1) }

func (l *listener) secure(socket net.Conn) net.Conn {
	if l.tls == nil {
		return socket
	}
	return tls.Server(socket, l.tls)
}

// sayBusy waits for the request to begin, since clients drop a reply that comes
// before it, and reads on afterwards, since closing on unread bytes sends a reset.
func sayBusy(conn net.Conn) {
	if conn.SetDeadline(time.Now().Add(refusalTimeout)) != nil {
		return
	}
	if _, err := conn.Read(make([]byte, 1)); err != nil {
		return
	}
	if _, err := io.WriteString(conn, busyReply); err == nil {
		_, _ = io.CopyN(io.Discard, conn, maxHeaderBytes) // until the client closes
	}
}

func (l *listener) loopback() bool {
	addr, ok := l.Addr().(*net.TCPAddr)
	return ok && addr.IP.IsLoopback()
}
