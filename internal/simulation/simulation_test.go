package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
)

const (
	defaultSeeds = 2000
	// maxFailures ends a run. So does the first violation of safety.
	maxFailures = 10
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(800) // the heap is tiny, and nearly all of it is garbage
	m.Run()
}

func setting(t *testing.T, name string) (uint64, bool) {
	text := os.Getenv(name)
	if text == "" {
		return 0, false
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return n, true
}

// TestSimulation runs KKV_TEST_SEEDS seeds, from KKV_TEST_SEED on. With only the
// latter set, it replays that seed, and with -v prints all that happens.
func TestSimulation(t *testing.T) {
	s := Simulator{Only: replica.Mode(os.Getenv("KKV_TEST_MODE"))}
	defer s.Close()
	first, chosen := setting(t, "KKV_TEST_SEED")
	seeds, counted := setting(t, "KKV_TEST_SEEDS")
	switch {
	case counted:
	case !chosen:
		seeds = defaultSeeds
	default:
		if seeds = 1; testing.Verbose() {
			s.Trace = os.Stdout
		}
	}
	// The teeth test sets this: a shortcut must be shown to be unsafe, not just untidy.
	_, safetyOnly := setting(t, "KKV_TEST_SAFETY_ONLY")
	began, failures := time.Now(), 0
	for seed := first; seed-first < seeds; seed++ {
		err := s.Run(seed)
		if err == nil || (safetyOnly && !errors.Is(err, ErrUnsafe)) {
			continue
		}
		t.Errorf("seed %d: %v\nreplay: KKV_TEST_SEED=%d go test ./internal/simulation -run 'TestSimulation$' -v", seed, err, seed)
		if failures++; failures == maxFailures || errors.Is(err, ErrUnsafe) {
			t.FailNow()
		}
	}
	var report strings.Builder
	for _, what := range slices.Sorted(maps.Keys(s.Counts)) {
		fmt.Fprintf(&report, "\n%12d %s", s.Counts[what], what)
	}
	t.Logf("%d seeds in %v:%s", seeds, time.Since(began).Round(time.Millisecond), &report)
	for _, what := range mustHappen() {
		if seeds >= defaultSeeds && s.Only == "" && s.Counts[what] == 0 {
			t.Errorf("no seed exercised %q", what)
		}
	}
}

func mustHappen() []string {
	all := []string{
		"purges", "evictions", "adoptions", "commits by evicted regions", "retirements", "cancelled jobs", "checkpoints",
		"crashed leaders", "deposed leaders", "commits whose reply was lost", "crashed clients", "older rows taken",
		"crashed drives", "erased drives", "broken drives", "replaced drives", "reused drives", "writes refused for space",
		"standard pushes", "extended pushes", "partitions", "clock jumps", "late or duplicate requests",
		"tails opened", "tails retired unfenced", "copies that followed",
	}
	for _, from := range replica.Modes {
		for _, to := range replica.Modes {
			if from != to {
				all = append(all, switched(from, to))
			}
		}
	}
	move := []fsm.Step{fsm.Borrow, fsm.Seed, fsm.Copy}
	for kind, steps := range map[fsm.Kind][]fsm.Step{
		fsm.Recover: move, fsm.Backup: move, fsm.Drained: move, fsm.Handover: move, fsm.Rebalance: move,
		fsm.Split: {fsm.Borrow, fsm.Measure, fsm.Seed, fsm.Copy}, fsm.Place: {fsm.Borrow, fsm.Confirm},
		fsm.CatchUp: {fsm.Compare}, fsm.Scrub: {fsm.Compare}, fsm.Purge: {fsm.Compare, fsm.Seal}, fsm.Reclaim: {fsm.Delete},
	} {
		all = append(all, string(kind)+" done")
		for _, step := range steps {
			all = append(all, crashAt(kind, step))
		}
	}
	for v := range verbs {
		if all = append(all, resultNames[v][succeeded]); v >= put {
			all = append(all, resultNames[v][unknown], resultNames[v][notApplied])
		}
		if v.swaps() {
			all = append(all, resultNames[v][conflicted])
		}
	}
	return all
}

func TestSameSeedSameHistory(t *testing.T) {
	const seeds = 60
	var used, untraced Simulator
	defer used.Close()
	defer untraced.Close()
	var last []byte
	for seed := range uint64(seeds) {
		var first, second bytes.Buffer
		fresh := Simulator{Trace: &first}
		used.Trace = &second
		a, b, c := fresh.Run(seed), used.Run(seed), untraced.Run(seed)
		fresh.Close()
		if !bytes.Equal(first.Bytes(), second.Bytes()) || fmt.Sprint(a) != fmt.Sprint(b) {
			t.Fatalf("seed %d gave two histories", seed)
		}
		if !maps.Equal(used.Counts, untraced.Counts) || fmt.Sprint(b) != fmt.Sprint(c) {
			t.Fatalf("tracing changed seed %d", seed)
		}
		if bytes.Equal(first.Bytes(), last) {
			t.Fatalf("seed %d gave the history of the one before", seed)
		}
		last = first.Bytes()
	}
}
