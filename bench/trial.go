package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// readBack is how many keys are read after a workload that only writes.
const readBack = 200

// trial is one round on one system.
type trial struct {
	*settings
	system  system
	round   int
	outcome *outcome
}

// indexer is a store that can scan only once it has been given an index of the keys.
type indexer interface {
	index(ctx context.Context, data *ycsb.Dataset) error
}

func (t trial) run(ctx context.Context, c cluster) error {
	var current dataset
	var store ycsb.Store
	var data *ycsb.Dataset
	for _, w := range t.outcome.workloads {
		var err error
		if w.data != current {
			current = w.data
			store, data, err = t.open(ctx, c, w)
		}
		if i, needed := store.(indexer); err == nil && needed && w.ycsb.Mix[ycsb.Scan] > 0 {
			err = i.index(ctx, data)
		}
		if err == nil {
			err = t.measure(ctx, c, w, data)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
	}
	return nil
}

func (t trial) keyCount() int { return t.scaleKeys(cmp.Or(t.system.keyFactor, 1)) }

// open makes the dataset of w, and loads it unless that is what w measures.
func (t trial) open(ctx context.Context, c cluster, w workload) (ycsb.Store, *ycsb.Dataset, error) {
	store, err := c.store(ctx, w.data.prefix)
	if err != nil {
		return nil, nil, err
	}
	data, err := ycsb.NewDataset(store, w.data.prefix, w.data.valueSize, uint64(t.round+1))
	if err == nil && !w.isLoad() && !w.data.empty {
		_, err = data.Load(ctx, t.keyCount(), t.loaders())
	}
	return store, data, err
}

func (t trial) measure(ctx context.Context, c cluster, w workload, data *ycsb.Dataset) error {
	workers := min(t.workers*max(t.system.workerFactor, 1), ycsb.MaxWorkers)
	o := ycsb.Options{Workload: w.ycsb, Workers: cmp.Or(w.workers, workers), Nearest: w.nearest || t.system.stale}
	runtime.GC() // of what the last client left
	if w.isLoad() {
		o.Workload, o.Count = ycsb.Workloads["load"], t.keyCount()
	} else {
		if o.Duration = t.warmUp; o.Duration > 0 {
			if _, err := data.Run(ctx, o); err != nil {
				return err
			}
		}
		o.Duration = t.duration
	}
	got, err := t.observe(ctx, c, w, func() (ycsb.Result, error) { return data.Run(ctx, o) })
	if err != nil {
		return err
	}
	t.outcome.add(cell{w.name, t.system.name}, got)
	fmt.Fprintf(t.progress, "round %d  %-17s %-13s %8.0f/s  p99 %7.2f ms\n", t.round+1, t.system.name, w.name, got.Rate, got.P99)
	if o.Mix[ycsb.Read]+o.Mix[ycsb.Scan] == 0 {
		return data.Check(ctx, readBack)
	}
	return nil
}

// observe runs a measurement, and notes what the processes spend on it.
func (t trial) observe(ctx context.Context, c cluster, w workload, measure func() (ycsb.Result, error)) (got sample, err error) {
	if t.profile && t.round == 0 {
		stop, failed := startProfiles(ctx, t.settings, t.system.name+"-"+w.name, c.processes())
		if failed != nil {
			return got, failed
		}
		defer func() { err = errors.Join(err, stop()) }()
	}
	got.cpu, err = spent(c.processes(), func() (err error) {
		got.Result, err = measure()
		return err
	})
	return got, err
}
