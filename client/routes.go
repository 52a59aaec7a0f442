package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// lookupTimeout bounds the search for a row, and regionStagger is how long one
	// region may take before the next is asked as well.
	lookupTimeout = 3 * time.Second
	regionStagger = 200 * time.Millisecond
)

var errNoRow = errors.New("no region has placed this range yet")

// routes caches rows. A cached row is only a guess, and may even be replaced by
// an older one: the drives' fence is what keeps a wrong row from doing harm.
type routes struct {
	caller *api.Caller
	atlas  *atlas

	table   atomic.Pointer[rangetable.Table] // replaced, never changed
	writing sync.Mutex
	flights singleflight.Group
}

func (r *routes) cached(p rangetable.Position) *rangetable.Row {
	if table := r.table.Load(); table != nil {
		return table.Lookup(p)
	}
	return nil
}

// store caches the rows that are news. With force it takes the first regardless.
func (r *routes) store(rows []*rangetable.Row, force bool) {
	r.writing.Lock()
	defer r.writing.Unlock()
	var table rangetable.Table
	if old := r.table.Load(); old != nil {
		table = old.Clone()
	}
	for i, row := range rows {
		if row != nil && !row.Span.Empty() && ((force && i == 0) || table.Supersedes(row)) {
			table.Put(row)
		}
	}
	r.table.Store(&table)
}

// refresh looks for a row newer than stale, which is nil on a miss. If there is
// none and orOlder is set, it settles for an older one: the drives may never have
// heard of a row whose owner died while issuing it. Callers share one search.
func (r *routes) refresh(ctx context.Context, p rangetable.Position, stale *rangetable.Row, orOlder bool) error {
	select {
	case result := <-r.start(ctx, p, stale, orOlder):
		return result.Err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// start begins a refresh, which goes on whether or not anyone waits for it.
func (r *routes) start(ctx context.Context, p rangetable.Position, stale *rangetable.Row, orOlder bool) <-chan singleflight.Result {
	flight := fmt.Sprint(p)
	if stale != nil {
		flight = stale.Epoch.String()
	}
	return r.flights.DoChan(flight, func() (any, error) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lookupTimeout)
		defer cancel()
		args, regions := api.LookupArgs{Position: p}, r.atlas.nearestFirst()
		if stale != nil {
			args.NewerThan, regions = stale.Epoch, holders(stale, r.atlas.home)
		}
		found, err := r.search(ctx, regions, args, func(found api.LookupResult) bool { return found.Row.Epoch > args.NewerThan })
		if found.Row != nil {
			r.store(append([]*rangetable.Row{found.Row}, found.Nearby...), err == nil || orOlder)
		}
		return nil, err
	})
}

// holders names the regions that keep a row, and home if it is not one of them.
func holders(row *rangetable.Row, home string) []string {
	regions := []string{row.Owner}
	if row.Involves(home) {
		regions = []string{home, row.Owner}
	}
	for _, d := range row.All() {
		regions = append(regions, d.Region)
	}
	return append(regions, home)
}

// search asks regions in turn, following referrals, until accept takes a row. If
// it fails, the result is the highest row below args.NewerThan that it met.
func (r *routes) search(ctx context.Context, regions []string, args api.LookupArgs, accept func(api.LookupResult) bool) (api.LookupResult, error) {
	type answer struct {
		api.LookupResult
		err error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, asked := make(chan answer), map[string]bool{}
	older, failure := api.LookupResult{}, errNoRow
	for waiting := 0; ; {
		if regions = slices.DeleteFunc(regions, func(name string) bool { return asked[name] }); len(regions) > 0 {
			region := regions[0]
			asked[region], waiting = true, waiting+1
			go func() {
				found, err := api.Ask(ctx, r.caller, region, api.Lookup, args)
				select {
				case answers <- answer{found, err}:
				case <-ctx.Done():
				}
			}()
		}
		if waiting == 0 {
			return older, failure
		}
		select {
		case a := <-answers:
			waiting--
			switch {
			case a.err != nil:
				failure = a.err
			case a.Row != nil && !args.In(a.Row.Span):
				failure = fmt.Errorf("a server answered with the wrong range, %v", a.Row.Span)
			case a.Row != nil && accept(a.LookupResult):
				return a.LookupResult, nil
			case a.Row != nil:
				regions = slices.Insert(regions, 0, a.Row.Owner)
				if a.Row.Epoch < args.NewerThan && (older.Row == nil || a.Row.Epoch > older.Row.Epoch) {
					older = a.LookupResult
				}
			case a.Owner != nil:
				r.caller.Learn(*a.Owner)
				regions = slices.Insert(regions, 0, a.Owner.Name)
			}
		case <-time.After(regionStagger):
		case <-ctx.Done():
			return older, fmt.Errorf("looking up the range: %w", ctx.Err())
		}
	}
}
