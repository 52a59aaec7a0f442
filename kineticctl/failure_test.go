package kineticctl_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/kinetic/kinetictest"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func scripted(t *testing.T, handle func(*session, *request)) *kinetictest.Server {
	return kinetictest.Serve(t, kinetictest.Script{Handle: handle})
}

func TestStatuses(t *testing.T) {
	// The drive answers with the status that the key's first byte names.
	d := connect(t, scripted(t, func(s *session, r *request) {
		reply := r.Reply(kinetic.StatusCode(r.Body.KeyValue.Key[0]))
		reply.Status.Message = "\x1b[2J" + strings.Repeat("long", 1000)
		s.Answer(reply, nil)
	}).Addr)
	for code, want := range map[kinetic.StatusCode]struct {
		kind    error
		unknown bool
	}{
		kinetic.StatusServiceBusy:    {kineticctl.ErrBusy, false},
		kinetic.StatusNoSpace:        {kineticctl.ErrNoSpace, false},
		kinetic.StatusNotAuthorized:  {kineticctl.ErrDenied, false},
		kinetic.StatusInvalidRequest: {kineticctl.ErrInvalid, false},
		kinetic.StatusDeviceLocked:   {kineticctl.ErrLocked, false},
		kinetic.StatusDataError:      {kineticctl.ErrCorrupt, true},
		kinetic.StatusPermDataError:  {kineticctl.ErrCorrupt, true},
		kinetic.StatusExpired:        {nil, true},
		kinetic.StatusInternalError:  {nil, true},
		99:                           {nil, true},
	} {
		key := string([]byte{byte(code)})
		err := try(t, d, put(key, ""))
		if err == nil || want.kind != nil && !errors.Is(err, want.kind) || kineticctl.OutcomeUnknown(err) != want.unknown {
			t.Fatalf("%v: got %v", code, err)
		}
		if text := err.Error(); len(text) > 400 || strings.Contains(text, "\x1b") {
			t.Errorf("%v: unsafe text %q", code, text)
		}
		if err := try(t, d, on(kineticctl.OpGet, key)); err == nil || kineticctl.OutcomeUnknown(err) {
			t.Errorf("%v on a read: got %v", code, err)
		}
	}
}

func TestFatalStatusIsNotARequestsStatus(t *testing.T) {
	d := connect(t, scripted(t, func(s *session, _ *request) { s.Fatal(kinetic.StatusNotFound) }).Addr)
	if err := try(t, d, on(kineticctl.OpDelete, "k")); errors.Is(err, kineticctl.ErrNotFound) || !kineticctl.OutcomeUnknown(err) {
		t.Errorf("got %v", err)
	}
}

func TestWrongCredentials(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		addr := k.start(t)
		for _, cfg := range []kineticctl.Config{{Addr: addr, Key: []byte("wrong")}, {Addr: addr, Identity: 99}} {
			d := client(t, cfg)
			refused(t, try(t, d, put("k", "1")), kineticctl.ErrDenied)
			refused(t, try(t, d, put("k", "1")), kineticctl.ErrDenied)
		}
	})
}

func TestWrongDriveGetsNothing(t *testing.T) {
	f := newFake(t, false)
	d := client(t, kineticctl.Config{Addr: f.Addr, WWN: "another"})
	refused(t, try(t, d, put("k", "1")), kineticctl.ErrWrongDrive)
	refused(t, d.DeleteRange(t.Context(), 0, kineticctl.Range{}), kineticctl.ErrWrongDrive)
	refused(t, d.Erase(t.Context(), nil), kineticctl.ErrWrongDrive)
	if n := f.Requests.Load(); n != 0 {
		t.Errorf("the drive saw %d requests", n)
	}
	do(t, client(t, kineticctl.Config{Addr: f.Addr, WWN: f.wwn}), put("k", "1"))
}

func TestSilentDrive(t *testing.T) {
	f := newFake(t, true)
	f.setHook(func(*session, *request) bool { return true })
	d := client(t, kineticctl.Config{Addr: f.Addr, Timeout: 2 * time.Second})
	info(t, d)
	const extra = 100
	errs := make(chan error, kinetic.MaxCalls+extra)
	for range cap(errs) {
		d.Start(put("k", "1"), func(_ kineticctl.Result, err error) { errs <- err })
	}
	busy, unknown := 0, 0
	for range cap(errs) {
		err := await(t, errs)
		if kineticctl.OutcomeUnknown(err) {
			unknown++
		}
		if errors.Is(err, kineticctl.ErrBusy) {
			busy++
		} else if !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
	}
	if sent := int(f.limits.MaxOutstandingWrites); busy != extra || unknown != sent || f.Requests.Load() != int64(sent) {
		t.Errorf("%d busy, %d unknown, %d sent", busy, unknown, f.Requests.Load())
	}
	f.setHook(nil)
	eventually(t, "a new connection works", func() bool { return try(t, d, on(kineticctl.OpNoop, "")) == nil })
}

