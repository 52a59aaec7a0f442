package integration

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/server"
)

// readFrom makes nearest reads of a range from a region until check passes.
func (r *jobRig) readFrom(kv *client.Client, what string, check func() error) {
	r.t.Helper()
	r.await(what, func() error {
		for _, key := range baseKeys {
			_, err := r.written.get(r.t.Context(), kv, key, client.Nearest)
			r.must(err)
		}
		return check()
	})
}

func TestJobsCopiesFollowReaders(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		policy := map[bool]string{false: "optimal", true: "paper"}[standard]
		r := newIdleRig(t, dev.Options{Regions: 5, Nodes: 1, Drives: 4, Standard: standard, Policy: server.Policy{Placement: policy}})
		r.load(baseKeys, baseSize, client.WaitAll())
		var readers *client.Client
		for moves, region := range []string{apNortheast, usWest} {
			r.must(unless(!r.rangeAt("0").Row.Involves(region), "%s has a copy before it has readers", region))
			readers = testutil.Client(t, r.Cluster, region)
			r.readFrom(readers, "a copy moves to "+region, func() error {
				row := r.rangeAt("0").Row
				return unless(slices.Contains(regionsOfRow(row), region), "the row is %+v", row)
			})
			place, err := readers.Locate(t.Context(), []byte(baseKeys[0]))
			r.must(err)
			reads := slices.ContainsFunc(place.Demand, func(d client.Demand) bool { return d.Region == region && d.Nearest > 0 })
			if !strings.Contains(place.Why, region) || !reads || place.Row.Owner != usEast {
				t.Errorf("after the move to %s, locate gives %+v", region, place)
			}
			if jobs := r.jobsOf(fsm.Rebalance); len(jobs) != moves+1 {
				t.Errorf("%d shifts of the readers led to %+v", moves+1, jobs)
			}
			t.Log(place.Why)
		}
		r.settle()
		r.checkTablesAgree()
	})
}

// loneDrive runs a drive that the cluster was not told of, and returns its address.
func (r *jobRig) loneDrive(dir string, standard bool) string {
	r.t.Helper()
	d, err := drive.Open(drive.Config{
		Dir: dir, Listen: "127.0.0.1:0", Capacity: dev.DefaultCapacity, Memory: 8 << 20, Standard: standard, Logger: slog.New(slog.DiscardHandler),
	})
	r.must(err)
	r.t.Cleanup(func() { _ = d.Close() })
	return fmt.Sprint(d.Addr())
}

func TestJobsAddDrainAndReaddressDrives(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, Standard: standard, Policy: server.Policy{DeadAfter: time.Hour}})
		r.load(baseKeys, baseSize)
		stop := r.trickle("0t", usEast, euWest)
		old := r.copyIn(euWest, "0")
		jobRefused(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: old.Name}, "no spare drive")
		jobRefused(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: "nonesuch"}, "nonesuch")

		t.Log("a drive joins by itself, and takes a drained one's copy")
		added, err := r.AddDrive(euWest)
		r.must(err)
		r.await("it is a spare", func() error { return unless(r.drive(added.Name).Use == "spare", "it is %+v", r.drive(added.Name)) })
		plan := jobDo(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: old.Name, DryRun: true})
		if !mentions(plan.Steps, "copy", old.Name) || r.drive(old.Name).Draining {
			t.Fatalf("a dry run gave %q, and left %+v", plan.Steps, r.drive(old.Name))
		}
		jobDo(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: old.Name})
		r.await("the drained drive is forgotten", func() error { return unless(r.drive(old.Name).Name == "", "it is %+v", r.drive(old.Name)) })
		r.must(unless(r.copyIn(euWest, "0").Name == added.Name, "the new drive did not get the copy"))
		r.checkEmpty([]api.DriveInfo{{Name: old.Name, Addr: old.Addr}})

		t.Log("a drive of the other kind is added by its address")
		old = r.copyIn(apSouth, "0")
		info := jobDo(r, apSouth, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Name: "other", Addr: r.loneDrive(t.TempDir(), !standard)}})
		r.await("it is a spare", func() error { return unless(len(r.drives(apSouth, fsm.Spare)) == 1, "it was %+v", info) })
		jobRefused(r, apSouth, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Name: "twin", Addr: info.Addr}}, "already enrolled")
		jobDo(r, apSouth, api.DriveDrain, api.DriveDrainArgs{Name: old.Name})
		r.awaitReplaced(old)
		r.calm()

		t.Log("a drive comes back on a new address")
		old = r.copyIn(usEast, "0")
		r.must(r.Kill(old.Name))
		r.load(baseKeys, baseSize)
		addr := r.loneDrive(r.member(old.Name).Dir, standard)
		jobDo(r, usEast, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Addr: addr}})
		r.await("the row has its address", func() error {
			now := r.copyIn(usEast, "0")
			return unless(now.ID == old.ID && now.Addr == addr, "it has %+v", now)
		})
		r.calm()
		stop()
		r.settle()
		r.must(r.noJobs(fsm.Recover)())
	})
}

