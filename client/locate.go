package client

import (
	"context"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Location is where a key is stored.
type Location struct {
	// RoutingKey is the key itself, or in a hashed table its hash and then the key.
	RoutingKey rangetable.Key
	Row        *rangetable.Row
	// Current is false if the owner did not answer, and Row is another region's copy.
	Current bool
	// Why is the reason for the range's last move, and Demand its recent use by
	// region. Only the owner knows them.
	Why    string
	Demand []Demand
}

// Demand counts one region's accesses to a range. The counts decay.
type Demand struct {
	Region                  string
	Nearest, Strong, Writes uint64
}

// Locate asks the servers, not the cache, which drives hold a key.
func (t *Table) Locate(ctx context.Context, key []byte) (Location, error) {
	ctx, cancel := t.c.bound(ctx)
	defer cancel()
	var at Location
	err := t.run(ctx, key, false, func(op *operation, _ replica.Store, routing rangetable.Key) error {
		p := rangetable.Position{Key: routing}
		known, err := op.Route(ctx, p)
		if err != nil {
			return err
		}
		found, err := t.c.locate(ctx, p, known)
		at = Location{RoutingKey: routing, Current: found.Notes != nil}
		if err != nil {
			return err
		}
		if at.Row = found.Row.Clone(); at.Current {
			at.Why = found.Notes.Why
			for _, d := range found.Notes.Demand {
				at.Demand = append(at.Demand, Demand(d))
			}
		}
		return nil
	})
	return at, err
}

// locate prefers the owner's word, and then any region's. The owner that the cache
// names may have handed the range on, even to one that has yet to hear of it.
func (c *Client) locate(ctx context.Context, p rangetable.Position, known *rangetable.Row) (api.LookupResult, error) {
	deadline, _ := ctx.Deadline()
	patient, cancel := context.WithTimeout(ctx, min(helloTimeout, time.Until(deadline)/2))
	defer cancel()
	for attempt := range stubbornAttempts {
		found, err := c.routes.search(patient, holders(known, known.Owner), api.LookupArgs{Position: p, Current: true},
			func(found api.LookupResult) bool { return found.Kind == api.Original })
		if err == nil {
			return found, nil
		}
		pause(patient, stubbornAttempts+attempt)
	}
	return c.routes.search(ctx, c.atlas.nearestFirst(), api.LookupArgs{Position: p, NewerThan: known.Epoch},
		func(api.LookupResult) bool { return true })
}
