package api

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const patience = 30 * time.Second

// stub is a server of region "here". It answers Hello itself, and Pressure as it is told.
type stub struct {
	addr  string
	calls atomic.Int64
	head  atomic.Pointer[Header] // of the last Pressure
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func serve(t *testing.T, answer func(context.Context) error, regions ...fsm.Region) *stub {
	t.Helper()
	listener, server := listen(t), rpc.NewServer(nil)
	s := &stub{addr: listener.Addr().String()}
	rpc.Handle(server, string(Hello), func(context.Context, Header) (HelloResult, error) {
		return HelloResult{Cluster: "ours", Region: "here", Regions: regions}, nil
	})
	rpc.Handle(server, string(Pressure), func(ctx context.Context, args KeyArgs) (PressureResult, error) {
		s.calls.Add(1)
		s.head.Store(&args.Header)
		return PressureResult{Why: s.addr}, answer(ctx)
	})
	var serving sync.WaitGroup
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() { server.ServeConn(conn) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		server.Close()
		serving.Wait()
	})
	return s
}

func agree(context.Context) error { return nil }

func hang(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

func refuse(code rpc.Code) func(context.Context) error {
	return func(context.Context) error { return rpc.Errorf(code, "refused as %s", code) }
}

func region(name string, addrs ...string) fsm.Region {
	r := fsm.Region{Name: name}
	for _, addr := range addrs {
		r.Servers = append(r.Servers, fsm.Server{Addr: addr})
	}
	return r
}

func callerOf(t *testing.T, addrs ...string) *Caller {
	c := NewCaller("ours")
	t.Cleanup(c.Close)
	c.Learn(region("here", addrs...))
	return c
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func TestDialLearnsTheCluster(t *testing.T) {
	far := serve(t, agree)
	near := serve(t, agree, region("far", far.addr))
	c, hello, err := Dial(within(t, patience), "", []string{listen(t).Addr().String(), near.addr})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	for name, s := range map[string]*stub{hello.Region: near, "far": far} {
		result, err := Ask(within(t, patience), c, name, Pressure, KeyArgs{})
		if err != nil || result.Why != s.addr || *s.head.Load() != (Header{Cluster: "ours", Region: name}) {
			t.Errorf("region %s answered %+v to %+v: %v", name, result, s.head.Load(), err)
		}
	}
}

func TestAskMovesOnAndRemembers(t *testing.T) {
	failures := map[string]func(context.Context) error{"slow": hang}
	for _, code := range []rpc.Code{rpc.CodeUnavailable, rpc.CodeOutcomeUnknown, rpc.CodeBusy, rpc.CodeDenied, rpc.CodeInternal} {
		failures[string(code)] = refuse(code)
	}
	for name, failure := range failures {
		bad, good := serve(t, failure), serve(t, agree)
		c := callerOf(t, bad.addr, good.addr)
		result, err := Ask(within(t, patience), c, "here", Pressure, KeyArgs{})
		if err != nil || result.Why != good.addr || !slices.Equal(c.servers("here"), []string{good.addr, bad.addr}) {
			t.Errorf("%s: got %+v and %v, and now prefers %v", name, result, err, c.servers("here"))
		}
	}
}

func TestAskFailures(t *testing.T) {
	for _, test := range []struct {
		answers []func(context.Context) error
		code    rpc.Code
		words   string
	}{
		{nil, rpc.CodeUnavailable, "region here: no server is known"},
		{[]func(context.Context) error{refuse(rpc.CodeInvalid), hang}, rpc.CodeInvalid, "refused as invalid"},
		{[]func(context.Context) error{refuse(rpc.CodeDenied), refuse(rpc.CodeDenied)}, rpc.CodeDenied, "refused as denied"},
		{[]func(context.Context) error{refuse(rpc.CodeDenied), refuse(rpc.CodeUnavailable)}, rpc.CodeUnavailable, "refused as denied"},
		{[]func(context.Context) error{refuse(rpc.CodeOutcomeUnknown)}, rpc.CodeUnavailable, "refused as outcome_unknown"},
	} {
		var addrs []string
		for _, answer := range test.answers {
			addrs = append(addrs, serve(t, answer).addr)
		}
		_, err := Ask(within(t, patience), callerOf(t, addrs...), "here", Pressure, KeyArgs{})
		if rpc.CodeOf(err) != test.code || !strings.Contains(err.Error(), test.words) {
			t.Errorf("got %q: %v, want %q: %s", rpc.CodeOf(err), err, test.code, test.words)
		}
	}
}

func TestTellRunsAtMostOnce(t *testing.T) {
	for _, want := range []rpc.Code{rpc.CodeBusy, rpc.CodeOutcomeUnknown} {
		ctx, cancel := context.WithCancel(within(t, patience))
		defer cancel()
		answer := refuse(want)
		if want == rpc.CodeOutcomeUnknown { // the caller gives up while the call runs
			answer = func(ctx context.Context) error {
				cancel()
				return hang(ctx)
			}
		}
		first, second := serve(t, answer), serve(t, answer)
		_, err := Tell(ctx, callerOf(t, listen(t).Addr().String(), first.addr, second.addr), "here", Pressure, KeyArgs{})
		if calls := first.calls.Load() + second.calls.Load(); rpc.CodeOf(err) != want || calls != 1 {
			t.Errorf("got %q after %d calls: %v, want %q after one", rpc.CodeOf(err), calls, err, want)
		}
	}
	_, err := Tell(within(t, stagger), callerOf(t, listen(t).Addr().String()), "here", Pressure, KeyArgs{})
	if rpc.CodeOf(err) != rpc.CodeUnavailable {
		t.Errorf("a server that never said hello gave %q: %v", rpc.CodeOf(err), err)
	}
}

func TestClassify(t *testing.T) {
	for err, want := range map[error]rpc.Code{
		nil: "", fmt.Errorf("dial: %w", rpc.ErrNotSent): rpc.CodeUnavailable,
		errors.New("connection reset"): rpc.CodeOutcomeUnknown, rpc.Errorf(rpc.CodeConflict, "stale"): rpc.CodeConflict,
	} {
		if got := Classify(err); rpc.CodeOf(got) != want || (got == nil) != (err == nil) {
			t.Errorf("%v became %q: %v, want %q", err, rpc.CodeOf(got), got, want)
		}
	}
}

func TestAddressesAreBounded(t *testing.T) {
	c := callerOf(t)
	for i := range 3 * maxAddresses {
		addr := fmt.Sprint("server", i)
		c.Learn(region("here", addr, addr))
		if known := c.servers("here"); len(known) != min(i+1, maxAddresses) || known[0] != "server0" || !slices.Contains(known, addr) {
			t.Fatalf("after %s it knows %v", addr, known)
		}
	}
}
