package fsm_test

import (
	"cmp"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// past is a cluster whose drives are fenced late, one at a time, or not at all.
type past struct {
	*cluster
	dice  *rand.Rand
	disks map[string]fsm.Sighting
	// lenders are the regions that new copies go to.
	lenders []string
	// served has, for each key, the last row at whose epoch a quorum has stood.
	served map[rangetable.Key]*rangetable.Row
}

var probeKeys = []rangetable.Key{"", "d", "h", "m", "r", "w"}

func pick[T any](dice *rand.Rand, from []T) T { return from[dice.IntN(len(from))] }

// fence does what a leader does to one drive. With torn, it stops after the label.
func (p *past) fence(region string, d *fsm.Drive, torn bool) {
	disk := p.disks[d.WWN]
	disk.WWN, disk.Addr, disk.Capacity = d.WWN, d.Addr, d.Capacity
	switch {
	case d.Use == fsm.Reserved:
		disk.Epoch, disk.Empty = d.Floor, false
	case d.Use == fsm.Holding && disk.Epoch < d.Epoch:
		label := p.states[region].Label(d)
		if disk.Label, disk.Empty = &label, false; !torn {
			disk.Epoch = d.Epoch
		}
	case d.Use != fsm.Holding:
		if disk.Epoch = d.Epoch; !torn || d.Use == fsm.Spare {
			disk.Label, disk.Empty = nil, true
			p.must(region, fsm.Command{Tidied: &fsm.Tidied{ID: d.ID, Epoch: d.Epoch}})
		}
	}
	p.disks[d.WWN] = disk
	for _, row := range p.states[region].Table.Rows() {
		for _, key := range probeKeys {
			if last := p.served[key]; row.Span.Contains(key) && (last == nil || last.Epoch < row.Epoch) && p.stands(row.At(rangetable.Position{Key: key})) {
				p.served[key] = row
			}
		}
	}
}

func (p *past) stands(row *rangetable.Row) bool {
	return row.Quorum(func(id rangetable.DriveID) bool {
		return p.disks[row.All()[rangetable.Index(row.All(), id)].WWN].Epoch == row.Epoch
	})
}

func (p *past) catchUp() {
	for _, region := range slices.Concat(regions, regions) {
		p.sync(region)
	}
	for _, region := range regions {
		for _, d := range p.states[region].Drives {
			p.fence(region, d, false)
		}
	}
}

// act starts, advances or aborts a job, or lets news or a fence through.
func (p *past) act() {
	region := pick(p.dice, regions)
	switch n := p.dice.IntN(10); {
	case n == 0:
		p.sync(region)
	case n < 5:
		p.fence(region, pick(p.dice, p.states[region].Drives), p.dice.IntN(5) == 0)
	case len(p.states[region].Owned()) > 0:
		p.work(region, pick(p.dice, p.states[region].Owned()))
	}
}

func (p *past) work(owner string, row *rangetable.Row) {
	switch job := p.states[owner].JobOn(row.Span); {
	case job == nil:
		_ = p.try(owner, fsm.Command{StartJob: p.plan(row)}) // the dice may have made a bad plan
	case p.dice.IntN(6) == 0:
		p.must(owner, fsm.Command{Abort: &fsm.Abort{Job: job.ID}})
	default:
		if job.Step == fsm.Copy { // which needs its new drives, and a majority of the old, at the joint epoch
			p.sync(owner)
			late := pick(p.dice, row.Drives)
			for _, ref := range row.All() {
				if ref != late {
					p.fence(ref.Region, p.states[ref.Region].Drive(ref.ID), false)
				}
			}
		}
		if err := p.step(owner, job.ID); err != nil {
			p.must(owner, fsm.Command{Abort: &fsm.Abort{Job: job.ID}})
		}
	}
}

func (p *past) plan(row *rangetable.Row) *fsm.Job {
	job := &fsm.Job{Kind: fsm.Recover, Span: row.Span, Epoch: row.Epoch, Plan: keeping(row.Drives...)}
	switch p.dice.IntN(4) {
	case 0:
		job.Kind, job.SplitAt, job.Plan = fsm.Split, pick(p.dice, probeKeys[1:]), spares(row.Owner, pick(p.dice, p.lenders), pick(p.dice, p.lenders))
	case 1:
		job.Kind, job.NewOwner = fsm.Handover, pick(p.dice, row.Drives).Region
	default:
		job.Plan[p.dice.IntN(len(job.Plan))] = spares(pick(p.dice, p.lenders))[0]
	}
	return job
}

// round has region a recover as far as it can without the silent drives.
func (p *past) round(silent func() bool) {
	e := jobs.Evidence{Peers: map[string]*fsm.State{"b": p.states["b"], "c": p.states["c"]}, Drives: map[string]fsm.Sighting{}}
	leads := e.Leads(p.states["a"])
	for _, wwn := range slices.Sorted(maps.Keys(p.disks)) {
		if slices.Contains(leads, p.disks[wwn].Addr) && !silent() {
			e.Drives[wwn] = p.disks[wwn]
		}
	}
	found := e.Reckon(p.states["a"])
	for _, row := range found.Rows {
		for _, key := range probeKeys {
			if row.Span.Contains(key) && row.Epoch < p.served[key].Epoch {
				p.t.Fatalf("%q was last served by %+v, and the recovery takes %+v", key, p.served[key], row)
			}
		}
	}
	s := p.must("a", fsm.Command{Settle: &found})
	for _, d := range s.Drives {
		disk := p.disks[d.WWN]
		switch {
		case d.Use == fsm.Dirty && s.Recovering() && !disk.Empty:
			p.t.Fatalf("drive %s is to be emptied while %+v", d.Name, s.Recovery.Unsettled)
		case d.Use == fsm.Dirty && d.Epoch <= disk.Epoch, d.Use == fsm.Holding && d.Epoch < disk.Epoch:
			p.t.Fatalf("drive %s is at %v, and is given %v", d.Name, disk.Epoch, d.Epoch)
		case d.Use == fsm.Holding && (disk.Empty || disk.Label == nil || disk.Label.Drive.ID != d.ID):
			p.t.Fatalf("drive %s is taken for a copy, and has %+v", d.Name, disk)
		}
	}
}

type seeded struct {
	*testing.T
	seed uint64
}

func (s seeded) Fatalf(format string, args ...any) {
	s.Helper()
	s.T.Fatalf("seed %d: "+format, append([]any{s.seed}, args...)...)
}

func TestARestoreNeverTakesARowThatALaterOneHasReplaced(t *testing.T) {
	const seeds, steps = 120, 400
	heldBack := 0
	for seed := range uint64(seeds) {
		p := &past{
			cluster: newCluster(seeded{t, seed}, 12), dice: rand.New(rand.NewPCG(seed, 1)), lenders: regions[:1+seed%2*2],
			disks: map[string]fsm.Sighting{}, served: map[rangetable.Key]*rangetable.Row{},
		}
		for i := 1; i < 3 && len(p.lenders) == 1; i++ { // so that no other region knows anything
			plan := keeping(p.row("a", "").Drives...)
			plan[i] = spares("a")[0]
			p.finish("a", p.start("a", fsm.Job{Kind: fsm.Recover, Plan: plan}))
		}
		p.catchUp()
		var saved *fsm.State
		for step, at := 0, p.dice.IntN(steps); step < steps; step++ {
			if p.act(); step == at {
				saved = p.states["a"]
			}
		}
		calm := seed%4 < 2 // or else the region dies in the middle of everything
		if calm {
			p.catchUp()
		}
		lost := p.states["a"]
		p.states["a"] = saved.Restored(fsm.Server{Name: "s", Addr: "s:1"}, 1)
		if p.round(func() bool { return p.dice.IntN(4) <= int(seed%3) }); p.states["a"].Recovering() {
			heldBack++
		}
		for range 2 {
			if p.states["a"].Recovery != nil {
				p.round(func() bool { return false })
			}
		}
		if calm {
			p.expectAllBack(lost)
		} else if p.states["a"].Recovering() {
			p.must("a", fsm.Command{Forgo: &fsm.Forgo{UndoMoves: true}})
			if p.round(func() bool { return false }); p.states["a"].Recovering() {
				p.t.Fatalf("with every drive up there is no way on: %+v", p.states["a"].Recovery.Unsettled)
			}
		}
	}
	if heldBack == 0 || heldBack == seeds {
		t.Errorf("silent drives held a span back in %d of %d runs", heldBack, seeds)
	}
}

func (p *past) expectAllBack(lost *fsm.State) {
	s := p.states["a"]
	if s.Recovery != nil || len(s.Table.Rows()) != len(lost.Table.Rows()) || s.Clock <= lost.Clock || s.LastJob <= lost.LastJob {
		p.t.Fatalf("it has %d of %d rows at %v, and %+v", len(s.Table.Rows()), len(lost.Table.Rows()), s.Clock, s.Recovery)
	}
	for i, want := range lost.Table.Rows() {
		got := s.Table.Rows()[i]
		if got.Span != want.Span || got.Owner != want.Owner || !slices.Equal(got.Drives, want.Drives) {
			p.t.Fatalf("it had %+v, and has %+v", want, got)
		}
		for _, ref := range got.Drives {
			if d := cmp.Or(p.states[ref.Region].Drive(ref.ID), new(fsm.Drive)); d.Use != fsm.Holding || d.Span != got.Span {
				p.t.Fatalf("%+v counts on %+v", got, d)
			}
		}
	}
}

func TestARestoredRegionTakesNothingOnTrust(t *testing.T) {
	c := newCluster(t, 2)
	row := c.row("a", "")
	c.states["a"] = c.states["a"].Restored(fsm.Server{Name: "s", Addr: "s:1"}, 7)
	if s := c.must("a", fsm.Command{Install: &fsm.Install{Rows: []*rangetable.Row{row}}}); len(s.Table.Rows()) != 0 {
		t.Error("it took a row that one region happened to send")
	}
	for _, d := range c.states["a"].Drives {
		if d.Epoch != 0 || d.Lendable() || jobs.NeedsTidying(c.states["a"], d) {
			t.Errorf("it would touch %+v", d)
		}
	}
	if err := c.try("a", fsm.Command{Enrol: &fsm.Enrol{Name: "a0", WWN: "new"}}); !errors.Is(err, fsm.ErrStale) {
		t.Errorf("issuing a drive's id gave %v", err)
	}

	e := jobs.Evidence{Peers: map[string]*fsm.State{"b": c.states["b"]}}
	if found := e.Reckon(c.states["a"]); found.Complete || len(found.Rows) > 0 {
		t.Errorf("without region c it settles %+v", found)
	}
	c.must("a", fsm.Command{Forgo: &fsm.Forgo{Regions: []string{"c"}}})
	if found := e.Reckon(c.states["a"]); !found.Complete || len(found.Rows) > 0 {
		t.Errorf("with one copy of three it settles %+v", found)
	}
	e.Drives = map[string]fsm.Sighting{row.Drives[0].WWN: {WWN: row.Drives[0].WWN, Addr: row.Drives[0].Addr, Epoch: row.Epoch}}
	found := e.Reckon(c.states["a"])
	if s := c.must("a", fsm.Command{Settle: &found}); s.Recovering() || c.row("a", "").Epoch <= row.Epoch {
		t.Errorf("with two copies it has %+v", s.Recovery)
	}
	if err := c.try("a", fsm.Command{Settle: &found}); !errors.Is(err, fsm.ErrStale) {
		t.Errorf("settling twice gave %v", err)
	}
}

func TestAPurgeOutlivesARestore(t *testing.T) {
	c := newCluster(t, 1)
	saved, id := c.states["a"], c.start("a", fsm.Job{Kind: fsm.Purge, Plan: keeping(c.row("a", "").Drives...)})
	c.must("a", fsm.Command{SealRange: &fsm.SealRange{Job: id, Epoch: c.row("a", "").Epoch}})
	sealed := c.row("a", "")
	s := c.must("a", fsm.Command{Unseal: &fsm.Unseal{Job: id, Epoch: sealed.Epoch, Keys: []rangetable.Swept{{Key: []byte("k")}}, Floor: 99}})
	whole := s.Label(s.Drives[0])
	brief, unsealed := whole.Brief(), c.row("a", "").Epoch
	for name, test := range map[string]struct {
		label         *fsm.Label
		at            rangetable.Epoch
		keys          int
		purges, floor uint64
	}{
		"under the seal":       {&whole, sealed.Epoch, 1, 1, 99},
		"past it, full":        {&brief, unsealed, 0, 2, 99},
		"under the seal, full": {&brief, sealed.Epoch, 0, 0, 0}, // as if the purge had found nothing
	} {
		c.states["a"] = saved.Restored(fsm.Server{Name: "s"}, 1)
		c.must("a", fsm.Command{Forgo: &fsm.Forgo{Regions: []string{"b", "c"}}})
		e := jobs.Evidence{Drives: map[string]fsm.Sighting{}}
		for i, ref := range sealed.Drives {
			label := fsm.Label{Region: ref.Region, Drive: fsm.Drive{ID: ref.ID, Epoch: unsealed}, Rows: []*rangetable.Row{sealed}}
			if i == 0 {
				label = *test.label
			}
			e.Drives[ref.WWN] = fsm.Sighting{WWN: ref.WWN, Addr: ref.Addr, Epoch: test.at, Label: &label}
		}
		found := e.Reckon(c.states["a"])
		c.must("a", fsm.Command{Settle: &found})
		row := c.row("a", "")
		if row == nil || row.Sealed || row.Purges != test.purges || row.Floor != test.floor || len(cmp.Or(row.Sweep, new(rangetable.Sweep)).Keys) != test.keys {
			t.Errorf("%s: the row is %+v", name, row)
		}
	}
}

func TestOnlyALaterRosterIsTaken(t *testing.T) {
	c := newCluster(t, 1)
	first, _ := c.states["a"].FindRegion("a")
	two := first.With(fsm.Server{Name: "s1"}).With(fsm.Server{Name: "s2"})
	rebuilt := first.With(fsm.Server{Name: "s3"})
	rebuilt.Lineage++
	for _, step := range []struct {
		sent fsm.Region
		want string
	}{{two, "s1"}, {two.Without("s1"), "s2"}, {two, "s2"}, {rebuilt, "s3"}, {two.Without("s1"), "s3"}} {
		got, _ := c.must("b", fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{step.sent}}}).FindRegion("a")
		if got.Servers[0].Name != step.want {
			t.Errorf("after %+v the roster is %v", step.sent, got.Servers)
		}
	}
}
