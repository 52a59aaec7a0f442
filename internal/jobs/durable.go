package jobs

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file keeps volatile drives to a minority of each range, so that every quorum
// has a durable copy. Borrowing enforces that, one drive at a time. The checker only
// looks ahead, to plan what can be borrowed and to say what cannot.

// volatileRoom returns how many more of a plan's drives may be volatile. A kept
// copy of which nothing is known counts as one.
func volatileRoom(view View, plan []fsm.Target) int {
	room := len(plan) / 2
	for _, t := range plan {
		report, known := view.Report(t.Drive)
		if t.Volatile || report.Volatile || (!known && !t.New()) {
			room--
		}
	}
	return max(room, 0)
}

// forced returns the places in a plan for which their region has only a volatile spare.
func (c *Checker) forced(plan []fsm.Target) (places []int) {
	taken := map[string]int{}
	for i, t := range plan {
		if region := t.Drive.Region; t.Drive.ID == 0 {
			if taken[region]++; taken[region] > c.durableSpares(region) && taken[region] <= c.spares[region] {
				places = append(places, i)
			}
		}
	}
	return places
}

// durableSpares is what the plans so far leave, since a region lends these first.
func (c *Checker) durableSpares(region string) int {
	return c.spares[region] - c.view[region].VolatileSpares
}

// affordDurable reports whether the plan can have enough durable drives, and notes
// the needs if not. To that end it may change the plan, and send a backup elsewhere.
func (c *Checker) affordDurable(kind fsm.Kind, span rangetable.Span, plan []fsm.Target) bool {
	if c.settings.VolatileMajority {
		return true
	}
	forced := c.forced(plan)
	excess := len(forced) - volatileRoom(c.view, plan)
	for _, i := range slices.Backward(forced) {
		if excess > 0 && c.divert(kind, span, plan, i) {
			excess--
		}
	}
	if excess > 0 && kind != fsm.Rebalance { // which is only a wish
		for _, i := range c.forced(plan)[:excess] {
			region := plan[i].Drive.Region
			c.needs = append(c.needs, Need{Span: span, Kind: kind, Region: region, Durable: true, Soon: c.view[region].Emptying > 0})
		}
	}
	return excess <= 0
}

// mayPlace lets a first range ask for drives that are not enrolled yet. Once that has
// ended with volatile ones, it waits until it has seen spares that will do.
func (c *Checker) mayPlace(job *fsm.Job) bool {
	if last, _ := c.failures(fsm.Place, job.Span); last != nil && last.Outcome != fsm.Cancelled {
		return c.afford(fsm.Place, job.Span, job.Plan) && !c.resting(fsm.Place, job.Span)
	}
	return c.affordDurable(fsm.Place, job.Span, job.Plan)
}

// divert moves a new copy to a region that has none and can lend a durable drive,
// unless the copy's place is the point of the job, or it is the owner's.
func (c *Checker) divert(kind fsm.Kind, span rangetable.Span, plan []fsm.Target, i int) bool {
	if from := plan[i].Drive.Region; kind == fsm.Handover || kind == fsm.Rebalance || (from == c.s.Region && copiesIn(plan, from) == 1) {
		return false
	}
	lenders := slices.DeleteFunc(c.lenders(), func(r int) bool {
		return c.durableSpares(c.s.Regions[r].Name) <= 0 || copiesIn(plan, c.s.Regions[r].Name) > 0
	})
	others := c.indexes(slices.Delete(slices.Clone(plan), i, i+1))
	chosen := c.atlas().Choose(c.settings.Placement, others, lenders, 1, c.demand(&rangetable.Row{Span: span}))
	if len(chosen) > 0 {
		plan[i] = spareIn(c.s.Regions[chosen[0]].Name)
	}
	return len(chosen) > 0
}

// VolatileMajority reports whether most of the row's copies are known to be volatile.
func (v View) VolatileMajority(row *rangetable.Row) bool {
	return majority(row.Drives, func(ref rangetable.Drive) bool {
		report, _ := v.Report(ref)
		return report.Volatile
	})
}

// harden replaces a volatile copy of a range that has too many: a drive has stopped
// being durable, or the operator has stopped allowing it.
func (c *Checker) harden(row *rangetable.Row) *fsm.Job {
	if c.settings.VolatileMajority || !c.view.VolatileMajority(row) {
		return nil
	}
	before := len(c.needs)
	for _, ref := range row.Drives {
		if report, _ := c.view.Report(ref); !report.Volatile {
			continue
		}
		job := c.replace(fsm.Drained, row, func(_ *rangetable.Row, other rangetable.Drive) string {
			if other.ID != ref.ID {
				return ""
			}
			return fmt.Sprintf("most copies were volatile, as was drive %s", ref.Name)
		})
		if c.afford(job.Kind, row.Span, job.Plan) {
			c.needs = c.needs[:before]
			return job
		}
	}
	c.needs = c.needs[:before+1] // any one of them would do
	c.needs[before].Durable = true
	return nil
}
