package rpc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const patience = 20 * time.Second

type none = struct{}

func echo[T any](_ context.Context, v T) (T, error) { return v, nil }

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !ok(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// listen runs serve for each connection to a new loopback port.
func listen(t *testing.T, serve func(net.Conn)) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go serve(conn)
		}
	}()
	return l.Addr().String()
}

type fixture struct {
	*Server
	addr     string
	accepted atomic.Int64
	waiting  atomic.Int64  // calls inside "wait"
	release  chan struct{} // ends them
}

// startServer sets a guard, if it is given one, before it listens.
func startServer(t *testing.T, adjust func(*serverLimits), guard ...Guard) *fixture {
	limits := defaultServerLimits
	if adjust != nil {
		adjust(&limits)
	}
	f := &fixture{Server: newServer(nil, limits), release: make(chan struct{})}
	Handle(f.Server, "echo", echo[sample])
	HandleLenient(f.Server, "lenient", echo[sample])
	Handle(f.Server, "wait", func(ctx context.Context, _ sample) (none, error) {
		f.waiting.Add(1)
		defer f.waiting.Add(-1)
		select {
		case <-f.release:
		case <-ctx.Done():
		}
		return none{}, ctx.Err()
	})
	Handle(f.Server, "bytes", func(_ context.Context, a sample) ([]byte, error) { return make([]byte, a.Signed), nil })
	Handle(f.Server, "panic", func(context.Context, none) (none, error) { panic("boom") })
	Handle(f.Server, "plain", func(context.Context, none) (none, error) { return none{}, errors.New("plain \xff") })
	Handle(f.Server, "coded", func(context.Context, none) (none, error) {
		return none{}, fmt.Errorf("get: %w", Errorf(CodeNotFound, "no such key"))
	})
	for _, g := range guard {
		f.Protect(g, 0)
	}
	f.addr = listen(t, func(conn net.Conn) {
		f.accepted.Add(1)
		f.ServeConn(struct{ net.Conn }{conn}) // as behind a wrapper: no CloseWrite
	})
	t.Cleanup(func() {
		f.Close()
		if r, b := f.requests.used.Load(), f.bytes.used.Load(); r != 0 || b != 0 {
			t.Errorf("%d requests and %d bytes were never released", r, b)
		}
	})
	return f
}

// peer speaks the protocol by hand.
type peer struct {
	*testing.T
	conn   net.Conn
	reader *bufio.Reader
}

