package main

import (
	"math"
	"slices"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// cell names a workload on a system.
type cell struct{ workload, system string }

// sample is one round's measurement of a cell.
type sample struct {
	ycsb.Result
	cpu usage
}

// outcome is what a comparison has measured.
type outcome struct {
	systems   []system
	workloads []workload
	samples   map[cell][]sample
}

// result is an entry of results.json. Each figure is its own median over the rounds.
type result struct {
	Workload string  `json:"workload"`
	System   string  `json:"system"`
	Rate     float64 `json:"ops_per_s"`
	P99      float64 `json:"p99_ms"`
	P50      float64 `json:"p50_ms"`
	// Rounds is the rate in each.
	Rounds []float64 `json:"rounds"`
	// CPU is microseconds for one operation, by kind of process.
	CPU map[string]float64 `json:"cpu_us_per_op"`
	// Stale sums the nearest reads that lacked a key, and were repeated as strong ones.
	Stale int `json:"stale,omitempty"`
}

func (o *outcome) add(at cell, s sample) { o.samples[at] = append(o.samples[at], s) }

// result reports false for a cell that was not measured.
func (o *outcome) result(workload, system string) (result, bool) {
	samples := o.samples[cell{workload, system}]
	if len(samples) == 0 {
		return result{}, false
	}
	middle := func(figure func(sample) float64) float64 {
		var all []float64
		for _, s := range samples {
			all = append(all, figure(s))
		}
		return math.Round(median(all)*1000) / 1000
	}
	r := result{
		Workload: workload, System: system, CPU: map[string]float64{}, Rate: middle(func(s sample) float64 { return s.Rate }),
		P99: middle(func(s sample) float64 { return s.P99 }), P50: middle(func(s sample) float64 { return s.P50 }),
	}
	for kind := range samples[0].cpu {
		r.CPU[kind] = middle(func(s sample) float64 { return float64(s.cpu[kind].Microseconds()) / float64(s.Ops) })
	}
	for _, s := range samples {
		r.Rounds, r.Stale = append(r.Rounds, s.Rate), r.Stale+s.Stale
	}
	return r, true
}

func (o *outcome) results() (all []result) {
	for _, w := range o.workloads {
		for _, sys := range o.systems {
			if r, ok := o.result(w.name, sys.name); ok {
				all = append(all, r)
			}
		}
	}
	return all
}

// work is the CPU time of an operation in the client and the cluster together.
func (r result) work() (microseconds float64) {
	for kind, spent := range r.CPU {
		if kind != idleKind && kind != otherKind {
			microseconds += spent
		}
	}
	return microseconds
}

func median(all []float64) float64 {
	slices.Sort(all)
	return (all[len(all)/2] + all[(len(all)-1)/2]) / 2
}
