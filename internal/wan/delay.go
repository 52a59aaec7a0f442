package wan

import (
	"bytes"
	"net"
	"time"
)

const (
	// Up to maxChunks reads of chunkSize are under way in each direction. A sender of
	// more waits, as it would for TCP's window.
	chunkSize = 32 << 10
	maxChunks = 1024
	// linger is how long what was written before a Close may wait for the peer to take it.
	linger = 5 * time.Second
)

// slowConn is one end of a pipe, which gives it deadlines. The other is carried to a socket.
type slowConn struct {
	net.Conn
	socket net.Conn
}

// delay makes all that passes over a socket arrive later, its end included.
func delay(socket net.Conn, oneWay time.Duration) net.Conn {
	near, far := net.Pipe()
	go carry(far, socket, oneWay)
	go carry(socket, far, oneWay)
	return slowConn{near, socket}
}

func (c slowConn) LocalAddr() net.Addr  { return c.socket.LocalAddr() }
func (c slowConn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

func (c slowConn) Close() error {
	_ = c.socket.SetWriteDeadline(time.Now().Add(linger)) // fails only if it is closed already
	return c.Conn.Close()
}

type chunk struct {
	data []byte // empty at the end
	due  time.Time
}

// carry copies one direction, and then closes its destination. That ends the other
// direction in turn, which closes this one's source.
func carry(from, to net.Conn, oneWay time.Duration) {
	flight := make(chan chunk, maxChunks)
	go func() {
		defer close(flight)
		buffer := make([]byte, chunkSize)
		for {
			n, err := from.Read(buffer)
			flight <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(oneWay)}
			if err != nil {
				return
			}
		}
	}()
	defer to.Close()
	var err error
	for c := range flight {
		// After a failure the rest is dropped. The other direction may still have a reply.
		if time.Sleep(time.Until(c.due)); err == nil && len(c.data) > 0 {
			_, err = to.Write(c.data)
		}
	}
}