func dial(t *testing.T, addr string) peer {
	conn, err := net.DialTimeout("tcp", addr, patience)
	if err == nil {
		err = conn.SetDeadline(time.Now().Add(patience))
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return peer{t, conn, bufio.NewReader(conn)}
}

func (p peer) raw(data []byte) {
	p.Helper()
	if _, err := p.conn.Write(data); err != nil {
		p.Fatal(err)
	}
}

func (p peer) send(id int, method any, params ...any) {
	p.Helper()
	p.raw(marshal(p, []any{0, id, method, append([]any{}, params...)}))
}

// expect reads a reply. An id of -1 stands for nil, and no code for success.
func (p peer) expect(id int64, code Code, cause string) {
	p.Helper()
	var reply [4]any
	frame, err := readFrame(p.reader, nil)
	if err == nil {
		err = Unmarshal(frame, &reply)
	}
	if err != nil {
		p.Fatal(err)
	}
	gotID, ok := reply[1].(int64)
	if !ok {
		gotID = -1
	}
	failure, _ := reply[2].(map[string]any)
	gotCode, _ := failure["code"].(string)
	message, _ := failure["message"].(string)
	if reply[0] != int64(1) || gotID != id || Code(gotCode) != code || !strings.Contains(message, cause) {
		p.Fatalf("got %v, want id %d, %q, %q", reply[:3], id, code, cause)
	}
}

func (p peer) expectEnd() {
	p.Helper()
	if _, err := p.reader.ReadByte(); !errors.Is(err, io.EOF) {
		p.Fatalf("got %v, want a clean end", err)
	}
}

func TestBadCallsKeepTheConnection(t *testing.T) {
	p := dial(t, startServer(t, nil).addr)
	misspelt := map[string]any{"key": "k", "if_verson": 1}
	for i, c := range []struct {
		method any
		params []any
		code   Code
		cause  string
	}{
		{"nope", nil, CodeInvalid, `unknown method "nope"`},
		{7, nil, CodeInvalid, "must be a string"},
		{"echo", []any{1, 2}, CodeInvalid, "one map"},
		{"echo", []any{"key"}, CodeInvalid, "want a map"},
		{"echo", []any{misspelt}, CodeInvalid, `"if_verson"`},
		{"echo", []any{map[string]int{"small": 256}}, CodeInvalid, "out of range"},
		{"echo", []any{map[string]any{"children": make([]any, 2000)}}, CodeInvalid, "too many elements"},
		{"bytes", []any{sample{Signed: MaxFrame}}, CodeInternal, "too large"},
		{"panic", nil, CodeInternal, "unexpectedly"},
		{"plain", nil, CodeInternal, "plain \uFFFD"},
		{"coded", nil, CodeNotFound, "get: no such key"},
		{"lenient", []any{misspelt}, "", ""},
		{"echo", nil, "", ""},
	} {
		p.send(i, c.method, c.params...)
		p.expect(int64(i), c.code, c.cause)
	}
}

func TestBadFramesAreNamedThenClosed(t *testing.T) {
	f := startServer(t, nil)
	const start = "\x94\x00\x07\xa4echo\x91"
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, c := range []struct {
		data  string
		id    int64
		cause string
	}{
		{"GET / HTTP/1.1\r\n\r\n", -1, "want a MessagePack-RPC request"},
		{"\xdd\xff\xff\xff\xff", -1, "too large"},
		{"\x94\x00\xff\xa1x\x90", -1, "unsigned id"},
		{"\x93\x00\x07\xa1x", 7, "want a MessagePack-RPC request"},
		{start + "\xc1", 7, "0xc1"},
		{start + strings.Repeat("\x91", 100), 7, "nested"},
		{start + "\xc6\x01\x00\x00\x00" + strings.Repeat("v", 16<<20), 7, "too large"},
	} {
		wg.Go(func() {
			t.Run(c.cause, func(t *testing.T) {
				p := dial(t, f.addr)
				p.raw([]byte(c.data))
				p.expect(c.id, CodeInvalid, c.cause)
				p.expectEnd()
			})
		})
	}
}

func TestHalfSentFrameTimesOut(t *testing.T) {
	p := dial(t, startServer(t, func(l *serverLimits) { l.frame, l.quiet = 50*time.Millisecond, 50*time.Millisecond }).addr)
	p.raw([]byte("\x94\x00\x07\xa4ec"))
	p.expect(7, CodeInvalid, "incomplete")
	p.expectEnd()
}

func TestOnlyIdleConnectionsAreClosed(t *testing.T) {
	f := startServer(t, func(l *serverLimits) { l.idle = 300 * time.Millisecond })
	working := dial(t, f.addr)
	working.send(1, "wait")
	for range 2 {
		dial(t, f.addr).expectEnd()
	}
	close(f.release)
	working.expect(1, "", "")
	working.expectEnd()
}

func TestRepliesOvertakeAndHandlersEndWithTheConnection(t *testing.T) {
	f := startServer(t, nil)
	p := dial(t, f.addr)
	p.send(1, "wait")
	p.send(2, "echo")
	p.expect(2, "", "")
	eventually(t, "the handler starts", func() bool { return f.waiting.Load() == 1 })
	p.conn.Close()
	eventually(t, "the handler ends", func() bool { return f.waiting.Load() == 0 })
}

func TestBusyPastTheRequestLimits(t *testing.T) {
	f := startServer(t, func(l *serverLimits) { l.connRequests, l.requests = 2, 3 })
	a, b := dial(t, f.addr), dial(t, f.addr)
	for id := range 3 {
		a.send(id, "wait")
	}
	a.expect(2, CodeBusy, "requests")
	b.send(0, "wait")
	b.send(1, "wait")
	b.expect(1, CodeBusy, "requests")
	close(f.release)
	b.expect(0, "", "")
	eventually(t, "the requests end", func() bool { return f.requests.used.Load() == 0 })
	b.send(2, "echo")
	b.expect(2, "", "")
}

func TestBusyPastTheByteLimit(t *testing.T) {
	p := dial(t, startServer(t, func(l *serverLimits) { l.bytes = 100 << 10 }).addr)
	p.send(1, "echo", sample{Key: make([]byte, 1<<20)})
	p.expect(1, CodeBusy, "bytes")
	p.send(2, "echo", sample{Key: make([]byte, 60<<10)}) // the frame fits, but not its decoded copy too
	p.expect(2, CodeBusy, "bytes")
	p.send(3, "bytes", sample{Signed: 1 << 20})
	p.expect(3, CodeOutcomeUnknown, "reply was dropped")
	p.send(4, "echo")
	p.expect(4, "", "")
}

func TestBusyPastTheConnectionLimit(t *testing.T) {
	f := startServer(t, func(l *serverLimits) { l.conns = 1 })
	first := dial(t, f.addr)
	first.send(1, "echo")
	first.expect(1, "", "")
	second := dial(t, f.addr)
	second.send(9, "echo", sample{Key: make([]byte, 1<<20)})
	second.expect(9, CodeBusy, "connections")
	second.expectEnd()
}

func TestAPrivilegedPeerGetsPastThoseBeingTurnedAway(t *testing.T) {
	const room = 4
	guard := Guard{Check: func(ctx context.Context, _ net.Conn, token string) (context.Context, bool, error) {
		return ctx, token == "server", nil
	}}
	f := startServer(t, func(l *serverLimits) { l.conns, l.refusals, l.quiet, l.linger = 1, room, time.Hour, time.Hour }, guard)
	first := dial(t, f.addr)
	first.send(1, "echo")
	first.expect(1, "", "")
	turnAway := func() (crowd []peer) {
		for range room {
			p := dial(t, f.addr)
			p.send(1, LoginMethod, LoginArgs{"client"})
			p.expect(1, CodeBusy, "connections")
			crowd = append(crowd, p)
		}
		return crowd
	}
	oldest, server := turnAway()[0], dial(t, f.addr)
	server.send(1, LoginMethod, LoginArgs{"server"})
	server.expect(1, "", "")
	oldest.expectEnd()
	turnAway()
	for _, p := range []peer{first, server} {
		p.send(2, "echo")
		p.expect(2, "", "")
	}
}

func TestAPeerThatNeverReadsIsDropped(t *testing.T) {
	f := startServer(t, func(l *serverLimits) { l.write = 50 * time.Millisecond })
	requests := marshal(t, []any{0, 0, "wait", []any{}})
	for id := range 16 {
		requests = append(requests, marshal(t, []any{0, id + 1, "bytes", []any{sample{Signed: 2 << 20}}})...)
	}
	near, far := net.Pipe()
	defer near.Close()
	done := make(chan none)
	go func() {
		f.ServeConn(far)
		close(done)
	}()
	peer{T: t, conn: near}.raw(requests)
	select {
	case <-done:
	case <-time.After(patience):
		t.Fatal("the connection was kept")
	}
}
