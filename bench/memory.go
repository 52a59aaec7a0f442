package main

import (
	"context"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// memoryBudget is the least that a drive holds itself to.
const memoryBudget = 128 << 20

// memoryStep is the largest drive process after a workload, in bytes.
type memoryStep struct {
	After    string  `json:"after"`
	Rate     float64 `json:"ops_per_s"`
	Budget   int64   `json:"budget"`
	Data     int64   `json:"data"`
	Resident int64   `json:"resident"`
	Peak     int64   `json:"peak"`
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
	table := show.NewTable(s.report, "AFTER", "OPS/S", "DATA", "DATA/BUDGET", "RESIDENT", "PEAK", "PEAK/BUDGET")
	for _, step := range steps {
		table.Row(step.After, fmt.Sprintf("%.0f", step.Rate), show.Bytes(uint64(step.Data)), fmt.Sprintf("%.1f", float64(step.Data)/memoryBudget),
			show.Bytes(uint64(step.Resident)), show.Bytes(uint64(step.Peak)), fmt.Sprintf("%.2f", float64(step.Peak)/memoryBudget))
	}
	table.Flush()
	return writeJSON(s, "memory", steps)
}

// strain fills the drives with large values, and then overflows their caches with small ones.
func strain(ctx context.Context, s *settings, c *kkvCluster) (steps []memoryStep, err error) {
	var stored int64
	for _, part := range []struct {
		dataset
		keys      float64 // times -keys
		workloads []string
	}{{huge, 0.02, []string{"load", "c"}}, {usual, 3, []string{"load", "a", "c", "e"}}} {
		store, err := c.store(ctx, part.prefix)
		if err != nil {
			return nil, err
		}
		data, err := ycsb.NewDataset(store, part.prefix, part.valueSize, 1)
		if err != nil {
			return nil, err
		}
		stored += int64(s.scaleKeys(part.keys)) * int64(ycsb.KeySize+part.valueSize)
		for _, name := range part.workloads {
			o := ycsb.Options{Workload: ycsb.Workloads[name], Workers: s.workers, Duration: s.duration}
			if o.Distribution = ycsb.Uniform; name == "load" {
				o.Duration, o.Count = 0, s.scaleKeys(part.keys)
			}
			step := memoryStep{After: fmt.Sprint(name, ", ", config.Size(part.valueSize)), Budget: memoryBudget, Data: stored}
			if err := step.measure(ctx, c, data, o); err != nil {
				return nil, fmt.Errorf("%s: %w", step.After, err)
			}
			steps = append(steps, step)
		}
	}
	return steps, nil
}

func (m *memoryStep) measure(ctx context.Context, c *kkvCluster, data *ycsb.Dataset, o ycsb.Options) error {
	result, err := data.Run(ctx, o)
	if m.Rate = result.Rate; err == nil {
		m.Resident, err = largestDrive(c, "VmRSS")
	}
	if err == nil {
		m.Peak, err = largestDrive(c, "VmHWM")
	}
	return err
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
