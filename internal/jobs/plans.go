package jobs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// plan returns the job of that kind which the range needs and can have, or nil.
func (c *Checker) plan(kind fsm.Kind, row *rangetable.Row) *fsm.Job {
	var job *fsm.Job
	switch kind {
	case fsm.Recover:
		job = c.replace(kind, row, c.gone)
	case fsm.Backup:
		job = c.backup(row)
	case fsm.Split:
		job = c.split(row)
	case fsm.Drained:
		job = c.replace(kind, row, c.leaving)
	case fsm.Handover:
		job = c.handOverToRetire(row)
	case fsm.CatchUp:
		job = c.catchUp(row)
	case fsm.Rebalance:
		job = c.rebalance(row)
	case fsm.Scrub:
		job = c.scrub(row)
	case fsm.Purge:
		job = c.purge(row)
	case fsm.Reclaim:
		job = c.reclaim(row)
	case fsm.Place:
	}
	if job == nil || !c.afford(kind, row.Span, job.Plan) {
		return nil
	}
	return job
}

func (c *Checker) newJob(kind fsm.Kind, row *rangetable.Row, plan []fsm.Target, reason string) *fsm.Job {
	return &fsm.Job{Kind: kind, Span: row.Span, Epoch: row.Epoch, Plan: plan, Reason: reason, Bytes: c.view.Size(row), Started: c.now.Unix()}
}

func keep(drives []rangetable.Drive) []fsm.Target {
	plan := make([]fsm.Target, len(drives))
	for i, ref := range drives {
		plan[i].Drive = ref
	}
	return plan
}

func spareIn(region string) fsm.Target { return fsm.Target{Drive: rangetable.Drive{Region: region}} }

// place puts a first range's copies in its owner and the regions after it, by id.
// Nothing is known of demand yet, and this asks the same of every region.
func (c *Checker) place(span rangetable.Span) *fsm.Job {
	ring := slices.DeleteFunc(slices.Clone(c.s.Regions), func(r fsm.Region) bool { return r.Standing != fsm.Active && r.Name != c.s.Region })
	slices.SortFunc(ring, func(a, b fsm.Region) int { return cmp.Compare(a.ID, b.ID) })
	first := slices.IndexFunc(ring, func(r fsm.Region) bool { return r.Name == c.s.Region })
	job := &fsm.Job{Kind: fsm.Place, Span: span, Reason: "placed when the cluster was founded", Started: c.now.Unix()}
	for i := range Copies {
		region := ring[(first+i)%len(ring)].Name
		if !c.view.Reachable(region) {
			return nil
		}
		if job.Plan = append(job.Plan, spareIn(region)); c.settings.Deferred {
			break
		}
	}
	return job
}

// gone says why a copy counts as lost, if it does.
func (c *Checker) gone(row *rangetable.Row, ref rangetable.Drive) string {
	return whyGone(c.s, c.view, row, ref)
}

func whyGone(s *fsm.State, view View, row *rangetable.Row, ref rangetable.Drive) string {
	switch report, known := view.Report(ref); {
	case s.Standing(ref.Region) == fsm.Evicted:
		return fmt.Sprintf("region %s was evicted", ref.Region)
	case known && report.Health >= fsm.Dead:
		return fmt.Sprintf("drive %s was %v", ref.Name, report.Health)
	case ref.Lost:
		return fmt.Sprintf("drive %s lost its copy", ref.Name)
	case s.Notes(row.Span.Start).Damaged == ref.ID:
		return fmt.Sprintf("drive %s was damaged", ref.Name)
	}
	return ""
}

// leaving says why a copy has to move although it is sound, if it has to. A
// retiring owner hands the range over first.
func (c *Checker) leaving(_ *rangetable.Row, ref rangetable.Drive) string {
	switch report, _ := c.view.Report(ref); {
	case report.Draining:
		return fmt.Sprintf("drive %s was drained", ref.Name)
	case c.s.Standing(ref.Region) != fsm.Active && ref.Region != c.s.Region:
		return fmt.Sprintf("region %s was retired", ref.Region)
	}
	return ""
}

