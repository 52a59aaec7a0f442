package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// maxSettleWait bounds how long a switch of modes waits for catch-ups that owners say are due.
	maxSettleWait = time.Hour
	// The pause between two rounds of asking doubles once in so many rounds, since most
	// fences end within a few.
	roundsPerDoubling = 8
)

// fenceAll returns once the whole routing space is fenced at the generation and, with
// settled, caught up since. Without a deadline in ctx, it gives up when some range's
// owner has been silent for the client's timeout.
func (c *Client) fenceAll(ctx context.Context, generation uint64, settled bool) error {
	open, began := []rangetable.Span{{}}, time.Now()
	_, bounded := ctx.Deadline()
	for attempt, heard := 0, began; ; attempt++ {
		result, err := c.askOwners(ctx, api.CatalogueArgs{Generation: generation, Settled: settled})
		if open = rangetable.Subtract(open, result.Fenced); len(open) == 0 {
			return nil
		}
		if pause(ctx, stubbornAttempts+attempt/roundsPerDoubling); attempt == stubbornAttempts {
			c.atlas.refresh(ctx) // a new region may own the rest
		}
		why := fmt.Errorf("range %v is not caught up yet; see `kkv jobs` and `kkv drive list`", open[0])
		if unheard := rangetable.Subtract(open, result.Settling); len(unheard) > 0 {
			why = fmt.Errorf("range %v is not fenced yet", unheard[0])
		} else if time.Since(began) < maxSettleWait {
			heard = time.Now()
		}
		if ctx.Err() != nil || c.closed.Load() || (!bounded && time.Since(heard) > c.timeout) {
			return because(why, err)
		}
	}
}

// askOwners asks all regions at once, and joins their answers.
func (c *Client) askOwners(ctx context.Context, args api.CatalogueArgs) (all api.CatalogueResult, failures error) {
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, region := range c.atlas.nearestFirst() {
		asking.Go(func() {
			ask, cancel := context.WithTimeout(ctx, lookupTimeout)
			defer cancel()
			result, err := api.Ask(ask, c.caller, region, api.FenceCatalogue, args)
			mu.Lock()
			defer mu.Unlock()
			all.Fenced, all.Settling = append(all.Fenced, result.Fenced...), append(all.Settling, result.Settling...)
			failures = errors.Join(failures, err)
		})
	}
	asking.Wait()
	return all, failures
}
