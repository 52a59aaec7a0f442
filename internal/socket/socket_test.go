package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

func connect(t *testing.T) (near, far net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if near, err = net.Dial("tcp", listener.Addr().String()); err != nil {
		t.Fatal(err)
	}
	if far, err = listener.Accept(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	return Quick(near), Quick(far)
}

func TestAStreamLargerThanTheBuffersArrivesWhole(t *testing.T) {
	near, far := connect(t)
	sent := make([]byte, 12<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		defer near.Close()
		if n, err := near.Write(sent); n != len(sent) || err != nil {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
	}()
	if got, err := io.ReadAll(far); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("read %d bytes: %v", len(got), err)
	}
}

func TestErrorsAreThoseOfPackageNet(t *testing.T) {
	near, far := connect(t)
	expect := func(err, want error, op string) {
		t.Helper()
		if failed, ok := errors.AsType[*net.OpError](err); !ok || failed.Op != op || !errors.Is(err, want) {
			t.Errorf("got %v, want %s: %v", err, op, want)
		}
	}
	buffer := make([]byte, 1<<20)
	_ = near.SetDeadline(time.Now().Add(20 * time.Millisecond))
	_, err := near.Read(buffer)
	expect(err, os.ErrDeadlineExceeded, "read")

	_ = near.SetDeadline(time.Now().Add(20 * time.Millisecond))
	for err = nil; err == nil; {
		_, err = near.Write(buffer)
	}
	expect(err, os.ErrDeadlineExceeded, "write")

	_ = near.SetDeadline(time.Time{})
	_ = far.(interface{ SetLinger(int) error }).SetLinger(0)
	far.Close()
	_, err = near.Read(buffer)
	expect(err, syscall.ECONNRESET, "read")
	_, err = far.Read(buffer)
	expect(err, net.ErrClosed, "read")
}