// replace moves the first copy for which why has a reason.
func (c *Checker) replace(kind fsm.Kind, row *rangetable.Row, why func(*rangetable.Row, rangetable.Drive) string) *fsm.Job {
	for i, ref := range row.Drives {
		if reason := why(row, ref); reason != "" {
			plan := keep(row.Drives)
			plan[i] = spareIn(c.regionFor(row, slices.Delete(slices.Clone(plan), i, i+1), ref.Region))
			return c.newJob(kind, row, plan, reason)
		}
	}
	return nil
}

func (c *Checker) full(row *rangetable.Row) (share float64, over bool) {
	used, capacity := c.view.Usage(row)
	share = float64(used) / float64(max(capacity, 1))
	return share, share >= c.settings.SplitAt
}

func (c *Checker) backup(row *rangetable.Row) *fsm.Job {
	share, over := c.full(row)
	reason := "it had fewer than three copies"
	switch {
	case len(row.Drives) >= Copies:
		return nil
	case !c.settings.Deferred || c.s.Standing(c.s.Region) == fsm.Retiring:
	case over:
		reason = fmt.Sprintf("its only drive was %.0f%% full", 100*share)
	default:
		return nil
	}
	return c.newJob(fsm.Backup, row, c.backupPlan(row), reason)
}

func (c *Checker) backupPlan(row *rangetable.Row) []fsm.Target {
	plan := keep(row.Drives)
	for _, region := range c.choose(row, plan, Copies-len(plan)) {
		plan = append(plan, spareIn(region))
	}
	for len(plan) < Copies {
		plan = append(plan, spareIn(c.regionFor(row, plan, "")))
	}
	return plan
}

func (c *Checker) split(row *rangetable.Row) *fsm.Job {
	share, over := c.full(row)
	if !over || len(row.Drives) < Copies {
		return nil
	}
	return c.newJob(fsm.Split, row, c.upperHalf(row), fmt.Sprintf("split when a drive was %.0f%% full", 100*share))
}

// upperHalf puts each copy on a spare in its own region. A region that cannot be
// reached or is leaving is passed over, or a full range would wait for it.
func (c *Checker) upperHalf(row *rangetable.Row) []fsm.Target {
	var plan []fsm.Target
	for _, ref := range row.Drives {
		if _, lends := c.spares[ref.Region]; lends && c.view.Reachable(ref.Region) {
			plan = append(plan, spareIn(ref.Region))
		}
	}
	for len(plan) < len(row.Drives) {
		plan = append(plan, spareIn(c.regionFor(row, plan, "")))
	}
	return plan
}

func (c *Checker) handOverToRetire(row *rangetable.Row) *fsm.Job {
	if c.s.Standing(c.s.Region) != fsm.Retiring || len(row.Drives) < Copies {
		return nil
	}
	heirs := c.choose(row, keep(row.Drives), 1)
	for _, ref := range slices.Backward(row.Drives) {
		if c.s.Standing(ref.Region) == fsm.Active && c.view.Up(ref) {
			heirs = []string{ref.Region}
		}
	}
	if len(heirs) == 0 {
		return nil
	}
	return c.handOver(row, heirs[0], fmt.Sprintf("region %s was retired", c.s.Region))
}

// handOver gives the new owner a copy in place of the last backup, unless it has one.
func (c *Checker) handOver(row *rangetable.Row, to, reason string) *fsm.Job {
	plan := keep(row.Drives)
	switch {
	case row.Involves(to):
	case len(plan) < Copies:
		plan = append(plan, spareIn(to))
	default:
		plan[len(plan)-1] = spareIn(to)
	}
	job := c.newJob(fsm.Handover, row, plan, reason)
	job.NewOwner = to
	return job
}

func (c *Checker) upDrives(row *rangetable.Row) []rangetable.Drive {
	return slices.DeleteFunc(slices.Clone(row.Drives), func(ref rangetable.Drive) bool { return !c.view.Up(ref) })
}