// checkEmpty expects drives that the cluster has let go of to hold nothing.
func (r *jobRig) checkEmpty(drives []api.DriveInfo) {
	r.t.Helper()
	for i := range drives {
		drives[i].Use, drives[i].Health = fsm.Spare.String(), fsm.Up.String()
	}
	r.await("the drives are empty", func() error {
		return verify.Drives(r.t.Context(), r.secret, nil, []api.RegionInfo{{Drives: drives}}).Err()
	})
}

func TestJobsAddAndRetireRegions(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, Standard: standard})
		for _, prefix := range []string{"0", "a", "\xf0"} {
			r.load(numbered(prefix, 16), baseSize)
		}
		stop := r.run(jobTraffic{regions: []string{euWest}, keys: []string{"0t", "at", "\xf0t"}, size: 100, every: 100 * time.Millisecond})
		jobRefused(r, apSouth, api.RegionRetire, api.RegionRetireArgs{}, "spare drives")

		heir := r.addRegion()
		r.must(r.noJobs(fsm.Handover)()) // addRegion made a dry run
		r.reach(r.order(api.RangeHand, "0", heir), fsm.Done)
		if row := r.rangeAt("0").Row; row.Owner != heir || row.Drives[0].Region != heir {
			t.Fatalf("after a handover to %s the row is %+v", heir, row)
		}
		r.calm()
		place, err := r.kv.Locate(t.Context(), []byte("0"))
		if r.must(err); !strings.Contains(place.Why, "handed over") {
			t.Errorf("after a handover, locate gives the reason %q", place.Why)
		}
		r.await("the copy that was replaced is gone", func() error { return unless(len(r.drives(apSouth, fsm.Spare)) == 1, "not yet") })

		plan := jobDo(r, apSouth, api.RegionRetire, api.RegionRetireArgs{DryRun: true})
		if standing := r.region(apSouth).Standing; len(plan.Steps) == 0 || standing != fsm.Active.String() {
			t.Fatalf("a dry run gave %q, and left the region %s", plan.Steps, standing)
		}
		jobDo(r, apSouth, api.RegionRetire, api.RegionRetireArgs{})
		r.await("the region has retired", func() error {
			standing := r.region(apSouth).Standing
			return unless(standing == fsm.Retired.String(), "it is %s", standing)
		})
		r.checkEmpty(r.region(apSouth).Drives)
		r.each(apSouth, "", r.Kill)
		stop()
		r.settle()
		for _, info := range r.ranges() {
			if !slices.Equal(regionsOfRow(info.Row), []string{euWest, usEast, heir}) || info.Row.Owner == apSouth {
				t.Errorf("after the retirement a row is %+v", info.Row)
			}
		}
		r.readBack(testutil.Client(t, r.Cluster, heir))
	})
}

