package leader

import (
	"context"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/status"
)

// This file carries out operators' commands about regions.

// Retire has this region hand over its ranges and give up its copies.
func (l *Leader) Retire(ctx context.Context, args api.RegionRetireArgs) (api.Plan, error) {
	s := l.State()
	view, spares, others := status.Take(ctx, l.cfg.Caller, s.Regions).View(), 0, 0
	for _, region := range s.Regions {
		if region.Name != s.Region && region.Standing == fsm.Active && view.Reachable(region.Name) {
			spares, others = spares+view[region.Name].Spares+view[region.Name].Emptying, others+1
		}
	}
	held := len(slices.DeleteFunc(slices.Clone(s.Drives), func(d *fsm.Drive) bool { return d.Use != fsm.Holding }))
	if self, _ := s.FindRegion(s.Region); self.Standing == fsm.Active && (others == 0 || spares < held) {
		return api.Plan{}, fmt.Errorf("%w: region %s holds %d copies, and the other regions that answer have %d spare drives", fsm.ErrStale, s.Region, held, spares)
	}
	plan := api.Plan{Steps: []string{
		fmt.Sprintf("hand %d ranges to other regions", len(s.Owned())),
		fmt.Sprintf("move %d copies to spare drives in other regions, and empty their drives here", held),
	}}
	if others < jobs.Copies {
		plan.Steps = append(plan.Steps, fmt.Sprintf("leave %d regions, too few for every range to outlive the loss of one", others))
	}
	self, _ := s.FindRegion(s.Region)
	self.Standing = max(self.Standing, fsm.Retiring)
	_, err := l.carryOut(ctx, args.DryRun, fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{self}}})
	return plan, err
}

// Evict makes this region the heir of regions that are gone for good.
func (l *Leader) Evict(ctx context.Context, args api.RegionEvictArgs) (api.Plan, error) {
	s := l.State()
	if len(args.Lost) == 0 {
		return api.Plan{}, fmt.Errorf("%w: no region is named", fsm.ErrInvalid)
	}
	var plan api.Plan
	for _, name := range args.Lost {
		if s.Standing(name) != fsm.Evicted && name != s.Region && l.answering(ctx, name) {
			return plan, fmt.Errorf("%w: region %s still answers; use `kkv region retire`, or stop its servers first", fsm.ErrStale, name)
		}
		plan.Steps = append(plan.Steps, fmt.Sprintf("refuse region %s for good, and replace its copies", name))
	}
	rows, err := jobs.Evict(ctx, l, args.Lost, args.DryRun, l.canvasser(ctx))
	if err != nil && !args.DryRun && !slices.ContainsFunc(args.Lost, func(name string) bool { return l.State().HeirOf(name) != s.Region }) {
		return plan, rpc.Errorf(rpc.CodeOutcomeUnknown, "the eviction is recorded and goes on in the background, but has not finished: %v", err)
	}
	for _, row := range rows {
		plan.Steps = append(plan.Steps, fmt.Sprintf("hand %v to %s", row.Span, s.Region))
	}
	return plan, err
}

// answering reports whether any of a region's servers is up. It need not lead: the
// region may just be holding an election.
func (l *Leader) answering(ctx context.Context, region string) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err := api.Ask(ctx, l.cfg.Caller, region, api.Hello, api.Header{})
	return err == nil
}