func TestFailedDialsBackOff(t *testing.T) {
	addr, dials := deadAddr(t)
	d, began := connect(t, addr), time.Now()
	const wanted = 5
	eventually(t, "redials", func() bool {
		if err := try(t, d, put("k", "1")); err == nil || kineticctl.OutcomeUnknown(err) {
			t.Fatalf("got %v", err)
		}
		return len(dials) >= wanted
	})
	if took := time.Since(began); took < (10+20+40+80)*time.Millisecond {
		t.Errorf("%d dials in %v", wanted, took)
	}
}

func TestRedialsAfterIdleAndRestart(t *testing.T) {
	cfg := drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0"}
	first := openDrive(t, cfg)
	d := client(t, kineticctl.Config{Addr: first.Addr(), IdleTimeout: time.Millisecond})
	id := info(t, d).ConnectionID
	eventually(t, "an idle close", func() bool { return info(t, d).ConnectionID != id })
	for i, key := range numbered(100, 5) { // some of these race with an idle close
		do(t, d, put(key, "1"))
		time.Sleep(time.Duration(i) * 20 * time.Microsecond)
	}

	d = connect(t, first.Addr())
	do(t, d, put("k", "1"))
	cfg.Listen = first.Addr()
	must(t, first.Close())
	openDrive(t, cfg)
	eventually(t, "a read", func() bool { return try(t, d, on(kineticctl.OpGet, "k")) == nil })
}

func TestClose(t *testing.T) {
	server := scripted(t, func(*session, *request) {})
	d := connect(t, server.Addr)
	errs := make(chan error, 2)
	d.Start(put("k", "1"), func(_ kineticctl.Result, err error) { errs <- errors.Join(err, d.Close()) })
	go func() {
		_, err := d.Push(t.Context(), 0, kineticctl.Push{Addr: server.Addr, Keys: asBytes("k")})
		errs <- err
	}()
	eventually(t, "both are sent", func() bool { return server.Requests.Load() == 2 })
	must(t, d.Close())
	for range 2 {
		if err := await(t, errs); !errors.Is(err, kineticctl.ErrClosed) || !kineticctl.OutcomeUnknown(err) {
			t.Errorf("got %v", err)
		}
	}
	refused(t, try(t, d, put("k", "1")), kineticctl.ErrClosed)
	refused(t, d.DeleteRange(t.Context(), 0, kineticctl.Range{}), kineticctl.ErrClosed)
	refused(t, d.Lock(t.Context(), nil), kineticctl.ErrClosed)
	eventually(t, "the connections close", func() bool { return server.Open.Load() == 0 })
}

// Under cancellations and hang-ups every request ends once, its buffer is free
// when it does (the race detector checks), and no clean failure was applied.
func TestOutcomesAreTruthful(t *testing.T) {
	f := newFake(t, true)
	seen := 0
	f.setHook(func(s *session, _ *request) bool {
		if seen++; seen%97 == 0 {
			s.Close()
		}
		return false
	})
	d, keys := connect(t, f.Addr), numbered(4000, 5)
	errs := make([]error, len(keys))
	var next atomic.Int64
	var wg sync.WaitGroup
	for range 40 {
		wg.Go(func() {
			for i := int(next.Add(1) - 1); i < len(keys); i = int(next.Add(1) - 1) {
				req := put(keys[i], "1")
				if i%2 == 0 {
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i%50)*50*time.Microsecond)
					_, errs[i] = d.Do(ctx, req)
					cancel()
				} else {
					done := make(chan struct{})
					d.Start(req, func(_ kineticctl.Result, err error) {
						errs[i] = err
						close(done)
					})
					<-done
				}
				clear(req.Record.Key)
				clear(req.Record.Value)
			}
		})
	}
	wg.Wait()
	must(t, d.Close())
	eventually(t, "the drive is quiet", func() bool { return f.Open.Load() == 0 })
	outcomes := map[string]int{}
	for i, err := range errs {
		_, applied := f.records[keys[i]]
		switch {
		case kineticctl.OutcomeUnknown(err):
			outcomes["unknown"]++
		case applied != (err == nil):
			t.Errorf("key %s: applied=%v, but the error is %v", keys[i], applied, err)
		case applied:
			outcomes["applied"]++
		default:
			outcomes["refused"]++
		}
	}
	if len(outcomes) != 3 {
		t.Errorf("not every outcome occurred: %v", outcomes)
	}
}

func TestCallbackMayStart(t *testing.T) {
	d, done := connect(t, newFake(t, true).Addr), make(chan error, 1)
	var step func(left int)
	step = func(left int) {
		d.Start(on(kineticctl.OpNoop, ""), func(_ kineticctl.Result, err error) {
			if err != nil || left == 0 {
				done <- err
			} else {
				step(left - 1)
			}
		})
	}
	step(100)
	must(t, await(t, done))
}
