package main

import (
	"context"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

const (
	memoryBudget = 128 << 20 // the least that a drive holds itself to
	// memoryKeyFactor makes the usual keys twelve times that budget.
	memoryKeyFactor = 16
)

// memoryStep is the largest drive process after a workload, in bytes.
type memoryStep struct {
	After    string `json:"after"`
	Budget   int64  `json:"budget"`
	Data     int64  `json:"data"`
	Resident int64  `json:"resident"`
	Peak     int64  `json:"peak"`
}

// measureMemory holds a drive's resident memory against its --memory.
func measureMemory(ctx context.Context, s *settings) error {
	var steps []memoryStep
	err := withCluster(ctx, s, kkvShape{memory: config.Size(memoryBudget).String()}.start, func(c *kkvCluster) (err error) {
		steps, err = strain(ctx, s, c)
		return err
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(s.report, "The largest drive process, with --memory %v, %d workers and uniform keys. The peak is since its start.\n\n", config.Size(memoryBudget), s.workers)
	table := show.NewTable(s.report, "AFTER", "DATA", "DATA/BUDGET", "RESIDENT", "PEAK", "PEAK/BUDGET")
	for _, step := range steps {
		table.Row(step.After, show.Bytes(uint64(step.Data)), fmt.Sprintf("%.1f", float64(step.Data)/memoryBudget),
			show.Bytes(uint64(step.Resident)), show.Bytes(uint64(step.Peak)), fmt.Sprintf("%.2f", float64(step.Peak)/memoryBudget))
	}
	table.Flush()
	return writeJSON(s, "memory", steps)
}

func strain(ctx context.Context, s *settings, c *kkvCluster) (steps []memoryStep, err error) {
	store, err := c.store(ctx, usual.prefix)
	if err != nil {
		return nil, err
	}
	data, err := ycsb.NewDataset(store, usual.prefix, usual.valueSize, 1)
	if err != nil {
		return nil, err
	}
	for _, name := range []string{"start", "load", "a", "c", "e"} {
		if name == "load" {
			_, err = data.Load(ctx, s.keys*memoryKeyFactor, s.workers)
		} else if w, ok := ycsb.Workloads[name]; ok {
			w.Distribution = ycsb.Uniform // so that the cache overflows
			_, err = data.Run(ctx, ycsb.Options{Workload: w, Workers: s.workers, Duration: 3 * s.duration})
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		step := memoryStep{After: name, Budget: memoryBudget, Data: int64(data.Len()) * int64(ycsb.KeySize+usual.valueSize)}
		if step.Resident, err = largestDrive(c, "VmRSS"); err != nil {
			return nil, err
		}
		if step.Peak, err = largestDrive(c, "VmHWM"); err != nil {
			return nil, err
		}
		steps = append(steps, step)
	}
	return steps, nil
}

func largestDrive(c *kkvCluster, figure string) (largest int64, err error) {
	for _, p := range c.processes() {
		if p.kind == dev.Drive {
			size, err := resident(p.pid, figure)
			if err != nil {
				return 0, err
			}
			largest = max(largest, size)
		}
	}
	return largest, nil
}