// The lost region is moving a range of its own, and has lent a drive to another's move.
func TestJobsEvictRegionInMidMove(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Regions: 4, Nodes: 1, Standard: standard, Policy: server.Policy{JobRate: jobCrawl}})
		r.desk, r.kv = euWest, testutil.Client(t, r.Cluster, euWest)
		r.load(slices.Concat(baseKeys, numbered("\x90", 64), numbered("\xf0", 4)), baseSize)
		stop := r.run(jobTraffic{regions: []string{euWest}, keys: []string{"0t", "at", "\x90t", "\xf0t"}, size: 100, every: 100 * time.Millisecond})
		evict := api.RegionEvictArgs{Lost: []string{usEast}}
		jobRefused(r, euWest, api.RegionEvict, evict, "still answers")
		r.copying(r.seeding(r.order(api.RangeSplit, "0", "")))
		borrower := r.seeding(r.order(api.RangeSplit, "\x90", ""))
		sleeper := testutil.Client(t, r.Cluster, usEast)
		_, err := r.written.get(t.Context(), sleeper, baseKeys[0])
		r.must(err)
		r.each(usEast, "", r.Kill)

		plan := jobDo(r, euWest, api.RegionEvict, api.RegionEvictArgs{Lost: evict.Lost, DryRun: true})
		if !mentions(plan.Steps, "hand", euWest) || r.rangeAt("0").Row.Owner != usEast || r.region(usEast).Standing != fsm.Active.String() {
			t.Fatalf("a dry run gave %q, and left %+v", plan.Steps, r.rangeAt("0").Row)
		}
		jobDo(r, euWest, api.RegionEvict, evict)
		r.reach(borrower, fsm.Aborted)
		r.calm()
		r.load(baseKeys, baseSize, client.WaitAll())
		r.checkEvicted()

		t.Log("the region returns, with its old rows, its job and a client that slept")
		r.each(usEast, dev.Drive, r.Restart)
		r.each(usEast, dev.Server, r.Restart)
		r.must(r.written.put(t.Context(), sleeper, client.DefaultTable, baseKeys[1], baseSize))
		r.await("it knows that it was evicted", func() error {
			survey, err := jobCall(r, usEast, api.PeerSurvey, api.Header{})
			unshelved := slices.ContainsFunc(survey.Info.Drives, func(d api.DriveInfo) bool { return d.Use == fsm.Holding.String() })
			return unless(err != nil && strings.Contains(err.Error(), "evicted") || err == nil && !unshelved, "it says %+v, %v", survey.Info, err)
		})
		stop()
		r.settle()
		r.checkEvicted()
		r.readBack(sleeper)
		r.readBack(testutil.Client(t, r.Cluster, usEast))
	})
}

func (r *jobRig) checkEvicted() {
	r.t.Helper()
	for _, info := range r.ranges() {
		if info.Row.Involves(usEast) || len(slices.Compact(regionsOfRow(info.Row))) != 3 {
			r.t.Errorf("after the eviction a row is %+v", info.Row)
		}
	}
	if owner, standing := r.rangeAt("0").Row.Owner, r.region(usEast).Standing; owner != euWest || standing != fsm.Evicted.String() {
		r.t.Errorf("the region is %s, and %s owns its range", standing, owner)
	}
}

func TestJobsEvictionRefusesToLoseWrites(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Nodes: 1, Drives: 5})
	r.load(slices.Concat(baseKeys, numbered("\xf0", 8)), baseSize)
	r.each(euWest, "", r.Kill)
	r.each(apSouth, "", r.Kill)
	jobRefused(r, usEast, api.RegionEvict, api.RegionEvictArgs{Lost: []string{euWest, apSouth}}, "could lose writes")
	if _, err := api.Tell(t.Context(), r.caller, usEast, api.RegionEvict, api.RegionEvictArgs{Lost: []string{apSouth}}); err == nil {
		t.Fatal("a region was evicted although another survivor did not answer")
	}
	r.must(unless(r.region(apSouth).Standing == fsm.Active.String(), "a refused eviction took effect"))

	t.Log("with one of them back, two regions share three copies")
	r.each(euWest, dev.Drive, r.Restart)
	r.each(euWest, dev.Server, r.Restart)
	jobDo(r, usEast, api.RegionEvict, api.RegionEvictArgs{Lost: []string{apSouth}})
	r.settle()
	if status := r.status(); !mentions(status.Warnings, "fewer than three regions") || r.rangeAt("\xf0").Row.Owner != usEast {
		t.Errorf("the warnings are %q, and the row is %+v", status.Warnings, r.rangeAt("\xf0").Row)
	}
}
