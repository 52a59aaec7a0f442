package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

const (
	// A batch has at most maxAtOnce operations under way, and fewer if its values
	// would then pass maxBytesAtOnce.
	maxAtOnce      = 256
	maxBytesAtOnce = 32 << 20
)

// Result is the outcome for one key of a batch.
type Result struct {
	Item
	Err error
}

// MultiGet reads keys side by side, each as by Get, so it is no snapshot. It returns a
// result for each, by position, and the first of their errors other than ErrNotFound.
func (t *Table) MultiGet(ctx context.Context, keys [][]byte, options ...ReadOption) ([]Result, error) {
	return sideBySide(len(keys), maxAtOnce, func(i int) (r Result) {
		r.Item, r.Err = t.Get(ctx, keys[i], options...)
		r.Key = keys[i]
		return r
	})
}

// MultiPut stores the items' keys and values side by side, each as by Put with the same
// options. It is not atomic: some may fail while others are applied. It returns each
// one's key and new version, by position, and the first of their errors. If a key
// occurs twice, nothing is written and there are no results.
func (t *Table) MultiPut(ctx context.Context, items []Item, options ...WriteOption) ([]Result, error) {
	seen, largest := make(map[string]bool, len(items)), 1
	for _, item := range items {
		if seen[string(item.Key)] {
			return nil, fmt.Errorf("%w: the key %.100q occurs twice", ErrInvalid, item.Key)
		}
		seen[string(item.Key)], largest = true, max(largest, min(len(item.Value), MaxValueSize))
	}
	return sideBySide(len(items), min(maxAtOnce, maxBytesAtOnce/largest), func(i int) (r Result) {
		r.Key = items[i].Key
		r.Version, r.Err = t.Put(ctx, r.Key, items[i].Value, options...)
		return r
	})
}

func sideBySide(n, atOnce int, do func(i int) Result) ([]Result, error) {
	results := make([]Result, n)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(n, atOnce) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
				results[i] = do(i)
			}
		})
	}
	workers.Wait()
	for _, r := range results {
		if r.Err != nil && !errors.Is(r.Err, ErrNotFound) {
			return results, r.Err
		}
	}
	return results, nil
}
