package integration

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// These tests hold a move at each step. At the rate jobHold a job rests for an hour after
// one record of the base data, and at jobCrawl seeding all of it takes many seconds. The
// late keys sort before it, so once seeding has passed them what is written there is left
// for the Copy step. At jobWalk for each new drive, the rest of the seeding takes a second,
// and copying a late key four.
const (
	jobHold  = 1
	jobCrawl = 16 << 10
	jobWalk  = 256 << 10
	baseSize = 4 << 10
)

var baseKeys, lateKeys = numbered("0k", 64), numbered("0!", 3)

// seeding holds a move once it has seeded some of the base data.
func (r *jobRig) seeding(job api.JobInfo) api.JobInfo {
	r.t.Helper()
	r.limit(job, jobCrawl)
	job = r.follow(job, func(j api.JobInfo) bool { return j.Step == fsm.Copy || (j.Step == fsm.Seed && j.Copied >= baseSize) })
	r.must(unless(job.Step == fsm.Seed, "the job was not caught seeding: %s", brief(job)))
	r.limit(job, jobHold)
	return job
}

// copying takes a move that is seeding to its Copy step, and holds it there.
func (r *jobRig) copying(job api.JobInfo) {
	r.t.Helper()
	r.load(lateKeys, client.MaxValueSize)
	newDrives := map[fsm.Kind]uint64{fsm.Backup: 2, fsm.Split: 3}[job.Kind]
	r.limit(job, jobWalk*max(newDrives, 1))
	r.reach(job, fsm.Copy)
	r.limit(job, jobHold)
}

func (r *jobRig) removeAll(keys []string) {
	r.t.Helper()
	for _, key := range keys {
		r.must(r.written.remove(r.t.Context(), r.kv, key))
	}
}

// deposeAt kills a job's leader, and expects the next to have the job at that step.
func (r *jobRig) deposeAt(job api.JobInfo, step fsm.Step) {
	r.t.Helper()
	r.reach(job, step)
	r.depose(job.Region)
	r.reach(job, step)
}

// deposeThroughMove kills a move's leader as it seeds and as it copies.
func (r *jobRig) deposeThroughMove(job api.JobInfo) {
	r.t.Helper()
	r.deposeAt(r.seeding(job), fsm.Seed)
	r.copying(r.seeding(job))
	r.deposeAt(job, fsm.Copy)
	r.finish(job)
	r.settle()
}

// deposeAtBorrow gives an order while a region that must lend a drive is frozen, and
// kills the leader as it waits.
func (r *jobRig) deposeAtBorrow(lender string, order func() api.JobInfo) api.JobInfo {
	r.t.Helper()
	old := r.leader(usEast)
	r.each(lender, dev.Server, r.freeze)
	job := order()
	jobs := r.ownJobs(usEast)
	job = jobs[slices.IndexFunc(jobs, func(j api.JobInfo) bool { return j.ID == job.ID })]
	r.must(r.Kill(old))
	r.each(lender, dev.Server, r.thaw)
	r.must(unless(job.Step == fsm.Borrow, "the job did not wait for its lender: %s", brief(job)))
	r.revive(old)
	return job
}

func (r *jobRig) drain(victim rangetable.Drive) api.JobInfo {
	r.t.Helper()
	jobDo(r, victim.Region, api.DriveDrain, api.DriveDrainArgs{Name: victim.Name})
	return r.running(usEast, fsm.Drained)
}

// successors gives one run of a test three servers a region, so that another takes
// over, and the other a single server, which has to resume from its own log.
func successors(single bool) int {
	if single {
		return 1
	}
	return dev.DefaultNodes
}

// newCrashRig gives no silent drive up, however long a restart or an election takes.
func newCrashRig(t *testing.T, standard bool) *jobRig {
	t.Helper()
	r := newJobRig(t, dev.Options{Binary: testutil.Binary(t), Nodes: successors(standard), DriveCapacity: 16 << 20, Standard: standard, Policy: server.Policy{
		SplitAt: 0.4, DeadAfter: time.Hour, JobRate: jobHold, ScrubRate: jobHold,
	}})
	r.load(baseKeys, baseSize)
	return r
}

func TestJobsLeaderKilledInRepairs(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newCrashRig(t, standard)

		t.Log("scrub")
		r.depose(r.reach(r.order(api.RangeScrub, "0", ""), fsm.Compare).Region)
		r.await("a scrub is done", func() error { // after a long election a catch-up comes first
			done := slices.ContainsFunc(r.jobsOf(fsm.Scrub), func(j api.JobInfo) bool { return j.Step == fsm.Done })
			return errors.Join(r.idle(), unless(done, "none is"))
		})

		t.Log("catch-up")
		away := r.copyIn(euWest, "0")
		r.must(r.Kill(away.Name))
		r.load(baseKeys, baseSize)
		r.must(r.Restart(away.Name))
		job := r.awaitJob("the catch-up", func(j api.JobInfo) bool { // an election can set off others, with nothing to copy
			return j.Region == usEast && j.Kind == fsm.CatchUp && j.Ended == 0 && j.Copied > 0
		})
		r.deposeAt(job, fsm.Compare)
		r.finish(job)
		r.settle()

		t.Log("recover")
		r.must(r.admin(away).Erase(t.Context(), r.secret.ErasePIN()))
		r.await("the copy is lost", func() error { return unless(r.copyIn(euWest, "0").Lost, "not yet") })
		r.deposeThroughMove(r.running(usEast, fsm.Recover))
		r.checkTablesAgree()
	})
}

