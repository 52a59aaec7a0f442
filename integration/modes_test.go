package integration

import (
	"errors"
	"fmt"
	"strings"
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

// modeTour makes each of the twelve switches once, starting from Quorum.
var modeTour = []client.Mode{
	client.Chain, client.Primary, client.Eventual, client.Quorum, client.Primary, client.Chain,
	client.Eventual, client.Primary, client.Quorum, client.Eventual, client.Chain, client.Quorum,
}

func TestModesSwitchUnderLoad(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3})
	r.tour(r.tableIn(client.Quorum, 0), modeTour)
	// Clients of the default table read no catalogue until a row tells them to.
	r.tour(client.TableInfo{Name: client.DefaultTable, ID: 1, Mode: client.Quorum}, modeTour)
	r.calm()
}

// tour switches a table from mode to mode. Two clients sleep through each switch: one
// wakes to a read, and the other to a conditional write.
func (r *jobRig) tour(table client.TableInfo, modes []client.Mode) {
	ctx, admin := r.t.Context(), r.patientClient(usEast)
	writer, reader, swapper := admin.Table(table.Name), r.patientClient(apSouth).Table(table.Name), r.patientClient(euWest).Table(table.Name)
	r.must(putText(ctx, writer, "0model", "stranded", client.WaitAll()))
	r.must(errors.Join(readsAs(ctx, reader, "0model", "stranded"), readsAs(ctx, swapper, "0model", "stranded")))
	busy, stop := r.loadTable(table.Name)
	defer stop()
	for i, mode := range modes {
		busy()
		step, lone := fmt.Sprintf("%s to %s", table.Mode, mode), fmt.Sprint("0lone", i)
		wasWeak, weak := replica.Mode(table.Mode).Weak(), replica.Mode(mode).Weak()
		if wasWeak {
			r.strand(r.rangeAt("0").Row.Drives[0], table, rangetable.Key(lone), "0model")
		}
		var err error
		table, err = admin.AlterTable(ctx, table.Name, client.TableChange{Mode: &mode})
		r.must(unless(err == nil && table.Mode == mode && table.NextMode == "", "%s gave %+v and error %v", step, table, err))
		r.must(putText(ctx, writer, "0latest", step))
		var level client.Consistency
		if weak {
			level = client.Strong
		}
		r.must(readsAs(ctx, reader, "0latest", step, level))
		if wasWeak { // the reader is far from that drive
			r.must(readsAs(ctx, reader, lone, "stranded", level))
		}
		err = putText(ctx, swapper, fmt.Sprint("0swap", i), step, client.IfAbsent())
		refused := errors.Is(err, client.ErrInvalid) && strings.Contains(err.Error(), "in mode "+string(mode))
		r.must(unless((weak && refused) || (!weak && err == nil), "after %s a conditional write gave error %v", step, err))
	}
	busy()
}

// No drive is ever declared dead here, so nothing rests on a replacement.
func TestModesThroughFailures(t *testing.T) {
	t.Parallel()
	r := newIdleRig(t, dev.Options{Nodes: 1, Drives: 4, Policy: server.Policy{DeadAfter: time.Hour}})
	tables := map[client.Mode]client.TableInfo{}
	for _, mode := range everyMode[1:] {
		tables[mode] = r.tableIn(mode, 0)
	}
	r.checkTailReadsAlone()
	for _, mode := range everyMode[1:] {
		r.checkGoesOn(mode)
	}
	r.checkCopiesFollow(tables[client.Eventual])
	r.checkMoveAwaitsLoneCopy(tables[client.Eventual])
	r.settle()
}

func (r *jobRig) checkTailReadsAlone() {
	const reads = 100
	ctx, row := r.t.Context(), r.leasedRow("0")
	table := r.patientClient(row.Drives[0].Region).Table(string(client.Chain))
	r.must(putText(ctx, table, "0read", "value"))
	asked := func() (tail, others float64) {
		for _, ref := range row.Drives[:2] {
			others += r.metricOf(ref.Name, "kkv_drive_requests_total", `type="get"`) + r.metricOf(ref.Name, "kkv_drive_requests_total", `type="getversion"`)
		}
		return r.metricOf(row.Last().Name, "kkv_drive_requests_total", `type="get"`), others
	}
	r.await("reads ask the tail, and the others only for leases", func() error {
		tailBefore, othersBefore := asked()
		for range reads {
			r.must(readsAs(ctx, table, "0read", "value"))
		}
		tail, others := asked()
		tail, others = tail-tailBefore, others-othersBefore
		return unless(tail >= reads && others < reads/2, "%d reads asked the tail %v times, and the others %v", reads, tail, others)
	})
}

