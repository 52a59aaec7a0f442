package drive

import (
	"bytes"
	"net"
	"sync"
	"syscall"

	"github.com/kinetickv/kinetickv/internal/socket"
)

// maxDirectBytes bounds the replies that are written without the sender.
const maxDirectBytes = 64 << 10

var directBuffers = sync.Pool{New: func() any { return new([]byte) }}

// directWriter writes to a plain socket without ever waiting for it.
type directWriter struct {
	socket  syscall.RawConn
	signers signerCache
	rest    []byte // what the socket did not take
}

func newDirectWriter(conn net.Conn) *directWriter {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return &directWriter{socket: raw}
		}
	}
	return nil
}

func (w *directWriter) behind() bool { return w != nil && len(w.rest) > 0 }

// send reports whether it took the replies. The sender meets any error again.
func (w *directWriter) send(replies []*request) bool {
	pooled := directBuffers.Get().(*[]byte)
	defer directBuffers.Put(pooled)
	buf := (*pooled)[:0]
	for _, r := range replies {
		var err error
		frame := r.replyFrame(&w.signers)
		if buf, err = frame.Append(buf); err != nil {
			return false
		}
	}
	*pooled = buf
	_ = w.socket.Control(func(fd uintptr) { buf = buf[socket.WriteNow(fd, buf):] })
	if len(buf) > 0 {
		w.rest = bytes.Clone(buf)
	}
	return true
}
