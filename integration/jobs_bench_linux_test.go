package integration

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	movedValueSize = 64 << 10
	// maxServerShare is how much traffic the servers may have, as a share of what is moved.
	maxServerShare = 0.02
)

// moveCost is what one move took.
type moveCost struct {
	rate float64 // bytes a second, from the order until the row names the new drive alone
	// serverShare is all that any server read or wrote, on sockets or files, until
	// any comparison that follows the move had ended too. shareInMove stops with the move.
	serverShare, shareInMove float64
	// growth is by how many bytes the leader's resident memory peaked above where it began.
	growth float64
}

func (r *jobRig) procNumber(pid int, file, field string) float64 {
	r.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	r.must(err)
	match := regexp.MustCompile(`(?m)^` + field + `:\s*(\d+)`).FindSubmatch(text)
	r.must(unless(match != nil, "no %s in %s", field, text))
	n, err := strconv.ParseFloat(string(match[1]), 64)
	r.must(err)
	return n
}

func (r *jobRig) serverTraffic() (bytes float64) {
	for _, m := range r.Members() {
		if m.Kind == dev.Server {
			bytes += r.procNumber(m.PID, "io", "rchar") + r.procNumber(m.PID, "io", "wchar")
		}
	}
	return bytes
}

func newMoveRig(t testing.TB, nodes, bytes int, standard bool) *jobRig {
	r := newJobRig(t, dev.Options{Binary: testutil.Binary(t), Nodes: nodes, Drives: 4, DriveCapacity: 2 * int64(bytes), Standard: standard})
	r.load(numbered("0", bytes/movedValueSize), movedValueSize)
	r.calm()
	return r
}

// move drains one copy. It watches sparingly, as its own calls count as traffic.
func (r *jobRig) move(bytes int) (cost moveCost) {
	victim, leader := r.copyIn(usEast, "0"), r.member(r.leader(usEast))
	resident := func() float64 { return 1024 * r.procNumber(leader.PID, "status", "VmRSS") }
	traffic, memory, began := r.serverTraffic(), resident(), time.Now()
	jobDo(r, usEast, api.DriveDrain, api.DriveDrainArgs{Name: victim.Name})
	// A comparison that follows the move starts at once, so two idle looks mean none is left.
	for idle := 0; idle < 2; time.Sleep(100 * time.Millisecond) {
		r.must(unless(time.Since(began) < 10*jobPatience, "the move does not end"))
		cost.growth = max(cost.growth, resident()-memory)
		if cost.rate == 0 {
			found, err := api.At(r.t.Context(), r.caller, leader.Addr, api.Lookup, api.LookupArgs{Position: rangetable.Position{Key: "0"}})
			if r.must(err); rangetable.Index(found.Row.Drives, victim.ID) < 0 {
				cost.rate = float64(bytes) / time.Since(began).Seconds()
				cost.shareInMove = (r.serverTraffic() - traffic) / float64(bytes)
			}
		} else if idle++; slices.ContainsFunc(r.ownJobs(usEast), func(j api.JobInfo) bool { return j.Ended == 0 }) {
			idle = 0
		}
	}
	cost.serverShare = (r.serverTraffic() - traffic) / float64(bytes)
	return cost
}

// plainLoad returns the rate of pipelined, durable writes straight into a spare
// drive. That spoils the drive, so it comes last.
func (r *jobRig) plainLoad(bytes int) float64 {
	drive := r.admin(rangetable.Drive{Addr: r.drives(euWest, fsm.Spare)[0].Addr})
	version, err := drive.ClusterVersion(r.t.Context())
	r.must(err)
	pool := jobValue{1, 256 * movedValueSize}.bytes()
	var group errgroup.Group
	group.SetLimit(32)
	began := time.Now()
	for i, key := range numbered("k", bytes/movedValueSize) {
		group.Go(func() error {
			record := kineticctl.Record{Key: []byte(key), Version: []byte{1}, Value: pool[i%256*movedValueSize:][:movedValueSize]}
			_, err := drive.Do(r.t.Context(), kineticctl.Request{Op: kineticctl.OpPut, ClusterVersion: version, Record: record, Force: true})
			return err
		})
	}
	r.must(group.Wait())
	return float64(bytes) / time.Since(began).Seconds()
}

// A move this small is dwarfed by heartbeats and Raft commits, which go by time and
// get an allowance. Values that passed through the leader would count 200%.
func TestJobsValuesBypassTheServers(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		const bytes, chatterPerSecond = 32 << 20, 1 << 20
		r := newMoveRig(t, 1, bytes, standard)
		began := time.Now()
		cost := r.move(bytes)
		allowed := maxServerShare + (1+time.Since(began).Seconds())*chatterPerSecond/bytes
		if cost.serverShare >= allowed {
			t.Errorf("the servers' traffic was %.2f%% of the move, and %.2f%% is allowed", 100*cost.serverShare, 100*allowed)
		}
		r.settle()
	})
}

// BenchmarkJobsMove moves 1 GiB from drive to drive, and an eighth of that for the
// memory's sake. It needs 6 GiB of disk. Run it with -benchtime 1x on a quiet machine.
func BenchmarkJobsMove(b *testing.B) {
	const bytes, mebibyte = 1 << 30, 1 << 20
	for _, kind := range []string{"extended", "standard"} {
		var eighth moveCost
		for _, size := range []int{bytes / 8, bytes} {
			b.Run(fmt.Sprintf("%s/%dMiB", kind, size/mebibyte), func(b *testing.B) {
				r := newMoveRig(b, dev.DefaultNodes, size, kind == "standard")
				cost := r.move(size)
				r.settle()
				plain := r.plainLoad(size)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(100*cost.serverShare, "servers-%")
				b.ReportMetric(100*cost.shareInMove, "servers-in-move-%")
				b.ReportMetric(cost.rate/mebibyte, "move-MiB/s")
				b.ReportMetric(plain/mebibyte, "load-MiB/s")
				b.ReportMetric(cost.rate/plain, "move/load")
				b.ReportMetric(cost.growth/mebibyte, "leader-growth-MiB")
				if eighth = cmp.Or(eighth, cost); size == bytes {
					b.ReportMetric((cost.growth-eighth.growth)/mebibyte, "growth-over-eighth-MiB")
					if cost.serverShare >= maxServerShare || cost.rate < plain/2 {
						b.Errorf("servers had %.2f%% of the traffic, and the move %.2f of a load's rate", 100*cost.serverShare, cost.rate/plain)
					}
				}
			})
		}
	}
}