func (c *Checker) catchUp(row *rangetable.Row) *fsm.Job {
	if job := c.settle(row); job != nil {
		return job
	}
	up := c.upDrives(row)
	if fsm.WantsTail(row) && len(up) == len(row.Drives) {
		return c.newJob(fsm.CatchUp, row, keep(up), "a chain's tail must have every write before it is read alone")
	}
	if i := slices.IndexFunc(up, func(ref rangetable.Drive) bool { return ref.Behind }); i >= 0 {
		return c.newJob(fsm.CatchUp, row, keep(up), fmt.Sprintf("drive %s was away", up[i].Name))
	}
	if notes := c.s.Notes(row.Span.Start); notes.Uneven && !notes.Quiet && len(up) == len(row.Drives) && len(up) > 1 {
		return c.newJob(fsm.CatchUp, row, keep(up), "a fence or a partition may have cut off some third copies")
	}
	return nil
}

func (c *Checker) scrub(row *rangetable.Row) *fsm.Job {
	last := time.Unix(c.s.Notes(row.Span.Start).Scrubbed, 0)
	if up := c.upDrives(row); c.now.Sub(last) >= c.settings.ScrubEvery && len(up) == len(row.Drives) {
		return c.newJob(fsm.Scrub, row, keep(up), "it was due")
	}
	return nil
}

// whole reports whether every copy is up and has missed nothing that is known of.
func (c *Checker) whole(row *rangetable.Row) bool {
	return !slices.ContainsFunc(row.Drives, func(ref rangetable.Drive) bool { return !c.view.Current(row, ref) })
}

func (c *Checker) purge(row *rangetable.Row) *fsm.Job {
	notes := c.s.Notes(row.Span.Start)
	if !notes.Littered || c.now.Sub(time.Unix(notes.Purged, 0)) < c.settings.PurgeAfter/2 || !c.whole(row) {
		return nil
	}
	return c.newJob(fsm.Purge, row, keep(row.Drives), "keys were deleted, swapped or set to expire")
}

func (c *Checker) reclaim(row *rangetable.Row) *fsm.Job {
	if c.s.Notes(row.Span.Start).Reclaimed >= row.Catalogue || len(c.upDrives(row)) < len(row.Drives) {
		return nil
	}
	return c.newJob(fsm.Reclaim, row, keep(row.Drives), "a table may have been dropped")
}

// Order is an operator's wish for one range: a split at a key, a scrub, or a
// handover to a region.
type Order struct {
	Kind fsm.Kind
	At   rangetable.Key
	To   string
}

// Order returns the job for an operator's order, or why there can be none.
func (c *Checker) Order(row *rangetable.Row, order Order) (*fsm.Job, error) {
	var job *fsm.Job
	_, known := c.s.FindRegion(order.To)
	switch {
	case !c.view.Majority(row.Drives):
		return nil, errors.New("too few of the range's drives are up")
	case order.Kind == fsm.Scrub:
		job = c.newJob(fsm.Scrub, row, keep(c.upDrives(row)), "an operator asked for it")
	case order.Kind == fsm.Split && order.At == row.Span.Start:
		return nil, errors.New("a range already starts at that key")
	case order.Kind == fsm.Split:
		job = c.newJob(fsm.Split, row, c.upperHalf(row), "split by an operator")
		job.SplitAt = order.At
	case order.To == c.s.Region:
		return nil, fmt.Errorf("region %s already owns the range", order.To)
	case !known || c.s.Standing(order.To) != fsm.Active || !c.view.Reachable(order.To):
		return nil, fmt.Errorf("no active region named %q answers", order.To)
	default:
		job = c.handOver(row, order.To, "handed over by an operator")
	}
	if !c.afford(job.Kind, row.Span, job.Plan) {
		if need := c.needs[len(c.needs)-1]; need.Durable {
			return nil, fmt.Errorf("%w: %v", fsm.ErrNoSpare, need)
		}
		return nil, fmt.Errorf("%w in region %s; add one with `kkv drive add`", fsm.ErrNoSpare, c.needs[len(c.needs)-1].Region)
	}
	return job, nil
}
