package simulation

import (
	"context"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	minBackoff, maxBackoff = 4 * ms, 100 * ms
	// After stubbornAttempts a failure is taken to be more than a fence in progress.
	stubbornAttempts = 4
	// maxStall is long enough to sleep through a move or a purge.
	maxStall = 600 * ms
)

// router is a replica.Router, as package client has it, in a process that may
// stall between any two steps and may fall back to any row that ever was.
type router struct {
	*process
	cache  rangetable.Table
	leases replica.Leases
	// generation is that of its catalogue, and table the one that it is using.
	generation uint64
	table      replica.TableID
	// weak means that it has followed weak rules since this was last cleared.
	weak bool
}

func (r *router) Route(ctx context.Context, p rangetable.Position) (*rangetable.Row, error) {
	w := r.w
	r.stall(ctx, w.plan.stalls)
	if w.faulty(w.plan.staleRows / 4) {
		r.cache.Put(w.issuedRows[max(0, len(w.issuedRows)-1-w.rng.IntN(8))])
		w.count("older rows taken")
	}
	for attempt := 0; ctx.Err() == nil; attempt++ {
		if row := r.cache.Lookup(p); row != nil {
			if row.Catalogue > r.generation || (r.generation < w.catalogue.latest() && w.chance(0.05)) {
				r.generation = w.catalogue.latest()
			}
			return row, nil
		}
		if r.refresh(ctx, p, 0, false); r.cache.Lookup(p) == nil {
			r.backOff(ctx, attempt)
		}
	}
	return nil, ctx.Err()
}

func (r *router) Rules() replica.Rules {
	if r.table != firstTable {
		return replica.Rules{}
	}
	rules := r.w.catalogue[r.generation]
	r.weak = r.weak || rules.Mode.Weak()
	return rules
}

func (r *router) Outdated(p rangetable.Position, row *rangetable.Row) {
	r.w.spawn(r.process, func() { r.refresh(forever, p, row.Epoch, false) })
}

func (r *router) Recover(ctx context.Context, p rangetable.Position, failure *replica.QuorumError, attempt int) error {
	changed := func() bool {
		row := r.cache.Lookup(p)
		return row == nil || row.Epoch != failure.Row.Epoch
	}
	r.stall(ctx, r.w.plan.stallsOnFailure)
	later, earlier := failure.Fenced()
	if !changed() {
		r.refresh(ctx, p, failure.Row.Epoch, earlier && attempt >= stubbornAttempts)
	}
	if !changed() {
		if failure.Has(replica.ErrNoSpace) && !later && !earlier && attempt >= stubbornAttempts {
			return failure
		}
		r.backOff(ctx, attempt)
	}
	return ctx.Err()
}

func (r *router) stall(ctx context.Context, probability float64) {
	if r.w.faulty(probability) {
		r.w.sleep(ctx, r.w.between(0, oneOf(r.w, maxStall/3, maxStall)))
	}
}

func (r *router) backOff(ctx context.Context, attempt int) {
	limit := min(minBackoff<<min(attempt, 8), maxBackoff)
	r.w.sleep(ctx, r.w.between(limit/2, limit))
}

// refresh asks the regions that it can reach, its own first, for a row newer than
// stale. If there is none and orOlder is set, it settles for an older one.
func (r *router) refresh(ctx context.Context, p rangetable.Position, stale rangetable.Epoch, orOlder bool) {
	w := r.w
	w.sleep(ctx, 2*r.transit(w.rng.IntN(len(w.regions))))
	var older *rangetable.Row
	for _, region := range slices.Concat(w.regions[r.site:], w.regions[:r.site]) {
		if region.off || w.cut[r.site][region.site] > w.now || w.regions[r.site].state.Standing(region.name) == fsm.Evicted {
			continue
		}
		switch row := region.lagging().Table.Lookup(p); {
		case row == nil:
		case row.Epoch > stale:
			r.cache.Put(row)
			return
		case row.Epoch < stale && (older == nil || row.Epoch > older.Epoch):
			older = row
		}
	}
	if older != nil && orOlder {
		r.cache.Put(older)
	}
}
