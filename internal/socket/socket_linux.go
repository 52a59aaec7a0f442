//go:build !race

package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// maxQuick bounds one call, during which a collection cannot stop its thread.
const maxQuick = 256 << 10

// quick allows one Read and one Write at a time.
type quick struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is a Read or Write under way. Its step is bound once, to spare allocations.
type transfer struct {
	rest  []byte
	errno syscall.Errno
	step  func(fd uintptr) (done bool)
}

// Quick returns a connection with the behaviour of conn, for one reader and one writer at a
// time. Unless conn is plain TCP, that is conn itself.
func Quick(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	q := &quick{TCPConn: tcp, raw: raw}
	q.in.step, q.out.step = q.in.read, q.out.write
	return q
}

func (q *quick) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	q.in.rest, q.in.errno = p, 0
	n, err := q.finish("read", &q.in, len(p), q.raw.Read(q.in.step))
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (q *quick) Write(p []byte) (int, error) {
	q.out.rest, q.out.errno = p, 0
	return q.finish("write", &q.out, len(p), q.raw.Write(q.out.step))
}

// finish gives errors the form that package net would.
func (q *quick) finish(op string, t *transfer, size int, err error) (int, error) {
	n := size - len(t.rest)
	t.rest = nil
	if failed, ok := errors.AsType[*net.OpError](err); ok {
		err = failed.Err
	} else if err == nil && t.errno != 0 {
		err = os.NewSyscallError(op, t.errno)
	}
	if err != nil {
		return n, &net.OpError{Op: op, Net: "tcp", Source: q.LocalAddr(), Addr: q.RemoteAddr(), Err: err}
	}
	return n, nil
}

func (t *transfer) read(fd uintptr) bool {
	t.call(syscall.SYS_READ, fd)
	return t.errno != syscall.EAGAIN
}

func (t *transfer) write(fd uintptr) bool {
	for t.errno = 0; len(t.rest) > 0 && t.errno == 0; {
		t.call(syscall.SYS_WRITE, fd)
	}
	return t.errno != syscall.EAGAIN
}

func (t *transfer) call(trap, fd uintptr) {
	for {
		n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&t.rest[0])), uintptr(min(len(t.rest), maxQuick))) //nolint:gosec // as package syscall does
		if t.errno = errno; errno == 0 {
			t.rest = t.rest[n:]
		}
		if errno != syscall.EINTR {
			return
		}
	}
}

// WriteNow writes what a socket of package net takes without waiting, and returns how much.
func WriteNow(fd uintptr, p []byte) int {
	t := transfer{rest: p}
	t.write(fd)
	return len(p) - len(t.rest)
}
