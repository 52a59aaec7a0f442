package kinetic_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/kinetic/kinetictest"
)

type (
	session = kinetictest.Session
	request = kinetictest.Request
	script  = kinetictest.Script
)

const patience = 20 * time.Second

func connect(t *testing.T, addr string, cfg kinetic.ConnConfig) *kinetic.Conn {
	cfg.Addr, cfg.Identity, cfg.Key = addr, kinetic.FactoryIdentity, []byte(kinetic.FactoryKey)
	c := kinetic.Connect(cfg)
	t.Cleanup(c.Close)
	return c
}

func call(t kinetic.MessageType, key string) *kinetic.Call {
	return &kinetic.Call{Command: kinetic.Command{
		Header: kinetic.Header{Type: t},
		Body:   kinetic.Body{KeyValue: &kinetic.KeyValue{Key: []byte(key)}},
	}}
}

// start sends a call, whose Done may run only once.
func start(t *testing.T, c *kinetic.Conn, call *kinetic.Call) <-chan error {
	t.Helper()
	done := make(chan error, 1)
	call.Done = func(_ kinetic.Reply, err error) {
		done <- err
		close(done)
	}
	if err := c.Send(call); err != nil {
		t.Fatal(err)
	}
	return done
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened: " + what)
		}
	}
}

func wantError(t *testing.T, err, cause error, unanswered bool) {
	t.Helper()
	if !errors.Is(err, cause) || errors.Is(err, kinetic.ErrUnanswered) != unanswered {
		t.Errorf("got %v, want %v with unanswered=%v", err, cause, unanswered)
	}
}

func succeed(s *session, r *request) {
	s.Answer(r.Reply(kinetic.StatusSuccess), r.Body.KeyValue.Key)
}

func limits(reads, writes uint32) func(*kinetic.Command) {
	return func(c *kinetic.Command) {
		c.Body.GetLog.Limits = &kinetic.Limits{MaxOutstandingReads: reads, MaxOutstandingWrites: writes}
	}
}

func TestRepliesInAnyOrderWithinLimits(t *testing.T) {
	const reads, writes = 5, 3
	var sequence int64
	var gets, puts atomic.Int64
	verifier := kinetic.NewSigner(kinetic.FactoryIdentity, []byte(kinetic.FactoryKey))
	server := kinetictest.Serve(t, script{Greet: limits(reads, writes), Handle: func(s *session, r *request) {
		if r.Header.Sequence.V <= sequence || r.Header.ConnectionID.V != s.ID || !verifier.Verify(&r.Frame) {
			t.Errorf("bad header or signature: %+v after sequence %d", r.Header, sequence)
		}
		sequence = r.Header.Sequence.V
		owed, limit := &gets, int64(reads)
		if r.Header.Type == kinetic.TypePut {
			owed, limit = &puts, writes
		}
		if n := owed.Add(1); n > limit {
			t.Errorf("%d of %v outstanding", n, r.Header.Type)
		}
		time.AfterFunc(time.Duration(sequence*7%5)*100*time.Microsecond, func() {
			owed.Add(-1)
			succeed(s, r)
		})
	}})
	c := connect(t, server.Addr, kinetic.ConnConfig{})
	var wg sync.WaitGroup
	for g := range 32 {
		wg.Go(func() {
			for i := range 30 {
				key := fmt.Sprint(g, "/", i)
				reply, err := c.Do(t.Context(), call([]kinetic.MessageType{kinetic.TypeGet, kinetic.TypePut}[i%2], key))
				if err != nil || string(reply.Value) != key {
					t.Errorf("%s: got %q, %v", key, reply.Value, err)
				}
			}
		})
	}
	wg.Wait()
}

func TestCancelledCallKeepsItsSlot(t *testing.T) {
	held := make(chan func(), 8)
	server := kinetictest.Serve(t, script{Greet: limits(1, 1), Handle: func(s *session, r *request) {
		if string(r.Body.KeyValue.Key) == "held" {
			held <- func() { succeed(s, r) }
		} else {
			succeed(s, r)
		}
	}})
	c := connect(t, server.Addr, kinetic.ConnConfig{})
	ctx, cancel := context.WithCancel(t.Context())
	sent := make(chan error)
	go func() {
		_, err := c.Do(ctx, call(kinetic.TypePut, "held"))
		sent <- err
	}()
	release := await(t, held)
	cancel()
	wantError(t, await(t, sent), context.Canceled, true)

	ctx, cancel = context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := c.Do(ctx, call(kinetic.TypePut, "never sent"))
	wantError(t, err, context.DeadlineExceeded, false)

	waiting := start(t, c, call(kinetic.TypePut, "waiting"))
	if _, err := c.Do(t.Context(), call(kinetic.TypeGet, "passes")); err != nil || server.Requests.Load() != 2 {
		t.Fatalf("read: %v, with %d requests at the drive", err, server.Requests.Load())
	}
	release()
	if err := await(t, waiting); err != nil || server.Requests.Load() != 3 {
		t.Errorf("write: %v, with %d requests at the drive", err, server.Requests.Load())
	}
}