func TestJobsLeaderKilledInDrainAndSplits(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newCrashRig(t, standard)

		t.Log("drain")
		r.deposeThroughMove(r.drain(r.copyIn(usEast, "0")))
		r.removeAll(lateKeys)

		t.Log("split by an operator")
		r.deposeThroughMove(r.deposeAtBorrow(apSouth, func() api.JobInfo { return r.order(api.RangeSplit, "0", "") }))
		r.must(unless(r.rangeAt("0").Row.Span.Start == "0", "the range was not split where the operator said"))

		t.Log("split, while it measures a frozen drive")
		bulk, frozen := numbered("a", 28), r.copyIn(euWest, "a")
		r.load(bulk[:22], 256<<10)
		r.must(r.freeze(frozen.Name))
		r.load(bulk[22:], 256<<10)
		job := r.reach(r.running(euWest, fsm.Split), fsm.Measure)
		r.control(job, api.JobControlArgs{Paused: new(true)}) // or it would turn to another copy in time
		r.deposeAt(job, fsm.Measure)
		r.must(r.thaw(frozen.Name))
		r.control(job, api.JobControlArgs{Paused: new(false)})
		r.finish(job)
		r.settle()
		r.checkTablesAgree()
	})
}

// Two regions must put two copies in one, so a third sets off a rebalance.
func TestJobsLeaderKilledInBackupRebalanceAndHandover(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Binary: testutil.Binary(t), Nodes: successors(standard), Regions: 2, Drives: 5, DriveCapacity: 16 << 20, Standard: standard, Policy: server.Policy{
			Backup: "deferred", SplitAt: 0.25, DeadAfter: time.Hour, JobRate: jobHold,
		}})
		bulk := numbered("1", 16)
		r.load(baseKeys, baseSize)
		r.load(bulk, 256<<10)

		t.Log("backup")
		job := r.running(usEast, fsm.Backup)
		r.deposeAt(r.seeding(job), fsm.Seed)
		r.load(bulk, 100) // which has set off the backup, and need not be seeded at that size
		r.copying(r.seeding(job))
		r.deposeAt(job, fsm.Copy)
		r.readBack(r.kv)
		r.removeAll(bulk)
		r.finish(job)
		r.readBack(r.kv)
		r.removeAll(lateKeys)
		r.calm()

		t.Log("rebalance")
		r.addRegion()
		r.deposeThroughMove(r.running(usEast, fsm.Rebalance))
		r.removeAll(lateKeys)

		t.Log("handover")
		heir := r.addRegion()
		r.deposeThroughMove(r.deposeAtBorrow(heir, func() api.JobInfo { return r.order(api.RangeHand, "0", heir) }))
		if row := r.rangeAt("0").Row; row.Owner != heir || !slices.Equal(slices.Compact(regionsOfRow(row)), regionsOfRow(row)) || len(row.Drives) != 3 {
			t.Errorf("after a handover to %s the row is %+v", heir, row)
		}
	})
}

// addRegion returns once usEast could borrow the new region's drives.
func (r *jobRig) addRegion() string {
	r.t.Helper()
	name, err := r.AddRegion(r.t.Context())
	r.must(err)
	r.dial()
	r.await(usEast+" sees the new region's spares", func() error {
		_, err := jobCall(r, usEast, api.RangeHand, api.RangeArgs{KeyArgs: api.KeyArgs{Key: "0"}, To: name, DryRun: true})
		return unless(err == nil || strings.Contains(err.Error(), "is working on that range"), "%w", err)
	})
	return name
}

// A move's source is the copy in the target's own region, as that is the nearest.
func TestJobsDriveKilledInMidCopy(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Binary: testutil.Binary(t), Nodes: 1, Standard: standard, Policy: server.Policy{DeadAfter: time.Second, JobRate: jobCrawl}})
		r.load(baseKeys, baseSize)
		stop := r.trickle("0t", euWest)
		for _, c := range []struct {
			kind   fsm.Kind
			step   fsm.Step
			region string
			target bool
		}{
			{fsm.Drained, fsm.Seed, euWest, false},
			{fsm.Drained, fsm.Copy, apSouth, false},
			{fsm.Drained, fsm.Seed, usEast, true},
			{fsm.Drained, fsm.Copy, euWest, true},
			{fsm.Split, fsm.Copy, apSouth, true},
		} {
			t.Logf("%+v", c)
			source := r.copyIn(c.region, "0")
			var job api.JobInfo
			if c.kind == fsm.Split {
				job = r.order(api.RangeSplit, "0", "")
			} else {
				job = r.drain(source)
			}
			job = r.seeding(job)
			victim := source.Name
			if c.target {
				victim = r.drives(c.region, fsm.Reserved)[0].Name
			}
			if c.step == fsm.Copy {
				r.copying(job)
			}
			r.must(r.Kill(victim))
			r.limit(job, noLimit)
			job = r.follow(job, func(api.JobInfo) bool { return false })
			if c.target && job.Step != fsm.Aborted {
				t.Errorf("without its new drive the job ended so: %s", brief(job))
			}
			r.await("the cluster has made up for it", func() error {
				return errors.Join(r.idle(), unless(c.kind == fsm.Split || r.copyIn(c.region, "0").ID != source.ID, "%s is not drained", source.Name))
			})
			if now := r.copyIn(c.region, "0"); now.Name == victim || (now.ID == source.ID) != (c.kind == fsm.Split) {
				t.Fatalf("the copy that was on %s is on %s, and %s was killed", source.Name, now.Name, victim)
			}
			r.must(r.Restart(victim))
			r.removeAll(lateKeys)
		}
		r.finish(r.order(api.RangeSplit, "0", ""))
		stop()
		r.settle()
	})
}