func (r *jobRig) checkGoesOn(mode client.Mode) {
	victim, region := r.reliedOn(mode, "0")
	ctx, table := r.t.Context(), r.patientClient(region).Table(string(mode))
	r.must(putText(ctx, table, "0before", "kept", client.WaitAll()))
	r.must(readsAs(ctx, table, "0before", "kept"))
	r.must(r.Kill(victim.Name))
	r.must(readsAs(ctx, table, "0before", "kept"))
	r.must(putText(ctx, table, "0during", string(mode)))
	if mode == client.Chain {
		r.must(readsAs(ctx, table, "0during", string(mode)))
	}
	r.await("the write shows", func() error { return readsAs(ctx, table, "0during", string(mode)) })
	r.must(r.Restart(victim.Name))
	r.leasedRow("0")
	r.calm()
	r.must(readsAs(ctx, r.patientClient(victim.Region).Table(string(mode)), "0during", string(mode), client.Strong))
}

// checkCopiesFollow gives the leader no hint: no drive is away, and no client reports.
func (r *jobRig) checkCopiesFollow(table client.TableInfo) {
	const followed = "kkv_region_followed_records_total"
	r.must(putText(r.t.Context(), r.patientClient(usEast).Table(table.Name), "0model", "stranded", client.WaitAll()))
	leader, tries := r.leader(usEast), 0
	r.await("following, and not some job, spreads a write", func() error {
		tries++
		key, before := rangetable.Key(fmt.Sprint("0stranded", tries)), r.metricOf(leader, followed, "")
		r.strand(r.copyIn(apSouth, "0"), table, key, "0model")
		r.awaitEverywhere(table, key, "stranded")
		return unless(r.metricOf(leader, followed, "") > before, "the count stays at %v", before)
	})
}

// checkMoveAwaitsLoneCopy has a write acknowledged by one drive, which then falls silent
// while the two that lack it are a majority.
func (r *jobRig) checkMoveAwaitsLoneCopy(table client.TableInfo) {
	ctx, writer, leader := r.t.Context(), r.patientClient(apSouth), r.leader(usEast)
	home, drained, other := r.copyIn(apSouth, "0"), r.copyIn(euWest, "0"), r.copyIn(usEast, "0")
	lag := func() time.Duration {
		return time.Duration(r.metricOf(leader, "kkv_region_replication_lag_seconds", "") * float64(time.Second))
	}
	r.must(errors.Join(r.Kill(drained.Name), r.Kill(other.Name)))
	r.must(putText(ctx, writer.Table(table.Name), "0lone", "precious"))
	written := time.Now()
	r.must(errors.Join(writer.Close(), r.Kill(home.Name)))
	// Each verdict is awaited, or a late one could meet the drain and declare its drive dead.
	awaitHealth := func(want fsm.Health, refs ...rangetable.Drive) {
		for _, ref := range refs {
			r.await(fmt.Sprintf("drive %s is %v", ref.Name, want), func() error {
				return unless(r.drive(ref.Name).Health == want.String(), "it is not")
			})
		}
	}
	awaitHealth(fsm.Silent, home, drained, other)
	r.must(errors.Join(r.Restart(drained.Name), r.Restart(other.Name)))
	awaitHealth(fsm.Up, drained, other)

	r.await("the drive's region has heard of a majority, and drains it", func() error {
		_, err := jobCall(r, euWest, api.DriveDrain, api.DriveDrainArgs{Name: drained.Name})
		return err
	})
	job := r.follow(r.running(usEast, fsm.Drained), func(j api.JobInfo) bool { return strings.Contains(j.Waiting, home.Name) })
	r.must(unless(job.Ended == 0, "the move did not wait for %s: %s", home.Name, brief(job)))
	r.stays(time.Second, "the move waits, and the lag covers the write", func() error {
		age, row := time.Since(written), r.rangeAt("0").Row
		shown := lag()
		return unless(rangetable.Index(row.Drives, drained.ID) >= 0 && shown >= age, "the lag is %v after %v, and the row %+v", shown, age, row)
	})
	r.must(r.Restart(home.Name))
	r.awaitReplaced(drained)
	r.awaitEverywhere(table, "0lone", "precious")
	r.await("the lag has passed the write", func() error {
		age := time.Since(written)
		return unless(lag() < age, "it has not")
	})
}

func TestModesPurgeExpiredValues(t *testing.T) {
	t.Parallel()
	const ttl = time.Second
	r := newIdleRig(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3, Policy: server.Policy{PurgeAfter: 2 * time.Second}})
	ctx, kv := r.t.Context(), r.patientClient("")
	for _, mode := range everyMode {
		r.tableIn(mode, ttl)
	}
	for _, mode := range everyMode {
		table := kv.Table(string(mode))
		r.must(putText(ctx, table, "forever", "kept", client.TTL(0)))
		r.must(putText(ctx, table, "later", "kept", client.TTL(time.Hour)))
		r.must(putText(ctx, table, "by default", "expires"))
	}
	r.must(putText(ctx, kv.Table(client.DefaultTable), "by choice", "expires", client.TTL(ttl)))
	r.holdsRecords(2*len(everyMode) + 1) // and the catalogue
	for _, mode := range everyMode {
		table := kv.Table(string(mode))
		r.must(errors.Join(readsAs(ctx, table, "forever", "kept"), readsAs(ctx, table, "later", "kept")))
		_, err := table.Get(ctx, []byte("by default"))
		r.must(unless(errors.Is(err, client.ErrNotFound), "in mode %s a purged key reads with error %v", mode, err))
	}
}
