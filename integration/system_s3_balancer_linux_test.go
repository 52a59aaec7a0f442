//go:build system

package integration

import (
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
)

// balancer spreads connections over the gateways that answer. Once, in the middle of an
// upload, it kills the gateway that is taking it, and calls alsoKill.
type balancer struct {
	net.Listener
	gateways []gatewayProcess
	alsoKill func()

	turn   atomic.Int64
	fuse   atomic.Int64 // the bytes to go until then
	killed atomic.Int64 // that gateway's process id
}

func newBalancer(t *testing.T, gateways []gatewayProcess, fuse int64, alsoKill func()) *balancer {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	b := &balancer{Listener: listener, gateways: gateways, alsoKill: alsoKill}
	b.fuse.Store(fuse)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go b.forward(conn)
		}
	}()
	return b
}

func (b *balancer) forward(conn net.Conn) {
	defer conn.Close()
	first := int(b.turn.Add(1))
	for i := range b.gateways {
		gateway := b.gateways[(first+i)%len(b.gateways)]
		if int64(gateway.Process.Pid) == b.killed.Load() {
			continue
		}
		_, addr, _ := strings.Cut(gateway.url, "://")
		upstream, err := net.Dial("tcp", addr)
		if err != nil {
			continue
		}
		go func() {
			_, _ = io.Copy(fusedWriter{upstream, b, gateway}, conn)
			upstream.Close()
		}()
		_, _ = io.Copy(conn, upstream)
		return
	}
}

type fusedWriter struct {
	io.Writer
	balancer *balancer
	gateway  gatewayProcess
}

func (w fusedWriter) Write(p []byte) (int, error) {
	if b := w.balancer; b.fuse.Add(-int64(len(p))) < 0 && b.killed.CompareAndSwap(0, int64(w.gateway.Process.Pid)) {
		b.alsoKill()
		_ = w.gateway.Process.Kill()
	}
	return w.Writer.Write(p)
}
