package rpc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"testing"
	"time"
)

func startPool(t *testing.T, adjust func(*poolLimits)) *Pool {
	limits := defaultPoolLimits
	if adjust != nil {
		adjust(&limits)
	}
	p := newPool(limits)
	t.Cleanup(p.Close)
	return p
}

func (p *Pool) size() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.conns)
}

// frozen accepts connections and never reads them.
func frozen(t *testing.T) string {
	return listen(t, func(conn net.Conn) {
		<-t.Context().Done()
		conn.Close()
	})
}

func TestCallsShareOneConnection(t *testing.T) {
	f, p := startServer(t, nil), startPool(t, nil)
	var wg sync.WaitGroup
	for i := range 64 {
		wg.Go(func() {
			key := bytes.Repeat([]byte{byte(i)}, i*i*100)
			got, err := Call[struct {
				Key []byte `msgpack:"key"`
			}](t.Context(), p, f.addr, "echo", sample{Key: key, Name: "unknown to the caller"})
			if err != nil || !bytes.Equal(got.Key, key) {
				t.Errorf("call %d: %d bytes, %v", i, len(got.Key), err)
			}
		})
	}
	wg.Wait()
	if n := f.accepted.Load(); n != 1 {
		t.Fatalf("%d connections", n)
	}
}

func TestErrorsSayWhetherTheRequestLeft(t *testing.T) {
	f, p := startServer(t, nil), startPool(t, nil)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	answering := func(reply string) string {
		return listen(t, func(conn net.Conn) {
			defer conn.Close()
			_, _ = conn.Read(make([]byte, 1024))
			_, _ = io.WriteString(conn, reply)
		})
	}
	cases := []struct {
		name, addr, method string
		args               any
		code               Code
		notSent            bool
	}{
		{"remote", f.addr, "coded", nil, CodeNotFound, false},
		{"refused", l.Addr().String(), "echo", nil, "", true},
		{"oversized", f.addr, "echo", sample{Key: make([]byte, MaxFrame)}, CodeInvalid, true},
		{"wrong result", f.addr, "bytes", nil, "", false},
		{"hung up", answering(""), "echo", nil, "", false},
		{"not RPC", answering("HTTP/1.1 400"), "echo", nil, "", false},
		{"no id", answering(string(errorFrame(nil, Errorf(CodeBusy, "full")))), "echo", nil, "", false},
	}
	l.Close()
	for _, c := range cases {
		_, err := Call[sample](t.Context(), p, c.addr, c.method, c.args)
		if err == nil || CodeOf(err) != c.code || errors.Is(err, ErrNotSent) != c.notSent {
			t.Errorf("%s: got %v, code %q", c.name, err, CodeOf(err))
		}
	}
	p.Close()
	if _, err := Call[none](t.Context(), p, f.addr, "echo", none{}); !errors.Is(err, ErrNotSent) {
		t.Errorf("closed pool: got %v", err)
	}
}

func TestAFrozenPeerCannotHoldACall(t *testing.T) {
	addr := frozen(t)
	p := startPool(t, func(l *poolLimits) { l.call, l.tick = 100*time.Millisecond, time.Hour })
	eventually(t, "the socket fills and calls stop leaving", func() bool {
		_, err := Call[none](context.Background(), p, addr, "echo", sample{Key: make([]byte, 3<<20)})
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		return errors.Is(err, ErrNotSent)
	})
}

func TestSilentPeersAreDroppedButSlowOnesKept(t *testing.T) {
	f := startServer(t, nil)
	p := startPool(t, func(l *poolLimits) { l.tick, l.silentTicks = 30*time.Millisecond, 15 })
	slow := make(chan error, 1)
	go func() {
		_, err := Call[none](t.Context(), p, f.addr, "wait", none{})
		slow <- err
	}()
	for range 2 {
		if _, err := Call[none](t.Context(), p, frozen(t), "echo", none{}); !errors.Is(err, errSilent) {
			t.Fatalf("got %v", err)
		}
	}
	close(f.release)
	if err := <-slow; err != nil {
		t.Fatal(err)
	}
}

func TestIdleAndBrokenConnectionsAreReplaced(t *testing.T) {
	for name, f := range map[string]struct {
		server func(*serverLimits)
		pool   func(*poolLimits)
	}{
		"idle":   {pool: func(l *poolLimits) { l.tick, l.silentTicks = 5*time.Millisecond, 4000 }},
		"broken": {server: func(l *serverLimits) { l.idle = 300 * time.Millisecond }},
	} {
		s, p := startServer(t, f.server), startPool(t, f.pool)
		for range 2 {
			if _, err := Call[none](t.Context(), p, s.addr, "echo", none{}); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			eventually(t, name+" is dropped", func() bool { return p.size() == 0 })
		}
	}
}

func TestClosingTheServerEndsItsCalls(t *testing.T) {
	f, p := startServer(t, nil), startPool(t, nil)
	result := make(chan error, 1)
	go func() {
		_, err := Call[none](t.Context(), p, f.addr, "wait", none{})
		result <- err
	}()
	eventually(t, "the handler starts", func() bool { return f.waiting.Load() == 1 })
	f.Close()
	if err := <-result; err == nil || errors.Is(err, ErrNotSent) || f.waiting.Load() != 0 {
		t.Fatalf("got %v with %d handlers running", err, f.waiting.Load())
	}
}
