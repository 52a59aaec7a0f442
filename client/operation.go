package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// A step that failed is repeated after a pause that doubles between these bounds.
	minBackoff, maxBackoff = 2 * time.Millisecond, 250 * time.Millisecond
	// refreshPatience is how long a retry waits for a lookup, which goes on without it.
	refreshPatience = 100 * time.Millisecond
	// After stubbornAttempts a failure is taken to be more than a fence in progress.
	stubbornAttempts = 4
	// maxSpaceWait bounds how long a write waits for a split to make room.
	maxSpaceWait    = 10 * time.Minute
	pressureTimeout = time.Second
)

// operation is the replica.Router of one call. It decides when to give up, so a
// call that goes well needs no timer.
type operation struct {
	c *Client
	// table is nil for the catalogue's own reads and writes.
	table *tableEntry
	// deadline is zero if the context has one.
	started, deadline time.Time
	row               *rangetable.Row // the last that was used
	rules             replica.Rules   // for that row
}

func (c *Client) begin(ctx context.Context, table *tableEntry) (*operation, replica.Store) {
	op := &operation{c: c, table: table, started: time.Now()}
	if _, ok := ctx.Deadline(); !ok {
		op.deadline = op.started.Add(c.timeout)
	}
	store := replica.Store{Env: c.fleet, Router: op, Table: catalogueTable, Leases: &c.leases}
	if table != nil {
		store.Table = table.ID
	}
	if c.credential != nil && !c.credential.MayUse(uint32(store.Table), true) {
		store.Delegate = c.raiseFor
	}
	return op, store
}

// over returns why the operation must end, if it must.
func (op *operation) over(ctx context.Context) error {
	switch {
	case op.c.closed.Load():
		return ErrClosed
	case !op.deadline.IsZero() && time.Until(op.deadline) < 0:
		return fmt.Errorf("gave up after %v", time.Since(op.started).Round(time.Millisecond))
	}
	return ctx.Err()
}

// Route implements replica.Router.
func (op *operation) Route(ctx context.Context, p rangetable.Position) (*rangetable.Row, error) {
	var failure error
	for attempt := 0; ; attempt++ {
		if err := op.over(ctx); err != nil {
			return nil, because(err, failure)
		}
		if op.row = op.c.routes.cached(p); op.row != nil {
			return op.row, op.checkTable(ctx)
		}
		if err := op.lookUp(ctx, p); rpc.CodeOf(err) == rpc.CodeDenied {
			return nil, err
		} else if err != nil && ctx.Err() == nil {
			failure = err
			pause(ctx, attempt)
		}
	}
}

func (op *operation) lookUp(ctx context.Context, p rangetable.Position) error {
	if !op.deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, op.deadline)
		defer cancel()
	}
	err := op.c.routes.refresh(ctx, p, nil, false)
	if err == nil || (op.c.credential != nil && rpc.CodeOf(err) == rpc.CodeDenied) {
		return err
	}
	// As text, since the caller's own context has not ended.
	return errors.New(err.Error())
}

func because(err, cause error) error {
	if cause == nil {
		return err
	}
	return fmt.Errorf("%w: %w", err, cause)
}

// checkTable finds the table's rules, in a catalogue that is no older than the row.
func (op *operation) checkTable(ctx context.Context) (err error) {
	if op.table == nil {
		return nil
	}
	known := op.c.tables.Load()
	if known.Generation < op.row.Catalogue {
		// Left as it came, the default table need not depend on the catalogue's range.
		if op.table.Name == DefaultTable && !op.row.Needs.Has(rangetable.NeedCatalogue) {
			op.rules = replica.Rules{}
			return nil
		}
		if known, _, err = op.c.readCatalogue(ctx); err != nil {
			return err
		}
	}
	now := known.usable(op.table.Name)
	if now == nil || now.ID != op.table.ID {
		return noTable(op.table.Name)
	}
	op.rules = now.Rules
	return nil
}

// Rules implements replica.Router.
func (op *operation) Rules() replica.Rules { return op.rules }

// Outdated implements replica.Router.
func (op *operation) Outdated(p rangetable.Position, row *rangetable.Row) {
	if cached := op.c.routes.cached(p); cached != nil && cached.Epoch == row.Epoch && !op.c.closed.Load() {
		op.c.routes.start(context.Background(), p, row, false)
	}
}

// Recover implements replica.Router.
func (op *operation) Recover(ctx context.Context, p rangetable.Position, failure *replica.QuorumError, attempt int) error {
	if err := op.c.revoked(ctx, failure); err != nil {
		return err
	}
	changed := func() bool {
		row := op.c.routes.cached(p)
		return row == nil || row.Epoch != failure.Row.Epoch
	}
	if !changed() {
		_, earlier := failure.Fenced()
		wait, cancel := context.WithTimeout(ctx, refreshPatience)
		// Finding nothing newer is usual: the drives may simply be down.
		_ = op.c.routes.refresh(wait, p, failure.Row, earlier && attempt >= stubbornAttempts)
		cancel()
	}
	cause := error(failure)
	if !changed() {
		later, earlier := failure.Fenced()
		switch steady := !later && !earlier; {
		case failure.Has(replica.ErrNoSpace):
			waiting, why := op.awaitsSpace(ctx, p, failure.Row)
			if cause = fmt.Errorf("%w: %s: %w", ErrNoSpace, why, failure); !waiting && steady && attempt >= stubbornAttempts {
				return cause
			}
		case failure.Has(replica.ErrCorrupt) && steady && attempt >= stubbornAttempts:
			return fmt.Errorf("%w: %w", ErrCorrupt, failure)
		}
		pause(ctx, attempt)
	}
	if err := op.over(ctx); err != nil {
		return because(err, cause)
	}
	return nil
}

// awaitsSpace asks the range's owner whether room is being made, and if so
// extends the operation's time.
func (op *operation) awaitsSpace(ctx context.Context, p rangetable.Position, row *rangetable.Row) (waiting bool, why string) {
	ctx, cancel := context.WithTimeout(ctx, pressureTimeout)
	defer cancel()
	answer, err := api.Ask(ctx, op.c.caller, row.Owner, api.Pressure, api.KeyArgs{Key: p.Key})
	if err != nil {
		return !errors.Is(err, context.Canceled), "the range's owner did not say whether it is making room"
	}
	if answer.Relief && !op.deadline.IsZero() && time.Since(op.started) < maxSpaceWait {
		op.deadline = time.Now().Add(op.c.timeout)
	}
	return answer.Relief, answer.Why
}

// pause backs off. The caller notices by itself if ctx has ended.
func pause(ctx context.Context, attempt int) {
	limit := min(minBackoff<<min(attempt, 16), maxBackoff)
	_ = sleep(ctx, limit/2+rand.N(limit/2))
}
