package integration

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

func (r *jobRig) noJobs(kind fsm.Kind) func() error {
	return func() error {
		jobs := r.jobsOf(kind)
		return unless(len(jobs) == 0, "there are %+v", jobs)
	}
}

func (r *jobRig) awaitProblem(words ...string) {
	r.t.Helper()
	r.await("status has the problem "+strings.Join(words, " ... "), func() error {
		status := r.status()
		return unless(!status.Healthy && mentions(status.Problems, words...), "it has %q", status.Problems)
	})
}

func TestJobsDeferredBackupThenSplit(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, DriveCapacity: 8 << 20, Standard: standard, Policy: server.Policy{Backup: "deferred"}})
		keys := numbered("0", 108)
		r.load(keys[:80], 64<<10)
		r.await("the leader has weighed the range", func() error { return unless(r.rangeAt("0").Used >= 80*64<<10, "not yet") })
		r.must(r.noJobs(fsm.Backup)())
		if status := r.status(); status.UnderReplicated != 3 || !mentions(status.Warnings, "deferred", "one copy") || len(r.rangeAt("0").Row.Drives) != 1 {
			t.Fatalf("below the threshold, %d ranges are under-replicated, with the warnings %q", status.UnderReplicated, status.Warnings)
		}

		stop := r.trickle("0t", euWest)
		r.load(keys[80:], 64<<10)
		split := r.awaitJob("a split", func(j api.JobInfo) bool { return j.Kind == fsm.Split && j.Step == fsm.Done })
		if backups := r.jobsOf(fsm.Backup); len(backups) != 1 || backups[0].Step != fsm.Done || backups[0].ID > split.ID {
			t.Errorf("before split %d came the backups %+v", split.ID, backups)
		}
		stop()
		r.settle()
		for key, want := range map[rangetable.Key][]string{"0": {apSouth, euWest, usEast}, "1": {apSouth, euWest, usEast}, "a": {euWest}} {
			if got := regionsOfRow(r.rangeAt(key).Row); !slices.Equal(got, want) {
				t.Errorf("key %q has copies in %v, want %v", key, got, want)
			}
		}

		r.each(euWest, "", r.Kill)
		jobRefused(r, usEast, api.RegionEvict, api.RegionEvictArgs{Lost: []string{euWest}}, "would lose it")
	})
}

func TestJobsReturningDriveIsCaughtUp(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 4, Standard: standard, Policy: server.Policy{
			DeadAfter: time.Hour, JobRate: jobHold, PurgeAfter: time.Hour,
		}})
		r.load(baseKeys, baseSize, client.WaitAll())
		// A purge would do the catch-up's work. After its first, a range has none for half of PurgeAfter.
		r.must(r.kv.Delete(t.Context(), []byte("0litter"), client.WaitAll()))
		r.awaitJob("the first purge", func(j api.JobInfo) bool { return j.Kind == fsm.Purge && j.Step == fsm.Done })
		away, local := r.copyIn(euWest, "0"), testutil.Client(t, r.Cluster, euWest)
		r.readBack(local)

		r.must(r.Kill(away.Name))
		r.awaitProblem(away.Name, "silent")
		r.load(slices.Concat(baseKeys[4:], numbered("0n", 8)), baseSize)
		r.removeAll(baseKeys[:4])
		r.must(r.Restart(away.Name))
		job := r.running(usEast, fsm.CatchUp)
		if info := r.rangeAt("0"); !r.copyIn(euWest, "0").Behind || info.Copies != 2 || !strings.Contains(job.Reason, away.Name) {
			t.Fatalf("during %+v there are %d current copies of %+v", job, info.Copies, info.Row)
		}
		r.follow(job, func(j api.JobInfo) bool { return j.Copied > 0 }) // so the drive is fenced
		for _, key := range slices.Backward(baseKeys) {
			_, err := r.written.get(t.Context(), local, key, client.Nearest)
			r.must(err)
		}
		r.must(unless(r.copyIn(euWest, "0").Behind, "the catch-up ended too soon for those reads to prove anything"))

		r.finish(job)
		r.settle()
		r.must(r.noJobs(fsm.Recover)())
		if now := r.copyIn(euWest, "0"); now.ID != away.ID || now.Behind {
			t.Errorf("the copy on %+v is now %+v", away, now)
		}
	})
}

// admin opens a drive with the cluster's key.
func (r *jobRig) admin(ref rangetable.Drive) *kineticctl.Drive {
	drive := kineticctl.New(kineticctl.Config{Addr: ref.Addr, Identity: fleet.AdminIdentity, Key: r.secret.DriveKey(fleet.AdminIdentity)})
	r.t.Cleanup(func() { _ = drive.Close() })
	return drive
}

// There is no spare, and DeadAfter never passes, so only the wiped drive can serve.
func TestJobsWipedDriveIsLostAndReused(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, Standard: standard, Policy: server.Policy{DeadAfter: time.Hour}})
		r.load(baseKeys, baseSize)
		stop := r.trickle("0t", usEast, euWest)
		reformat := func(d rangetable.Drive) error {
			return errors.Join(r.Kill(d.Name), os.RemoveAll(r.member(d.Name).Dir), r.Restart(d.Name))
		}
		erase := func(d rangetable.Drive) error { return r.admin(d).Erase(t.Context(), r.secret.ErasePIN()) }
		for i, wipe := range []func(rangetable.Drive) error{reformat, erase, erase} {
			victim := r.copyIn([]string{apSouth, euWest, usEast}[i], "0")
			r.must(wipe(victim))
			r.awaitReplaced(victim)
			r.calm()
			if now := r.copyIn(victim.Region, "0"); now.Name != victim.Name {
				t.Errorf("the copy on %s is now on %s", victim.Name, now.Name)
			}
		}
		stop()
		r.settle()
	})
}

