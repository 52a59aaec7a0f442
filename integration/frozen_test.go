package integration

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func TestPausedLeaderDoesNotVouchForOldRows(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Binary: testutil.Binary(t)})
	paused, old := r.member(r.leader(usEast)), r.rangeAt("0").Row
	current := api.LookupArgs{Current: true}
	_, err := api.At(t.Context(), r.caller, paused.Addr, api.Lookup, current)
	r.must(err)
	r.must(r.freeze(paused.Name))
	r.await("another server leads", func() error { return unless(r.leader(usEast) != paused.Name, "it does not") })
	r.await("the new leader can split", func() error {
		_, err := jobCall(r, usEast, api.RangeSplit, api.RangeArgs{KeyArgs: api.KeyArgs{Key: "1"}, DryRun: true})
		return err
	})
	r.finish(r.order(api.RangeSplit, "1", ""))

	// These wait in its socket, and are the first thing that it sees on waking.
	var asking errgroup.Group
	var started atomic.Int64
	const askers = 8
	for range askers {
		asking.Go(func() error {
			started.Add(1)
			found, err := api.At(t.Context(), r.caller, paused.Addr, api.Lookup, current)
			return unless(err != nil || found.Row.Span != old.Span, "it passed off %+v as current", found.Row)
		})
	}
	r.await("the calls are out", func() error { return unless(started.Load() == askers, "not yet") })
	r.must(r.thaw(paused.Name))
	r.must(asking.Wait())
}

// inOwnProcess runs a test in a child process, and is true only there. A test that
// weighs its process can so run beside others.
func inOwnProcess(t *testing.T) bool {
	t.Helper()
	const marker = "KKV_TEST_ALONE"
	if os.Getenv(marker) == t.Name() {
		return true
	}
	t.Parallel()
	awaitTurn(t)
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=5m")
	cmd.Env = append(os.Environ(), marker+"="+t.Name(), "KKV_TEST_BINARY="+testutil.Binary(t))
	if out, err := cmd.CombinedOutput(); err != nil || bytes.Contains(out, []byte("no tests to run")) {
		t.Fatalf("%v: %s", err, out)
	}
	return false
}

// Far more is written than the queue to one drive may hold.
func TestFrozenDriveLeavesPendingWorkBounded(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	const values, size, bound = 1500, 256 << 10, 200 << 20
	r := newJobRig(t, dev.Options{Nodes: 1, Binary: testutil.Binary(t)})
	r.load([]string{"0key"}, 1)
	r.must(r.freeze(r.copyIn(usEast, "0").Name))
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*jobPatience)
	defer cancel()
	before, goroutines, value := heap(), runtime.NumGoroutine(), make([]byte, size)
	for i := range values {
		_, err := r.kv.Put(ctx, []byte("0key"), value)
		r.must(err)
		if i%100 == 99 && (heap()-before > bound || runtime.NumGoroutine() > goroutines+100) {
			t.Fatalf("after %d writes the client holds %d more bytes and %d more goroutines", i+1, heap()-before, runtime.NumGoroutine()-goroutines)
		}
	}
}
