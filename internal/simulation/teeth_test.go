//go:build teeth

package simulation

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// teethSeeds is how many seeds the simulation gets to catch a shortcut.
const teethSeeds = "30000"

// patch replaces text that occurs exactly once in a file of the module.
type patch struct{ file, old, with string }

// shortcuts are the ways to simplify the protocol that break it.
var shortcuts = map[string][]patch{
	// A put that misses is repeated over whatever is there, even a higher record.
	"forced-put": {{"internal/replica/raise.go",
		"if bytes.Compare(put.Expect, put.Record.Version) >= 0 {",
		"if put.Op = OpReplace; bytes.Equal(put.Expect, put.Record.Version) {"}},

	// A write that fails starts over, with a new stamp.
	"restamp-on-retry": {{"internal/replica/store.go",
		"		err = data.raise(ctx, record, seen, exposed)\n",
		`		if err = raise(ctx, s.Env, seen.row, raising{data.key, record, seen, exposed}, 0); err != nil && ctx.Err() == nil {
			if version, err = s.write(ctx, key, change); err != nil {
				exposed.Add(1)
			}
		}
`}},

	// A read returns the highest record of a quorum, although only one drive has it.
	"no-write-back": {{"internal/replica/read.go", "err != nil || seen.settled(record.Version) {", "true {"}},

	// A proposer takes its choice for final without reading the promise again.
	"no-promise-check": {{"internal/replica/swap.go", "top, _, err := p.promise.collect(ctx)", "top := Version{Stamp: p.base, ballot: mine}"}},

	// A client that is fenced keeps its row, and adopts the epoch that the drive reports.
	"no-fence": {{"internal/replica/store.go",
		"			err = try(row.At(at), attempt)\n",
		`			err = try(row.At(at), attempt)
			if failure, ok := errors.AsType[*QuorumError](err); ok {
				if fenced, ok := errors.AsType[*FencedError](errors.Join(failure.Causes...)); ok {
					row = row.Clone()
					row.Epoch = fenced.Drive
					err = try(row.At(at), attempt)
				}
			}
`}},

	// During a move a majority of the old drives is enough.
	"no-joint-quorum": {{"rangetable/row.go", " && (len(r.Targets) == 0 || majority(r.Targets, has))", ""}},

	// A move copies what one old drive has, and not the highest of a majority.
	"copy-from-one": {{"internal/jobs/reconcile.go",
		"	b := batch{began: began, next: p.page.Next, walked: p.page.Bytes}\n",
		`	if job.Kind.Moves() {
		one := slices.IndexFunc(p.drives, p.listed)
		for i := range p.page.Records {
			p.page.Records[i].Highest = p.page.Records[i].Versions[one]
		}
		p.page.Records = slices.DeleteFunc(p.page.Records, func(c replica.Copies) bool { return len(c.Highest) == 0 })
	}
	b := batch{began: began, next: p.page.Next, walked: p.page.Bytes}
`}},

	// Clients go on using the epoch at which a purge looks and deletes.
	"purge-unsealed": {{"internal/replica/store.go", "if row.Sealed {", "if false {"}},

	// A write is retried although a tombstone above it may have been purged.
	"no-floor": {{"internal/replica/store.go", "if version.Time <= row.Floor {", "if false {"}},

	// A swap goes on as if no purge had happened since it read the key.
	"swap-across-purge": {{"internal/replica/litter.go", "return row.Purges == purges ||", "return true ||"}},

	// An owner lets writes pass a cut-off tail by while it may still be read.
	"no-lease-wait": {{"internal/jobs/tails.go", "return now-since >= t.Lease+t.Lease/clockMargin", "return true"}},

	// A client reads the tail alone, however long ago it confirmed the epoch.
	"no-lease": {{"internal/replica/lease.go", "return l.Term - max(elapsed-held.elapsed, wall.Sub(held.wall))", "return l.Term"}},

	// A chain's write ends once a quorum has it.
	"no-tail": {{"internal/replica/raise.go", "case mode == Chain:", "case false:"}},

	// A move of a weak table's range goes by a majority of the old drives.
	"copy-from-majority": {{"internal/jobs/loose.go", "return row.Needs.Has(rangetable.NeedEveryCopy) &&", "return false &&"}},

	// A switch of modes fences the ranges, and does not catch them up.
	"switch-unsettled": {
		{"internal/jobs/catalogue.go", "if args.Settled &&", "if false &&"},
		{"internal/jobs/loose.go", "if !row.Needs.Has(rangetable.NeedSettling) ||", "if true ||"},
	},
}

// needsMode spares a shortcut the seeds that never take it.
var needsMode = map[string]string{"no-lease-wait": "chain", "no-lease": "chain", "no-tail": "chain", "switch-unsettled": "eventual"}

var caught = regexp.MustCompile(`seed (\d+): safety violated: (the history of .* is not linearizable|an acknowledged write was lost)`)

// TestTeeth builds the simulation against the product with each shortcut patched in,
// and expects a history that is not linearizable, or a lost write.
func TestTeeth(t *testing.T) {
	for name, patches := range shortcuts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay(t, patches),
				"-vet=off", "-ldflags=-s -w", "-count=1", "-run=^TestSimulation$", ".")
			run.Env = append(os.Environ(), "KKV_TEST_SEED=0", "KKV_TEST_SEEDS="+teethSeeds, "KKV_TEST_SAFETY_ONLY=1", "KKV_TEST_MODE="+needsMode[name])
			output, err := run.CombinedOutput()
			found := caught.FindSubmatch(output)
			if found == nil {
				t.Fatalf("the shortcut was not caught (%v):\n%s", err, output)
			}
			t.Logf("%s", found[0])
			var s Simulator
			defer s.Close()
			seed, _ := strconv.ParseUint(string(found[1]), 10, 64)
			if err := s.Run(seed); errors.Is(err, ErrUnsafe) {
				t.Fatalf("the seed fails without the shortcut too: %v", err)
			}
		})
	}
}

// overlay writes the patched files, and returns the file that tells the go command of them.
func overlay(t *testing.T, patches []patch) string {
	replaced := map[string]string{}
	for _, p := range patches {
		original, err := filepath.Abs(filepath.Join("..", "..", p.file))
		if err != nil {
			t.Fatal(err)
		}
		source := original
		if replaced[original] != "" {
			source = replaced[original]
		}
		text, err := os.ReadFile(source)
		if err != nil {
			t.Fatal(err)
		}
		if n := strings.Count(string(text), p.old); n != 1 {
			t.Fatalf("the patch no longer applies: %s has %q %d times", p.file, p.old, n)
		}
		replaced[original] = writeTemp(t, []byte(strings.Replace(string(text), p.old, p.with, 1)))
	}
	index, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	if err != nil {
		t.Fatal(err)
	}
	return writeTemp(t, index)
}

func writeTemp(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "overlay")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
