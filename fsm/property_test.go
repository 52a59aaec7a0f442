package fsm_test

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"testing"

	"pgregory.net/rapid"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// TestMain seeds the property tests. -rapid.seed=0 draws a new seed.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func encode(t fataler, s *fsm.State) []byte {
	data, err := rpc.Marshal(s.Snapshot())
	if err != nil {
		t.Fatalf("encode: %v", err)
	}
	return data
}

func decode(data []byte) (*fsm.State, error) {
	var snap fsm.Snapshot
	if err := rpc.Unmarshal(data, &snap); err != nil {
		return nil, err
	}
	return snap.Restore()
}

// TestRandomJobsKeepTheInvariants interleaves jobs, aborts and late or repeated rows.
func TestRandomJobsKeepTheInvariants(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newCluster(t, 5)
		region, key := rapid.SampledFrom(regions), rapid.Map(rapid.StringMatching("[a-f]"), func(s string) rangetable.Key { return rangetable.Key(s) })
		var issued []*rangetable.Row
		before, saved := maps.Clone(c.states), map[string][]byte{}
		onJob := func(do func(owner string, id fsm.JobID)) func(*rapid.T) {
			return func(t *rapid.T) {
				if owner := region.Draw(t, "owner"); len(c.states[owner].Jobs) > 0 {
					do(owner, rapid.SampledFrom(c.states[owner].Jobs).Draw(t, "job").ID)
				}
			}
		}
		step := onJob(func(owner string, id fsm.JobID) { _ = c.step(owner, id) })
		t.Repeat(map[string]func(*rapid.T){
			"start": func(t *rapid.T) {
				at := key.Draw(t, "key")
				if row := c.row(region.Draw(t, "from"), at); row != nil {
					_ = c.try(row.Owner, fsm.Command{StartJob: drawJob(t, row, at)})
				}
			},
			"step": step, "step again": step, "and again": step,
			"abort": onJob(func(owner string, id fsm.JobID) { c.must(owner, fsm.Command{Abort: &fsm.Abort{Job: id}}) }),
			"sync":  func(t *rapid.T) { c.sync(region.Draw(t, "from")) },
			"tidy":  func(t *rapid.T) { c.tidy(region.Draw(t, "in")) },
			"late row": func(t *rapid.T) {
				c.must(region.Draw(t, "to"), fsm.Command{Install: &fsm.Install{Rows: []*rangetable.Row{rapid.SampledFrom(issued).Draw(t, "row")}}})
			},
			"": func(t *rapid.T) {
				for _, name := range regions {
					if was := saved[name]; was != nil && !bytes.Equal(was, encode(t, before[name])) {
						t.Fatalf("a command changed an earlier state of region %s", name)
					}
					checkRegion(t, before[name], c.states[name])
					before[name], saved[name] = c.states[name], encode(t, c.states[name])
					issued = append(issued, c.states[name].Owned()...)
				}
				checkOwners(t, c)
			},
		})
		for _, name := range regions {
			restored, err := decode(saved[name])
			if err != nil || !bytes.Equal(encode(t, restored), saved[name]) {
				t.Fatalf("region %s's snapshot did not round-trip: %v", name, err)
			}
		}
	})
}

func drawJob(t *rapid.T, row *rangetable.Row, at rangetable.Key) *fsm.Job {
	job := &fsm.Job{Kind: rapid.SampledFrom([]fsm.Kind{fsm.Split, fsm.Drained, fsm.Handover}).Draw(t, "kind"), Span: row.Span, Epoch: row.Epoch}
	switch job.Plan = keeping(row.Drives...); job.Kind {
	case fsm.Split:
		job.SplitAt, job.Plan = at, spares(regions...)
	case fsm.Drained:
		job.Plan[rapid.IntRange(1, 2).Draw(t, "copy")] = spares(rapid.SampledFrom(regions).Draw(t, "to"))[0]
	default:
		job.NewOwner = row.Drives[1].Region
	}
	return job
}

func checkRegion(t *rapid.T, before, now *fsm.State) {
	for _, d := range now.Drives {
		if was := before.Drive(d.ID); d.Epoch < was.Epoch || d.Epoch > now.Clock {
			t.Fatalf("drive %s went from epoch %v to %v, with the clock at %v", d.Name, was.Epoch, d.Epoch, now.Clock)
		}
	}
	for _, row := range now.Table.Rows() {
		for _, ref := range row.All() {
			if d := now.Drive(ref.ID); d != nil && (d.Use != fsm.Holding || d.Epoch < row.Epoch || d.Span.Intersect(row.Span) != row.Span) {
				t.Fatalf("row %+v names drive %+v", row, d)
			}
		}
	}
}

// checkOwners wants one owner for a key, whose drives nobody is about to empty.
func checkOwners(t *rapid.T, c *cluster) {
	var owned rangetable.Table
	for _, name := range regions {
		for _, row := range c.states[name].Owned() {
			if len(owned.Overlapping(row.Span)) > 0 {
				t.Fatalf("two regions own %v", row.Span)
			}
			owned.Put(row)
			for _, ref := range row.All() {
				if d := c.drive(ref); d.Use != fsm.Holding && d.Use != fsm.Reserved {
					t.Fatalf("drive %s is %v while %v needs it", d.Name, d.Use, row.Span)
				}
			}
		}
	}
}
