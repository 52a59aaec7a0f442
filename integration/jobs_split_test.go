package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// The keys fill twelve ranges to about 55%, and would overfill six.
func TestJobsSplitUnderLoadWhileDrivesAndLeadersDie(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Drives: 14, DriveCapacity: 8 << 20, Standard: standard, Policy: server.Policy{DeadAfter: time.Second}})
		regions := []string{usEast, euWest, apSouth}
		keys := make([]string, 900)
		for i := range keys {
			keys[i] = fmt.Sprintf("%s/%d", []byte{byte(i * 256 / len(keys))}, i)
		}
		rand.New(rand.NewPCG(1, 2)).Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
		stop := r.run(jobTraffic{regions: regions, keys: keys, size: 64 << 10, every: 30 * time.Millisecond})

		for i, region := range regions {
			r.await("the ranges split", func() error {
				n := r.status().Ranges
				return unless(n >= 4+2*i, "there are %d", n)
			})
			key := rangetable.Key([]byte{byte(100 * i)})
			victim := r.copyIn(region, key)
			r.must(r.Kill(victim.Name))
			r.depose(regions[(i+1)%3])
			r.awaitReplaced(victim)
		}
		r.await("there are ten ranges", func() error {
			n := r.status().Ranges
			return unless(n >= 10, "there are %d", n)
		})
		stop()
		r.settle()
		for _, info := range r.ranges() {
			if got := regionsOfRow(info.Row); !slices.Equal(got, []string{apSouth, euWest, usEast}) {
				t.Errorf("range %v has its copies in %v", info.Row.Span, got)
			}
		}
		r.checkTablesAgree()
	})
}

// awaitReplaced waits until no row names a drive.
func (r *jobRig) awaitReplaced(victim rangetable.Drive) {
	r.t.Helper()
	r.await("drive "+victim.Name+" is replaced", func() error {
		for _, info := range r.ranges() {
			if rangetable.Index(info.Row.All(), victim.ID) >= 0 {
				return fmt.Errorf("it is in %+v", info.Row)
			}
		}
		return nil
	})
}

// checkTablesAgree expects every region with a copy to answer with the newest row.
func (r *jobRig) checkTablesAgree() {
	r.t.Helper()
	r.await("every region's table follows", func() error {
		for _, info := range r.ranges() {
			for _, region := range regionsOfRow(info.Row) {
				got := jobDo(r, region, api.Lookup, api.LookupArgs{Position: rangetable.Position{Key: info.Row.Span.Start}, Current: true})
				if got.Row == nil || got.Row.Epoch != info.Row.Epoch || !slices.Equal(got.Row.Drives, info.Row.Drives) {
					return fmt.Errorf("%s has %+v in place of %+v", region, got.Row, info.Row)
				}
			}
		}
		return nil
	})
}

// Each of the three first ranges gets data of another shape. Writing stops when a
// split starts, so that the halves can be weighed against what it saw.
func TestJobsSplitNearTheMiddleByBytes(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		const capacity, threshold = 8 << 20, 0.5
		r := newJobRig(t, dev.Options{Nodes: 1, DriveCapacity: capacity, Standard: standard, Policy: server.Policy{SplitAt: threshold}})
		for _, name := range []string{"low", "high", "hashed"} {
			_, err := r.kv.CreateTable(t.Context(), name, client.TableOptions{Hashed: name == "hashed"})
			r.must(err)
		}
		shapes := []struct {
			name   string
			at     rangetable.Key
			record func(i int) (table, key string, size int)
		}{
			{"sequential", "0", func(i int) (string, string, int) {
				return client.DefaultTable, fmt.Sprintf("0/log/2031-01-01/%09d", i), 16 << 10
			}},
			{"skewed", "a", func(i int) (string, string, int) { // most keys are low, and most bytes high
				if i%8 == 0 {
					return client.DefaultTable, fmt.Sprintf("zzzzzzzz%d", i*i), 48 << 10
				}
				return client.DefaultTable, fmt.Sprintf("a%d", i), 200
			}},
			{"several tables", "\xf0", func(i int) (string, string, int) {
				key := fmt.Sprintf("\xf0%06d", i)
				switch i % 4 {
				case 0:
					return "low", "\xb0" + key, 16 << 10
				case 1:
					for replica.Hashed([]byte(key)) < "\xb0" {
						key += "+"
					}
					return "hashed", key, 8 << 10
				}
				return "high", key, 24 << 10
			}},
		}
		for _, shape := range shapes {
			before, weights := r.rangeAt(shape.at).Row, map[rangetable.Key]int{}
			for i, total := 0, 0; float64(total) < capacity*threshold*1.02; i++ {
				table, key, size := shape.record(i)
				r.must(r.written.put(t.Context(), r.kv, table, key, size))
				if table == "hashed" {
					key = string(replica.Hashed([]byte(key)))
				}
				weights[rangetable.Key(key)], total = size, total+size
				if share := float64(total) / capacity; share < 0.8*threshold && i%50 == 0 && r.rangeAt(shape.at).Row.Span != before.Span {
					t.Fatalf("%s: split at only %.0f%% full", shape.name, 100*share)
				}
			}
			r.reach(r.awaitJob("a split", func(j api.JobInfo) bool { return j.Kind == fsm.Split && j.Range == before.Span }), fsm.Done)
			r.checkHalves(shape.name, before, weights)
		}
		r.settle()
		if n := len(r.ranges()); n != 6 {
			t.Errorf("there are %d ranges, want 6", n)
		}
	})
}

func (r *jobRig) checkHalves(name string, before *rangetable.Row, weights map[rangetable.Key]int) {
	r.t.Helper()
	lower := r.rangeAt(before.Span.Start).Row
	upper := r.rangeAt(lower.Span.End).Row
	below, total := 0, 0
	for key, size := range weights {
		if total += size; lower.Span.Contains(key) {
			below += size
		}
	}
	if share := float64(below) / float64(total); share < 0.43 || share > 0.57 || upper.Span.End != before.Span.End {
		r.t.Errorf("%s: %v has %.0f%% of the bytes, and the next range is %v", name, lower.Span, 100*share, upper.Span)
	}
	for i, old := range before.Drives {
		if lower.Drives[i].ID != old.ID || upper.Drives[i].ID == old.ID || upper.Drives[i].Region != old.Region {
			r.t.Errorf("%s: the copy on %s became %s and %s", name, old.Name, lower.Drives[i].Name, upper.Drives[i].Name)
		}
	}
}
