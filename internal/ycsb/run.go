package ycsb

import (
	"context"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// stallLimit is how long a worker may wait for one operation.
const stallLimit = 2 * time.Minute

// Result is what one run measured.
type Result struct {
	Seconds float64 `json:"seconds"`
	Rate    float64 `json:"ops_per_s"`
	Latency
	// Stale counts nearest reads and scans that lacked a key, and were repeated as strong ones.
	Stale int                `json:"stale"`
	ByOp  map[string]Latency `json:"operations"`
}

// run is what the workers of one run share.
type run struct {
	*Dataset
	Options
	zipf    zipf
	began   time.Time
	workers []*worker

	started atomic.Int64  // operations, if they are counted
	next    atomic.Uint64 // the index of the next key to insert
	settled atomic.Uint64 // every index below it has been written; kept only for Latest
}

// Load inserts more keys.
func (d *Dataset) Load(ctx context.Context, keys, workers int) (Result, error) {
	return d.Run(ctx, Options{Workload: Workloads["load"], Workers: workers, Count: keys})
}

// Run measures a workload. Operations under way at its end are waited for, and count.
// It fails at the first error, and at the first answer that is wrong.
func (d *Dataset) Run(ctx context.Context, o Options) (Result, error) {
	if err := o.check(d.keys); err != nil {
		return Result{}, err
	}
	r := d.newRun(o)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r.began = time.Now()
	go r.watch(ctx, fail)
	var running sync.WaitGroup
	for _, w := range r.workers {
		running.Go(func() {
			// Clients derive contexts from this one. Sharing it would make them share its lock.
			own, cancel := context.WithCancel(ctx)
			defer cancel()
			if err := w.work(own); err != nil {
				fail(err)
			}
		})
	}
	running.Wait()
	elapsed := time.Since(r.began)
	if err := context.Cause(ctx); err != nil {
		return Result{}, err
	}
	d.keys = int(r.next.Load())
	return r.result(elapsed), nil
}

// Check reads back up to sample keys, evenly spread over their ages.
func (d *Dataset) Check(ctx context.Context, sample int) error {
	ctx, cancel := context.WithTimeout(ctx, stallLimit)
	defer cancel()
	w := d.newRun(Options{Workers: 1}).workers[0]
	sample = min(sample, d.keys)
	for i := range sample {
		if err := w.read(ctx, idOf(uint64(d.keys-1-i*d.keys/sample))); err != nil {
			return fmt.Errorf("read back %s: %w", w.keyBuffer[:], err)
		}
	}
	return nil
}

func (d *Dataset) newRun(o Options) *run {
	d.runs++
	r := &run{Dataset: d, Options: o, zipf: newZipf(scrambledItems)}
	if o.Distribution == Latest {
		r.zipf = newZipf(uint64(d.keys))
	}
	if o.Mix[Scan] > 0 {
		d.sortKeys()
	}
	r.next.Store(uint64(d.keys))
	r.settled.Store(uint64(d.keys))
	for i := range o.Workers {
		r.workers = append(r.workers, newWorker(r, uint64(i)))
	}
	return r
}

// watch ends a run in which a worker is stuck. That spares each operation a timer.
func (r *run) watch(ctx context.Context, fail context.CancelCauseFunc) {
	ticker := time.NewTicker(stallLimit / 10)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, w := range r.workers {
			if time.Since(r.began)-time.Duration(w.busySince.Load()) > stallLimit {
				fail(fmt.Errorf("an operation got no answer within %v", stallLimit))
			}
		}
	}
}

// settle raises r.settled to the lowest index that a worker may still be inserting.
func (r *run) settle() {
	low := r.next.Load()
	for _, w := range r.workers {
		low = min(low, w.inserting.Load())
	}
	// A worker that loses this race leaves the mark lower than it might be, which is safe.
	if old := r.settled.Load(); low > old {
		r.settled.CompareAndSwap(old, low)
	}
}

func (r *run) result(elapsed time.Duration) Result {
	result := Result{Seconds: elapsed.Seconds(), ByOp: map[string]Latency{}}
	var all histogram
	for op := range opKinds {
		var sum histogram
		for _, w := range r.workers {
			sum.merge(&w.took[op])
		}
		if sum.count > 0 {
			result.ByOp[op.String()] = sum.summary()
			all.merge(&sum)
		}
	}
	for _, w := range r.workers {
		result.Stale += w.stale
	}
	result.Latency = all.summary()
	result.Rate = math.Round(float64(all.count)/elapsed.Seconds()*10) / 10
	return result
}
