package jobs

import (
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file puts the placement policy's questions in its terms: regions by index.

func (c *Checker) index(region string) int {
	return slices.IndexFunc(c.s.Regions, func(r fsm.Region) bool { return r.Name == region })
}

func (c *Checker) atlas() placement.Map {
	if c.distances == nil {
		c.distances = make(placement.Map, len(c.s.Regions))
		for i, from := range c.s.Regions {
			for _, to := range c.s.Regions {
				c.distances[i] = append(c.distances[i], distance(c.s, from.Name, to.Name))
			}
		}
	}
	return c.distances
}

func (c *Checker) demand(row *rangetable.Row) []placement.Demand {
	var demand []placement.Demand
	for _, d := range c.s.Demand(row.Span.Start) {
		demand = append(demand, placement.Demand{Region: c.index(d.Region), Nearest: float64(d.Nearest), Quorum: float64(d.Strong + d.Writes)})
	}
	return demand
}

func (c *Checker) indexes(plan []fsm.Target) []int {
	regions := make([]int, len(plan))
	for i, t := range plan {
		regions[i] = c.index(t.Drive.Region)
	}
	return regions
}

// lenders returns the active regions that answer and have a spare.
func (c *Checker) lenders() (regions []int) {
	for i, r := range c.s.Regions {
		if r.Standing == fsm.Active && c.spares[r.Name] > 0 {
			regions = append(regions, i)
		}
	}
	return regions
}

// choose returns up to n lenders that have none of the plan's copies.
func (c *Checker) choose(row *rangetable.Row, plan []fsm.Target, n int) (names []string) {
	for _, i := range c.atlas().Choose(c.settings.Placement, c.indexes(plan), c.lenders(), n, c.demand(row)) {
		names = append(names, c.s.Regions[i].Name)
	}
	return names
}

func copiesIn(plan []fsm.Target, region string) (n int) {
	for _, t := range plan {
		if t.Drive.Region == region {
			n++
		}
	}
	return n
}

// regionFor returns where one more copy belongs, beside the others. The owner
// always has one; then it stays where it was; then it goes where the policy says.
// Two copies share a region only if no other answers. If the right region has no
// spare, it is returned all the same, so that the operator is told to add one.
func (c *Checker) regionFor(row *rangetable.Row, others []fsm.Target, was string) string {
	active := func(name string) bool { return name != "" && c.s.Standing(name) == fsm.Active }
	switch chosen := c.choose(row, others, 1); {
	case copiesIn(others, c.s.Region) == 0:
		return c.s.Region
	case active(was) && c.spares[was] > 0 && copiesIn(others, was) == 0:
		return was
	case len(chosen) > 0:
		return chosen[0]
	case active(was):
		return was
	}
	best := c.s.Region
	for _, r := range c.s.Regions {
		fewer := copiesIn(others, r.Name) - copiesIn(others, best)
		if r.Standing == fsm.Active && c.view.Reachable(r.Name) && (fewer < 0 || (fewer == 0 && c.spares[r.Name] > c.spares[best])) {
			best = r.Name
		}
	}
	return best
}

// rebalance spreads copies that share a region, or follows demand.
func (c *Checker) rebalance(row *rangetable.Row) *fsm.Job {
	if len(row.Drives) < Copies || !c.whole(row) {
		return nil
	}
	plan := keep(row.Drives)
	for i, ref := range slices.Backward(row.Drives) {
		if copiesIn(plan, ref.Region) > 1 {
			chosen := c.choose(row, plan, 1)
			if len(chosen) == 0 {
				return nil
			}
			plan[i] = spareIn(chosen[0])
			return c.newJob(fsm.Rebalance, row, plan, fmt.Sprintf("two copies were in region %s", ref.Region))
		}
	}
	// Counters need a half-life to tell a shift in demand from noise.
	notes := c.s.Notes(row.Span.Start)
	if len(notes.Counters) == 0 || len(c.s.Regions) <= Copies || c.now.Sub(time.Unix(notes.Moved, 0)) < c.settings.HalfLife {
		return nil
	}
	names := make([]string, len(c.s.Regions))
	for i, r := range c.s.Regions {
		names[i] = r.Name
	}
	backups, why, ok := c.atlas().Improve(c.settings.Placement, c.indexes(plan), c.lenders(), c.demand(row), c.view.Size(row), names)
	if !ok {
		return nil
	}
	for i, region := range backups {
		if names[region] != plan[i+1].Drive.Region {
			plan[i+1] = spareIn(names[region])
		}
	}
	return c.newJob(fsm.Rebalance, row, plan, why)
}
