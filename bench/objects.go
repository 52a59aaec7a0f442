package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

const (
	objectWorkers            = 16
	smallObject, largeObject = 4 << 10, 64 << 20
)

// objectRow is a measurement of objects. A get reads what the put before it wrote.
type objectRow struct {
	name    string
	s3, get bool
	size    int
	// must is the share of the row base that it has to reach, if any: in bytes for large
	// objects, and in operations for small ones.
	base string
	must float64
}

// objectBases are the workloads on keys that the rows are held against.
var objectBases = []string{"load", "c", "put-1mib"}

var objectRows = []objectRow{
	{name: "lib-put-4kib", size: smallObject, base: "load"},
	{name: "lib-get-4kib", size: smallObject, get: true, base: "c"},
	{name: "s3-put-4kib", size: smallObject, s3: true, base: "load", must: 0.15},
	{name: "s3-get-4kib", size: smallObject, s3: true, get: true, base: "c", must: 0.1},
	{name: "lib-put-64mib", size: largeObject, base: "put-1mib", must: 0.8},
	{name: "lib-get-64mib", size: largeObject, get: true, base: "put-1mib", must: 0.8},
	{name: "s3-put-64mib", size: largeObject, s3: true, base: "lib-put-64mib", must: 0.7},
	{name: "s3-get-64mib", size: largeObject, s3: true, get: true, base: "lib-get-64mib", must: 0.7},
}

// bytes is the size of the row's objects in this run.
func (r objectRow) bytes(s *settings) int { return min(r.size, s.scale(largeObject, 2<<20)) }

// measureObjects runs the bases and then the rows on one cluster in each round.
func measureObjects(ctx context.Context, s *settings) error {
	bases := &outcome{systems: []system{kkvSystem}, samples: map[cell][]sample{}}
	for _, w := range workloads {
		if slices.Contains(objectBases, w.name) {
			bases.workloads = append(bases.workloads, w)
		}
	}
	for round := range s.repeats {
		t := trial{settings: s, system: kkvSystem, round: round, outcome: bases}
		if err := withCluster(ctx, s, startObjectCluster, func(c *objectCluster) error { return t.runObjects(ctx, c) }); err != nil {
			return err
		}
	}
	all := *bases
	for _, row := range objectRows {
		all.workloads = append(all.workloads, workload{name: row.name})
	}
	if showObjects(s, &all); s.cpu {
		showCPU(s, &all)
	}
	return writeJSON(s, "objects", all.results())
}

func (t trial) runObjects(ctx context.Context, c *objectCluster) error {
	if err := t.run(ctx, c); err != nil {
		return err
	}
	var load *objectLoad
	for _, row := range objectRows {
		if !row.get {
			load = newObjectLoad(c.library, row.name, row.bytes(t.settings))
			if row.s3 {
				load.store = c.gateway
			}
		}
		runtime.GC() // of what the last row left
		got, err := t.observe(ctx, c, workload{name: row.name}, func() (ycsb.Result, error) { return load.run(ctx, row.get, t.duration) })
		if err != nil {
			return fmt.Errorf("%s: %w", row.name, err)
		}
		t.outcome.add(cell{row.name, t.system.name}, got)
		fmt.Fprintf(t.progress, "round %d  %-12s %-13s %8.1f/s  p99 %7.2f ms\n", t.round+1, t.system.name, row.name, got.Rate, got.P99)
	}
	return nil
}

// run has each worker start operations for the duration, and times them until the last ends.
func (l *objectLoad) run(ctx context.Context, get bool, duration time.Duration) (ycsb.Result, error) {
	var (
		workers sync.WaitGroup
		times   [objectWorkers][]time.Duration
		errs    [objectWorkers]error
	)
	started := time.Now()
	for worker := range objectWorkers {
		workers.Go(func() {
			for i := 0; errs[worker] == nil && (i == 0 || time.Since(started) < duration); i++ {
				began := time.Now()
				errs[worker] = l.step(ctx, get, worker, i)
				times[worker] = append(times[worker], time.Since(began))
			}
		})
	}
	workers.Wait()
	seconds, all := time.Since(started).Seconds(), slices.Concat(times[:]...)
	slices.Sort(all)
	percentile := func(p int) float64 { return all[(len(all)-1)*p/100].Seconds() * 1000 }
	latency := ycsb.Latency{Ops: len(all), P50: percentile(50), P99: percentile(99)}
	return ycsb.Result{Seconds: seconds, Rate: float64(len(all)) / seconds, Latency: latency}, errors.Join(errs[:]...)
}

func showObjects(s *settings, o *outcome) {
	showMethod(s, o)
	fmt.Fprintf(s.report, `Objects have %d workers and no warm-up, and every byte that is read is checked. The gateway is one
process. It takes the MD5 of all data, and the library of none. S3's small bodies are signed, and its large ones not.

`, objectWorkers)
	sizes := map[string]int{}
	table := show.NewTable(s.report, "WORKLOAD", "OPS/S", "MIB/S", "P99", "SHARE", "OF", "MUST REACH", "RATE")
	add := func(name string, size int, verdict ...string) {
		r, _ := o.result(name, kkvSystem.name)
		table.Row(append([]string{name, fmt.Sprintf("%.1f", r.Rate), fmt.Sprintf("%.1f", r.Rate*float64(size)/(1<<20)), fmt.Sprintf("%.2f", r.P99)}, verdict...)...)
		sizes[name] = size
	}
	for _, w := range o.workloads[:len(objectBases)] {
		add(w.name, w.data.valueSize, "-", "-", "-", "-")
	}
	for _, row := range objectRows {
		own, _ := o.result(row.name, kkvSystem.name)
		base, _ := o.result(row.base, kkvSystem.name)
		share, must, verdict := own.Rate/base.Rate, "-", "-"
		if row.size == largeObject {
			share *= float64(row.bytes(s)) / float64(sizes[row.base])
		}
		if row.must > 0 {
			must, verdict = fmt.Sprint(row.must), map[bool]string{true: "met", false: "SHORT"}[share >= row.must]
		}
		add(row.name, row.bytes(s), fmt.Sprintf("%.2f", share), row.base, must, verdict)
	}
	table.Flush()
}
