package fsm_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

func (c *cluster) drive(ref rangetable.Drive) *fsm.Drive { return c.states[ref.Region].Drive(ref.ID) }

func TestSplitGivesEachHalfItsOwnDrives(t *testing.T) {
	c := newCluster(t, 2)
	old := c.row("a", "")
	id := c.start("a", fsm.Job{Kind: fsm.Split, SplitAt: "m", Plan: spares(regions...)})
	c.stepTo("a", id, fsm.Copy)
	if joint := c.row("a", "z"); len(joint.Targets) != 3 || joint.Epoch <= old.Epoch || joint.Span != old.Span {
		t.Fatalf("the joint row is %+v", joint)
	}
	c.finish("a", id)
	for _, region := range regions {
		lower, upper := c.row(region, "a"), c.row(region, "z")
		if lower.Span.End != "m" || upper.Span.Start != "m" || !slices.Equal(lower.Drives, old.Drives) || len(lower.Targets)+len(upper.Targets) > 0 {
			t.Fatalf("region %s has %+v and %+v", region, lower, upper)
		}
	}
	for _, ref := range old.Drives {
		if d := c.drive(ref); !d.Untrimmed || d.Span.End != "m" || d.Epoch != c.row("a", "").Epoch {
			t.Errorf("after the split drive %s is %+v", d.Name, d)
		}
	}
}

func TestAbortGivesBorrowedDrivesBackUnderANewEpoch(t *testing.T) {
	for _, at := range []fsm.Step{fsm.Seed, fsm.Copy} {
		c := newCluster(t, 2)
		old := c.row("a", "")
		id := c.start("a", fsm.Job{Kind: fsm.Split, SplitAt: "m", Plan: spares(regions...)})
		c.stepTo("a", id, at)
		c.sync("a")
		plan, abandoned := c.states["a"].Job(id).Plan, c.row("a", "")
		c.must("a", fsm.Command{Abort: &fsm.Abort{Job: id}})
		c.sync("a")
		if row := c.row("b", "z"); !slices.Equal(row.All(), old.Drives) {
			t.Errorf("aborted at %s, the row names %+v", at, row.All())
		}
		for _, target := range plan {
			if d := c.drive(target.Drive); d.Use != fsm.Dirty || d.Epoch <= max(target.SeededEpoch, abandoned.Epoch) {
				t.Errorf("aborted at %s, drive %s is %+v", at, d.Name, d)
			}
		}
	}
}

func TestARegionThatLeftARowDoesNotTakeItBack(t *testing.T) {
	c := newCluster(t, 2)
	old := c.row("a", "")
	c.finish("a", c.start("a", fsm.Job{Kind: fsm.Drained, Plan: append(keeping(old.Drives[:2]...), spares("b")...)}))
	if c.row("c", "") != nil || c.drive(old.Drives[2]).Use != fsm.Dirty {
		t.Fatal("region c did not leave the row")
	}
	if c.must("c", fsm.Command{Install: &fsm.Install{Rows: []*rangetable.Row{old}}}); c.row("c", "") != nil {
		t.Error("an old row came back, and names a drive that is being emptied")
	}
}

func TestAnErasedDriveDoesNotAnswerForItsLostCopy(t *testing.T) {
	c := newCluster(t, 1)
	old := c.row("a", "")
	erased := old.Drives[2]
	c.must("c", fsm.Command{SetHealth: &fsm.SetHealth{ID: erased.ID, Health: fsm.Wiped}})
	c.must("c", fsm.Command{Enrol: &fsm.Enrol{Name: erased.Name, WWN: erased.WWN, Capacity: 100}})
	c.tidy("c")
	id := c.start("a", fsm.Job{Kind: fsm.Recover, Plan: append(keeping(old.Drives[:2]...), spares("c")...)})
	c.stepTo("a", id, fsm.Copy)
	if joint := c.row("a", ""); !joint.Drives[2].Lost || joint.Targets[2].WWN != erased.WWN || joint.Targets[2].ID == erased.ID {
		t.Fatalf("the joint row is %+v", joint)
	}
	if c.finish("a", id); len(c.states["c"].Drives) != 1 || c.drive(erased) != nil {
		t.Error("the lost copy is still on record")
	}
}

func TestLoansAreIdempotentAndAvoidSharedHosts(t *testing.T) {
	c := newCluster(t, 3) // b0 holds a copy, and shares a host with b1
	loan := fsm.Reserve{Loan: fsm.Loan{Region: "a", Job: 9}, Beside: []rangetable.DriveID{c.row("a", "").Drives[1].ID}}
	first := c.must("b", fsm.Command{Reserve: &loan}).Lent(loan.Loan)
	if again := c.must("b", fsm.Command{Reserve: &loan}).Lent(loan.Loan); first.Name != "b2" || again != first {
		t.Errorf("lent %s, then %s", first.Name, again.Name)
	}
	loan.Loan.Copy, loan.Bytes = 1, 101
	if err := c.try("b", fsm.Command{Reserve: &loan}); !errors.Is(err, fsm.ErrNoSpare) {
		t.Errorf("asking for more room than a drive has gave %v", err)
	}
}

