package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

const (
	// rateSlot is the span over which a rate is taken.
	rateSlot = 100 * time.Millisecond
	// Throughput is back once no slot has less than this share of the slower mode's.
	backShare     = 0.5
	switchTimeout = time.Minute
)

// tour visits each ordered pair of allModes once.
var tour = []int{0, 1, 2, 3, 0, 2, 1, 3, 2, 0, 3, 1, 0}

// switchResult is one change of mode under load. Times are from the start of the call.
type switchResult struct {
	From     client.Mode `json:"from"`
	To       client.Mode `json:"to"`
	Before   float64     `json:"ops_per_s_before"`
	After    float64     `json:"ops_per_s_after"`
	Lowest   float64     `json:"ops_per_s_lowest"`
	Returned float64     `json:"returned_ms"`
	Back     float64     `json:"back_ms"`
	Failed   int64       `json:"failed_calls"`
}

// slot is the rate in the rateSlot that ends at some time.
type slot struct {
	end  time.Time
	rate float64
}

// counted is a store that counts its calls, and repeats those that fail.
type counted struct {
	ycsb.Store
	done, failed atomic.Int64
}

// again reports whether a call must be repeated. A missing key is the generator's to judge.
func (c *counted) again(ctx context.Context, err error) bool {
	if err != nil && !errors.Is(err, ycsb.ErrMissing) && ctx.Err() == nil {
		c.failed.Add(1)
		return true
	}
	c.done.Add(1)
	return false
}

func (c *counted) Put(ctx context.Context, key, value []byte) error {
	for {
		if err := c.Store.Put(ctx, key, value); !c.again(ctx, err) {
			return err
		}
	}
}

func (c *counted) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	for {
		if value, err := c.Store.Get(ctx, key, nearest); !c.again(ctx, err) {
			return value, err
		}
	}
}

// watch takes rates until enough says so.
func (c *counted) watch(ctx context.Context, enough func(taken int) bool) (slots []slot) {
	for last, before := time.Now(), c.done.Load(); ctx.Err() == nil && !enough(len(slots)); {
		time.Sleep(rateSlot)
		now, done := time.Now(), c.done.Load()
		slots = append(slots, slot{now, float64(done-before) / now.Sub(last).Seconds()})
		last, before = now, done
	}
	return slots
}

func usualRate(slots []slot) float64 {
	var rates []float64
	for _, s := range slots {
		rates = append(rates, s.rate)
	}
	return median(rates)
}

// measureSwitches takes a table through every change of mode under workload a.
func measureSwitches(ctx context.Context, s *settings) error {
	var results []switchResult
	err := withCluster(ctx, s, kkvShape{}.start, func(c *kkvCluster) (err error) {
		results, err = switchUnderLoad(ctx, s, c)
		return err
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(s.report, "%d workers, 50%% writes, %d keys with values of 32 bytes. Times are in ms from the start of\n", s.workers, s.keys)
	fmt.Fprintf(s.report, "the call. Throughput is BACK after the last %v with under %g of the slower mode's rate.\n\n", rateSlot, backShare)
	table := show.NewTable(s.report, "FROM", "TO", "OPS/S BEFORE", "LOWEST", "AFTER", "RETURNED", "BACK", "FAILED CALLS")
	whole := func(figure float64) string { return fmt.Sprintf("%.0f", figure) }
	for _, r := range results {
		table.Row(string(r.From), string(r.To), whole(r.Before), whole(r.Lowest), whole(r.After), whole(r.Returned), whole(r.Back), fmt.Sprint(r.Failed))
	}
	table.Flush()
	return writeJSON(s, "switch", results)
}

func switchUnderLoad(ctx context.Context, s *settings, c *kkvCluster) ([]switchResult, error) {
	if _, err := c.store(ctx, tiny.prefix); err != nil {
		return nil, err
	}
	store := &counted{Store: usualReads{ycsb.Table{Table: c.client.Table(tiny.prefix)}}}
	data, err := ycsb.NewDataset(store, tiny.prefix, tiny.valueSize, 1)
	if err != nil {
		return nil, err
	}
	if _, err := data.Load(ctx, s.keys, s.loaders()); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, err := data.Run(ctx, ycsb.Options{Workload: ycsb.Workloads["a"], Workers: s.workers, Nearest: true, Duration: time.Hour})
		stop(err)
	}()
	results, err := switcher{c.client, store, max(int(s.duration/rateSlot), 2)}.run(ctx)
	stop(nil)
	<-ended
	return results, err
}

type switcher struct {
	client *client.Client
	store  *counted
	// rest is how many slots it stays in a mode. Their later half gives its rate.
	rest int
}

func (w switcher) run(ctx context.Context) (results []switchResult, err error) {
	rested := func(taken int) bool { return taken == w.rest }
	slots := w.store.watch(ctx, rested)
	for i := 1; i < len(tour) && ctx.Err() == nil; i++ {
		r := switchResult{From: allModes[tour[i-1]], To: allModes[tour[i]], Before: usualRate(slots[w.rest/2:])}
		began, failed := time.Now(), w.store.failed.Load()
		var during []slot
		if during, err = w.alter(ctx, &r); err != nil {
			return nil, errors.Join(fmt.Errorf("from %s to %s: %w", r.From, r.To, err), context.Cause(ctx))
		}
		if slots = w.store.watch(ctx, rested); ctx.Err() == nil {
			r.After, r.Failed = usualRate(slots[w.rest/2:]), w.store.failed.Load()-failed
			r.judge(began, slices.Concat(during, slots[:w.rest/2]))
			results = append(results, r)
		}
	}
	return results, context.Cause(ctx)
}

// alter returns the rates while the call lasts.
func (w switcher) alter(ctx context.Context, r *switchResult) ([]slot, error) {
	ctx, cancel := context.WithTimeout(ctx, switchTimeout)
	defer cancel()
	returned := make(chan error, 1)
	go func() {
		began := time.Now()
		_, err := w.client.AlterTable(ctx, tiny.prefix, client.TableChange{Mode: &r.To})
		r.Returned = milliseconds(time.Since(began))
		returned <- err
	}()
	slots := w.store.watch(ctx, func(int) bool { return len(returned) > 0 })
	return slots, <-returned
}

func (r *switchResult) judge(began time.Time, slots []slot) {
	r.Lowest = slots[0].rate
	for _, s := range slots {
		if r.Lowest = min(r.Lowest, s.rate); s.rate < backShare*min(r.Before, r.After) {
			r.Back = milliseconds(s.end.Sub(began))
		}
	}
}
