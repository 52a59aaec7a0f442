// Package evaluation repeats the simulation in section 7 of "A Novel Global
// Key-Value Storage System Based on Kinetic Drives" (Cao and Li, 2020) with the
// product's own placement code, and draws the results.
//
// The policies see what they see in a cluster: counts by region, with each user
// counted in its nearest region. Distances are measured from the users
// themselves.
package evaluation

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"

	"github.com/kinetickv/kinetickv/internal/placement"
)

// Result is the mean distance per access under each way of placing backups, on
// a map of 1000 by 1000.
type Result struct {
	Random  float64 `json:"random"`
	Paper   float64 `json:"paper"`
	Optimal float64 `json:"optimal"`
}

// totals sums accesses and the distances they travel.
type totals struct{ accesses, random, paper, optimal float64 }

// Run simulates cfg. The result depends on cfg alone, not on the number of
// processors that share the work.
func Run(cfg Config) (Result, error) {
	if err := cfg.Validate(); err != nil {
		return Result{}, err
	}
	maps := make([]totals, cfg.Maps)
	workers := min(runtime.GOMAXPROCS(0), cfg.Maps)
	var wg sync.WaitGroup
	for first := range workers {
		wg.Go(func() {
			for i := first; i < cfg.Maps; i += workers {
				maps[i] = simulate(cfg, i)
			}
		})
	}
	wg.Wait()

	var sum totals
	for _, t := range maps {
		sum.accesses += t.accesses
		sum.random += t.random
		sum.paper += t.paper
		sum.optimal += t.optimal
	}
	if sum.accesses == 0 {
		return Result{}, fmt.Errorf("no user made an access: raise the mean above %v", cfg.Mean)
	}
	return Result{sum.random / sum.accesses, sum.paper / sum.accesses, sum.optimal / sum.accesses}, nil
}

// simulate places the backups of each sampled drive on one map in all three
// ways, and measures the same accesses against each.
func simulate(cfg Config, index int) totals {
	// The map is drawn first, so runs that differ only in drives or demand
	// share their maps.
	rng := rand.New(rand.NewPCG(cfg.Seed, uint64(index)))
	w := newWorld(rng, cfg.Regions, cfg.Users)
	regions := make([]int, cfg.Regions)
	for i := range regions {
		regions[i] = i
	}
	counts := make([]float64, cfg.Users)
	strong := cfg.Reads == Strong
	var t totals
	for owner := range cfg.Regions {
		for range cfg.sampled() {
			t.accesses += w.drawAccesses(rng, cfg.Mean, cfg.Skew, counts)
			demand := w.demand(counts, strong)
			paper := w.between.Choose(placement.Paper, []int{owner}, regions, 2, demand)
			optimal := w.between.Choose(placement.Optimal, []int{owner}, regions, 2, demand)
			t.random += w.travel(owner, randomBackups(rng, cfg.Regions, owner), counts, strong)
			t.paper += w.travel(owner, paper, counts, strong)
			t.optimal += w.travel(owner, optimal, counts, strong)
		}
	}
	return t
}

// randomBackups draws two distinct regions other than the owner.
func randomBackups(rng *rand.Rand, regions, owner int) []int {
	a, b := 1+rng.IntN(regions-1), 1+rng.IntN(regions-2)
	if b >= a {
		b++
	}
	return []int{(owner + a) % regions, (owner + b) % regions}
}