func TestEvictionUndoesAMoveAndRefusesTheOldOwner(t *testing.T) {
	c := newCluster(t, 2)
	id := c.start("a", fsm.Job{Kind: fsm.Split, SplitAt: "m", Plan: spares(regions...)})
	c.stepTo("a", id, fsm.Copy)
	c.sync("a")
	joint := c.row("b", "")
	verdict := &fsm.MergeRegions{Regions: []fsm.Region{{Name: "a", ID: 1, Standing: fsm.Evicted, Heir: "b"}}}
	c.must("b", fsm.Command{MergeRegions: verdict})
	c.must("c", fsm.Command{MergeRegions: verdict})
	c.finish("a", id) // it has not heard, and goes on
	if c.row("c", "z").Epoch != joint.Epoch {
		t.Fatal("a survivor took a row from the evicted region")
	}
	if err := c.try("c", fsm.Command{Adopt: &fsm.Adopt{Rows: []*rangetable.Row{joint}}}); !errors.Is(err, fsm.ErrInvalid) {
		t.Errorf("a region that is not the heir adopted a row: %v", err)
	}
	c.must("b", fsm.Command{Adopt: &fsm.Adopt{Rows: []*rangetable.Row{joint}}})
	c.sync("b")
	if row := c.row("c", "z"); row.Owner != "b" || len(row.Targets) > 0 || !row.Drives[0].Lost || row.Epoch <= joint.Epoch {
		t.Errorf("the adopted row is %+v", row)
	}
	zombie := c.must("a", fsm.Command{MergeRegions: verdict})
	if len(zombie.Table.Rows()) > 0 || slices.ContainsFunc(zombie.Drives, func(d *fsm.Drive) bool { return d.Use != fsm.Shelved }) {
		t.Error("the evicted region kept rows or drives")
	}
}

func TestARegionRebuiltFromNothingIsRefused(t *testing.T) {
	c := newCluster(t, 1)
	c.must("a", fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{{Name: "b", ID: 2, Group: 7}}}})
	for _, region := range []fsm.Region{{Name: "b", ID: 2, Group: 8}, {Name: "b", ID: 9}, {Name: "d", ID: 2}} {
		if err := c.try("a", fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{region}}}); !errors.Is(err, fsm.ErrInvalid) {
			t.Errorf("merging %+v gave %v", region, err)
		}
	}
}

func TestAPurgeCountsOnlyWhatWasSeenUnderItsSeal(t *testing.T) {
	c := newCluster(t, 1)
	id := c.start("a", fsm.Job{Kind: fsm.Purge, Plan: keeping(c.row("a", "").Drives...)})
	c.must("a", fsm.Command{SealRange: &fsm.SealRange{Job: id, Epoch: c.row("a", "").Epoch}})
	batch := fsm.Unseal{Job: id, Epoch: c.row("a", "").Epoch, Keys: []rangetable.Swept{{Key: []byte("k")}}, Floor: 5}
	c.must("a", fsm.Command{RaiseCatalogue: &fsm.RaiseCatalogue{Generation: 1}})
	if err := c.try("a", fsm.Command{Unseal: &batch}); !errors.Is(err, fsm.ErrStale) || !c.row("a", "").Sealed {
		t.Fatalf("a batch from an earlier seal gave %v", err)
	}
	batch.Epoch = c.row("a", "").Epoch
	c.must("a", fsm.Command{Unseal: &batch})
	if row := c.row("a", ""); row.Sealed || row.Purges != 1 || row.Floor != 5 || row.Sweep.Seal != batch.Epoch {
		t.Errorf("after the purge the row is %+v", row)
	}
}

func TestCountersDecayAndIgnoreStrangers(t *testing.T) {
	c := newCluster(t, 1)
	c.must("a", fsm.Command{Count: &fsm.Count{Accesses: []fsm.Access{
		{Key: "x", Demand: fsm.Demand{Region: "c", Nearest: 100}},
		{Key: "y", Demand: fsm.Demand{Region: "b", Writes: 1}},
		{Key: "z", Demand: fsm.Demand{Region: "nowhere", Strong: 5}},
	}}})
	s := c.must("a", fsm.Command{Count: &fsm.Count{Keep: fsm.KeepAll / 2}})
	if got, want := s.Demand(""), []fsm.Demand{{Region: "c", Nearest: 50}}; !slices.Equal(got, want) {
		t.Errorf("demand is %+v, want %+v", got, want)
	}
}

func TestAnEmptyCommandIsFromALaterVersion(t *testing.T) {
	if _, err := new(fsm.State).Apply(fsm.Command{}); !errors.Is(err, fsm.ErrUnknownCommand) {
		t.Errorf("got %v", err)
	}
}