func TestJobsOutageSetsOffNoRecovery(t *testing.T) {
	t.Parallel()
	// Probes are a second apart, which blurs both ends of the moment between the drives.
	const deadAfter, moment = 10 * time.Second, time.Second
	r := newIdleRig(t, dev.Options{Regions: 4, Nodes: 1, Drives: 5, Policy: server.Policy{DeadAfter: deadAfter}})
	r.load(baseKeys, baseSize)
	stop := r.trickle("0t", euWest)

	t.Log("a whole region is cut off")
	r.each(apSouth, "", r.Kill)
	r.awaitProblem("region " + apSouth)
	r.stays(deadAfter+time.Second, "nothing is recovered", r.noJobs(fsm.Recover))
	r.each(apSouth, dev.Drive, r.Restart)
	r.each(apSouth, dev.Server, r.Restart)
	r.calm()

	t.Log("most of a region's drives are, though spares are left")
	silent := r.drives(usEast, fsm.Holding)
	for _, d := range silent {
		r.must(r.Kill(d.Name))
	}
	r.awaitProblem("most drives of region " + usEast)
	r.stays(deadAfter+time.Second, "nothing is recovered", r.noJobs(fsm.Recover))

	t.Log("they come back a moment apart")
	r.must(r.Restart(silent[0].Name))
	r.await("the first is up", func() error { return unless(r.drive(silent[0].Name).Health == "up", "not yet") })
	r.stays(moment, "nothing is recovered", r.noJobs(fsm.Recover))
	for _, d := range silent[1:] {
		r.must(r.Restart(d.Name))
	}
	stop()
	r.settle()
	r.must(r.noJobs(fsm.Recover)())
}

// onDrive sends one request to a copy, at whichever epoch it is.
func (r *jobRig) onDrive(ref rangetable.Drive, req kineticctl.Request) (result kineticctl.Result) {
	r.t.Helper()
	drive := r.admin(ref)
	r.await("drive "+ref.Name+" takes a request", func() (err error) {
		if req.ClusterVersion, err = drive.ClusterVersion(r.t.Context()); err == nil {
			result, err = drive.Do(r.t.Context(), req)
		}
		return err
	})
	return result
}

// stored returns a copy's record of a key.
func (r *jobRig) stored(ref rangetable.Drive, key string) kineticctl.Record {
	r.t.Helper()
	for _, entry := range r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpList}).Entries {
		if strings.HasSuffix(string(entry.Key), key) {
			record := r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpGet, Record: kineticctl.Record{Key: entry.Key}}).Record
			record.Key = entry.Key
			return record
		}
	}
	r.t.Fatalf("drive %s lacks %q", ref.Name, key)
	return kineticctl.Record{}
}

// rot flips a bit of one copy's value, and leaves its version and checksum.
func (r *jobRig) rot(ref rangetable.Drive, key string) {
	r.t.Helper()
	record := r.stored(ref, key)
	record.Value[0] ^= 1
	r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpPut, Record: record, Force: true})
}

func TestJobsScrubRepairsByItself(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, Standard: standard, Policy: server.Policy{ScrubEvery: 2 * time.Second}})
		r.load(baseKeys, baseSize, client.WaitAll())
		copies := r.rangeAt("0").Row.Drives
		for i, ref := range copies {
			missing, stale, rotten := baseKeys[i], baseKeys[30+i], baseKeys[len(baseKeys)-1-i]
			r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpDelete, Record: kineticctl.Record{Key: r.stored(ref, missing).Key}, Force: true})
			old := r.stored(ref, stale)
			r.load([]string{stale}, baseSize, client.WaitAll())
			r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpPut, Record: old, Force: true})
			r.rot(ref, rotten)
		}
		r.rot(copies[0], baseKeys[10])
		r.rot(copies[1], baseKeys[10])
		r.settle()
		for _, repair := range []string{"missing or stale copies repaired", "damaged copies repaired"} {
			r.awaitJob("a scrub with "+repair, func(j api.JobInfo) bool { return j.Kind == fsm.Scrub && strings.Contains(j.Outcome, repair) })
		}
	})
}

func TestJobsDamageIsNeitherSpreadNorHidden(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 4, Standard: standard})
		r.load(baseKeys, baseSize, client.WaitAll())
		source := r.copyIn(euWest, "0")
		r.rot(source, baseKeys[5])
		jobDo(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: source.Name})
		r.awaitReplaced(source)
		r.settle()

		for _, ref := range r.rangeAt("0").Row.Drives {
			r.rot(ref, baseKeys[6])
		}
		r.scrub("0")
		r.awaitProblem("no sound one", "rewrite or delete")
		if _, err := r.kv.Get(t.Context(), []byte(baseKeys[6])); !errors.Is(err, client.ErrCorrupt) {
			t.Errorf("a key with no sound copy reads with error %v", err)
		}
		r.load(baseKeys[6:7], baseSize)
		r.scrub("0")
		r.settle()
	})
}