func TestQueueIsBounded(t *testing.T) {
	for _, c := range []struct{ size, fit int }{{0, kinetic.MaxCalls}, {1 << 20, kinetic.MaxCallBytes >> 20}} {
		server := kinetictest.Serve(t, script{Greet: limits(1, 1), Handle: func(*session, *request) {}})
		conn := connect(t, server.Addr, kinetic.ConnConfig{Timeout: time.Minute})
		value, accepted := make([]byte, c.size), 0
		var closed atomic.Int64
		for ; accepted <= c.fit; accepted++ {
			put := call(kinetic.TypePut, "")
			put.Value, put.Done = value, func(_ kinetic.Reply, err error) {
				if errors.Is(err, kinetic.ErrClosed) {
					closed.Add(1)
				}
			}
			if err := conn.Send(put); err != nil {
				wantError(t, err, kinetic.ErrQueueFull, false)
				break
			}
		}
		if accepted != c.fit {
			t.Errorf("%d calls of %d bytes accepted, want %d", accepted, c.size, c.fit)
		}
		conn.Close()
		eventually(t, "all calls fail", func() bool { return closed.Load() == int64(accepted) })
		wantError(t, conn.Send(call(kinetic.TypeGet, "")), kinetic.ErrDown, false)
	}
}

func TestDriveThatStopsReading(t *testing.T) {
	server := kinetictest.Serve(t, script{Handle: func(*session, *request) { <-t.Context().Done() }})
	c := connect(t, server.Addr, kinetic.ConnConfig{Timeout: 500 * time.Millisecond})
	var results []<-chan error
	for range 48 { // more than the socket buffers hold
		put := call(kinetic.TypePut, "k")
		put.Value = make([]byte, 1<<20)
		results = append(results, start(t, c, put))
	}
	for _, result := range results {
		if err := await(t, result); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	}
	eventually(t, "the connection ends", func() bool { return c.State().Err != nil })
}

func TestLostReplyFailsOnlyItsCall(t *testing.T) {
	server := kinetictest.Serve(t, script{Handle: func(s *session, r *request) {
		if r.Header.Type == kinetic.TypeGet {
			succeed(s, r)
		}
	}})
	c := connect(t, server.Addr, kinetic.ConnConfig{Timeout: 500 * time.Millisecond})
	lost := start(t, c, call(kinetic.TypePut, "lost"))
	get := func() error {
		_, err := c.Do(t.Context(), call(kinetic.TypeGet, "k"))
		return err
	}
	eventually(t, "the timeout", func() bool { return get() != nil || len(lost) > 0 })
	wantError(t, await(t, lost), context.DeadlineExceeded, true)
	if err := get(); err != nil {
		t.Errorf("the connection did not survive: %v", err)
	}
	eventually(t, "the slot is reclaimed by closing", func() bool { return get() != nil })
}

func TestIdleConnectionCloses(t *testing.T) {
	const idle = 100 * time.Millisecond
	server := kinetictest.Serve(t, script{Handle: func(s *session, r *request) {
		time.AfterFunc(3*idle, func() { succeed(s, r) })
	}})
	c := connect(t, server.Addr, kinetic.ConnConfig{IdleTimeout: idle, Timeout: time.Hour})
	if _, err := c.Do(t.Context(), call(kinetic.TypeGet, "slow")); err != nil {
		t.Errorf("closed while a reply was owed: %v", err)
	}
	eventually(t, "the close", func() bool { return server.Open.Load() == 0 })
}

func TestBadHandshakes(t *testing.T) {
	greeter := func(greet func(*kinetic.Command)) string {
		return kinetictest.Serve(t, script{Greet: greet, Handle: func(*session, *request) { t.Error("a request was sent") }}).Addr
	}
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer mute.Close()
	for _, c := range []struct {
		addr string
		cfg  kinetic.ConnConfig
		want error
	}{
		{greeter(nil), kinetic.ConnConfig{WWN: "another"}, kinetic.ErrWrongDrive},
		{greeter(func(c *kinetic.Command) { c.Body.GetLog = nil }), kinetic.ConnConfig{}, kinetic.ErrMalformed},
		{mute.Addr().String(), kinetic.ConnConfig{DialTimeout: 50 * time.Millisecond}, context.DeadlineExceeded},
	} {
		conn := connect(t, c.addr, c.cfg)
		_, err := conn.Do(t.Context(), call(kinetic.TypePut, "k"))
		wantError(t, err, c.want, false)
		_, err = conn.Handshake(t.Context())
		wantError(t, err, c.want, false)
	}
}