func TestNoDriveIsReservedForAJobThatHasEnded(t *testing.T) {
	c := newCluster(t, 2)
	id := c.start("a", fsm.Job{Kind: fsm.Split, SplitAt: "m", Plan: spares(regions...)})
	c.must("a", fsm.Command{Abort: &fsm.Abort{Job: id}})
	if err := c.try("a", fsm.Command{Reserve: &fsm.Reserve{Loan: fsm.Loan{Region: "a", Job: id}}}); !errors.Is(err, fsm.ErrStale) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyTheOldEnrolmentOfAnErasedDiskIsLost(t *testing.T) {
	c := newCluster(t, 1)
	was := c.row("a", "").Drives
	c.must("a", fsm.Command{SetHealth: &fsm.SetHealth{ID: was[0].ID, Health: fsm.Wiped}})
	c.must("a", fsm.Command{Enrol: &fsm.Enrol{Name: was[0].Name, WWN: was[0].WWN, Capacity: 100}})
	c.tidy("a")
	joined := func(plan []fsm.Target) {
		t.Helper()
		id := c.start("a", fsm.Job{Kind: fsm.Drained, Plan: plan})
		c.stepTo("a", id, fsm.Copy)
		row := c.row("a", "")
		for _, ref := range slices.Concat(row.Drives, row.Targets) {
			if ref.Lost != (ref.ID == was[0].ID) {
				t.Fatalf("%+v is in %+v", ref, row)
			}
		}
		c.finish("a", id)
	}
	// The disk takes another drive's copy, while the row still names the one that it lost.
	joined(slices.Concat(keeping(was[0]), spares("a"), keeping(was[2])))
	c.tidy("b")
	joined(append(keeping(c.row("a", "").Drives[:2]...), spares("b")...))
}

// The row names a living owner, so only its sender gives it away.
func TestAnEvictedRegionCannotFinishAHandover(t *testing.T) {
	c := newCluster(t, 3)
	late := c.row("b", "").Clone()
	late.Owner, late.Epoch = "c", c.states["a"].Clock.Next(1)
	s := c.must("b", fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{{Name: "a", ID: 1, Standing: fsm.Evicted, Heir: "b"}}}})
	if _, err := s.Apply(fsm.Command{Install: &fsm.Install{From: "a", Rows: []*rangetable.Row{late}}}); !errors.Is(err, fsm.ErrStale) {
		t.Errorf("from the evicted region, the row met %v", err)
	}
	// A survivor that has the row had it at the verdict, so the heir knows of it.
	if c.must("b", fsm.Command{Install: &fsm.Install{From: "c", Rows: []*rangetable.Row{late}}}); c.row("b", "").Owner != "c" {
		t.Error("a survivor could not pass the row on")
	}
}

func TestNoRangeIsHandedToAnEvictedRegion(t *testing.T) {
	c := newCluster(t, 1)
	handover := fsm.Job{Kind: fsm.Handover, NewOwner: "c", Plan: keeping(c.row("a", "").Drives...)}
	id := c.start("a", handover)
	c.stepTo("a", id, fsm.Copy)
	c.must("a", fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{{Name: "c", ID: 3, Standing: fsm.Evicted, Heir: "b"}}}})
	handover.Epoch = c.row("a", "").Epoch
	for _, cmd := range []fsm.Command{{Advance: &fsm.Advance{Job: id, From: fsm.Copy}}, {StartJob: &handover}} {
		if err := c.try("a", cmd); !errors.Is(err, fsm.ErrStale) || c.row("a", "").Owner != "a" {
			t.Errorf("got %v, and the row %+v", err, c.row("a", ""))
		}
	}
}

func TestAnInterruptedScrubStaysDueUnlessCancelled(t *testing.T) {
	for why, due := range map[string]bool{"a drive went away": true, fsm.Cancelled: false} {
		c := newCluster(t, 1)
		scrub := fsm.Job{Kind: fsm.Scrub, Plan: keeping(c.row("a", "").Drives...)}
		c.must("a", fsm.Command{Advance: &fsm.Advance{Job: c.start("a", scrub), From: fsm.Compare, Now: 100}})
		if s := c.must("a", fsm.Command{Abort: &fsm.Abort{Job: c.start("a", scrub), Why: why}}); (s.Notes("").Scrubbed == 0) != due {
			t.Errorf("after %q the notes are %+v", why, s.Notes(""))
		}
	}
}

func TestAMoveIsQuietUntilAWriteIsReported(t *testing.T) {
	c := newCluster(t, 2)
	id := c.start("a", fsm.Job{Kind: fsm.Drained, Plan: append(keeping(c.row("a", "").Drives[:2]...), spares("c")...)})
	c.stepTo("a", id, fsm.Copy)
	c.must("a", fsm.Command{Advance: &fsm.Advance{Job: id, From: fsm.Copy, Thorough: true}})
	for _, demand := range []fsm.Demand{{Region: "b", Strong: 1}, {Region: "b", Writes: 1}} {
		notes := c.must("a", fsm.Command{Count: &fsm.Count{Accesses: []fsm.Access{{Demand: demand}}}}).Notes("")
		if !notes.Uneven || notes.Quiet != (demand.Writes == 0) {
			t.Errorf("after %+v the notes are %+v", demand, notes)
		}
	}
}