func TestBadRepliesEndTheConnection(t *testing.T) {
	success := func(r *request) *kinetic.Command {
		reply := r.Reply(kinetic.StatusSuccess)
		return &reply
	}
	for name, c := range map[string]struct {
		handle func(*session, *request)
		want   error
	}{
		"wrong key": {func(s *session, r *request) {
			s.Send(kinetic.NewSigner(1, []byte("other")).Sign(success(r), nil))
		}, kinetic.ErrBadSignature},
		"unsigned": {func(s *session, r *request) {
			s.Send(kinetic.Frame{Auth: kinetic.AuthPIN, Command: success(r).Append(nil)})
		}, kinetic.ErrBadSignature},
		"wrong type": {func(s *session, r *request) {
			r.Header.Type = kinetic.TypeNoop
			succeed(s, r)
		}, kinetic.ErrMalformed},
		"not a frame": {func(s *session, _ *request) { s.Write([]byte("HTTP/1.1")) }, kinetic.ErrMalformed},
		"oversized":   {func(s *session, _ *request) { s.Write([]byte("F\xff\xff\xff\xff\x00\x00\x00\x00")) }, kinetic.ErrTooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			conn := connect(t, kinetictest.Serve(t, script{Handle: c.handle}).Addr, kinetic.ConnConfig{})
			_, err := conn.Do(t.Context(), call(kinetic.TypePut, "k"))
			wantError(t, err, c.want, true)
			wantError(t, conn.State().Err, c.want, false)
		})
	}
}

func TestUnmatchedFramesClearAtMostOneCall(t *testing.T) {
	for name, c := range map[string]struct {
		end     func(*session)
		code    kinetic.StatusCode
		refused int
	}{
		"firmware, bad HMAC": {func(s *session) { s.Fatal(kinetic.StatusHMACFailure) }, kinetic.StatusHMACFailure, 2},
		"firmware, stopping": {func(s *session) { s.Fatal(kinetic.StatusShutdown) }, kinetic.StatusShutdown, -1},
		"simulator, unknown identity": {func(s *session) {
			s.Send(kinetic.Frame{Auth: kinetic.AuthHMAC})
		}, kinetic.StatusHMACFailure, 0},
		"simulator, no ack": {func(s *session) {
			s.Answer(kinetic.Command{Status: kinetic.NewStatus(kinetic.StatusInvalidRequest, "")}, nil)
		}, kinetic.StatusInvalidRequest, 0},
	} {
		t.Run(name, func(t *testing.T) {
			conn := connect(t, kinetictest.Serve(t, script{Handle: func(s *session, r *request) {
				if string(r.Body.KeyValue.Key) == "2" {
					c.end(s)
				}
			}}).Addr, kinetic.ConnConfig{})
			var results []<-chan error
			for i := range 3 {
				results = append(results, start(t, conn, call(kinetic.TypePut, fmt.Sprint(i))))
			}
			for i, result := range results {
				var fatal *kinetic.FatalError
				err := await(t, result)
				if !errors.As(err, &fatal) || fatal.Code != c.code || errors.Is(err, kinetic.ErrUnanswered) == (i == c.refused) {
					t.Errorf("call %d: %v", i, err)
				}
			}
		})
	}
}

func TestUnknownTypeIsNoSuccess(t *testing.T) {
	c := connect(t, kinetictest.Serve(t, script{Handle: func(s *session, r *request) {
		reply := r.Reply(kinetic.StatusSuccess)
		reply.Header.Type = 0
		s.Answer(reply, nil)
	}}).Addr, kinetic.ConnConfig{})
	reply, err := c.Do(t.Context(), call(kinetic.TypeDeleteRange, ""))
	if err != nil || reply.Status.Outcome() != kinetic.StatusInvalidRequest {
		t.Errorf("got %v, %v", reply.Status.Outcome(), err)
	}
}

func TestOversizedCallSparesTheOthers(t *testing.T) {
	c := connect(t, kinetictest.Serve(t, script{Handle: succeed}).Addr, kinetic.ConnConfig{})
	huge := call(kinetic.TypePut, string(make([]byte, kinetic.MaxEnvelopeSize)))
	before, refused, after := start(t, c, call(kinetic.TypePut, "a")), start(t, c, huge), start(t, c, call(kinetic.TypePut, "b"))
	wantError(t, await(t, refused), kinetic.ErrUnsendable, false)
	if err := errors.Join(await(t, before), await(t, after)); err != nil {
		t.Error(err)
	}
}

// The drive answers nothing, so only the timer can send the held ones.
func TestHeldCallsAreSentWithoutAReply(t *testing.T) {
	var arrived atomic.Int64
	server := kinetictest.Serve(t, script{Handle: func(*session, *request) { arrived.Add(1) }})
	c := connect(t, server.Addr, kinetic.ConnConfig{Timeout: time.Minute})
	for i := range int64(40) { // enough to crowd the connection
		next := call([]kinetic.MessageType{kinetic.TypePut, kinetic.TypeGet}[i%2], "k")
		next.Lazy = i%3 == 0
		start(t, c, next)
		eventually(t, "the call arrives", func() bool { return arrived.Load() == i+1 })
	}
}
