package placement

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

var (
	cityNames = []string{"virginia", "frankfurt", "tokyo", "sydney", "sao-paulo"}
	cities    = globe([2]float64{39, -77.5}, [2]float64{50.1, 8.7}, [2]float64{35.7, 139.7}, [2]float64{-33.9, 151.2}, [2]float64{-23.5, -46.6})
)

func TestImprove(t *testing.T) {
	m := line(0, 100, 200, 1000, 1100, 3000)
	start := []int{0, 1, 2}
	for _, c := range []struct {
		name    string
		p       Policy
		current []int
		demand  []Demand
		bytes   uint64
		want    []int
	}{
		{"idle", Optimal, start, nil, 0, nil},
		{"enough accesses", Optimal, start, []Demand{{5, 200, 0}}, 0, []int{5, 2}},
		{"too few accesses", Optimal, start, []Demand{{5, 199, 0}}, 0, nil},
		{"too few would gain", Optimal, start, []Demand{{0, 1e4, 0}, {5, 199, 0}}, 0, nil},
		{"worth the bytes", Optimal, start, []Demand{{5, 1024, 0}}, 1 << 30, []int{5, 2}},
		{"too many bytes", Optimal, start, []Demand{{5, 1023, 0}}, 1 << 30, nil},
		{"both move for a quorum", Optimal, start, []Demand{{4, 0, 1e4}}, 0, []int{3, 4}},
		{"bytes count for each move", Optimal, start, []Demand{{4, 0, 1500}}, 1 << 30, nil},
		{"one gives nearly all", Optimal, start, []Demand{{5, 1e4, 0}, {3, 300, 0}}, 0, []int{5, 2}},
		{"one backup", Optimal, []int{0, 1}, []Demand{{5, 1e4, 0}}, 0, []int{5}},
		{"no backups", Optimal, []int{0}, []Demand{{5, 1e4, 0}}, 0, nil},
		{"off the map", Optimal, []int{0, 1, 9}, []Demand{{5, 1e4, 0}}, 0, nil},
		{"two copies in a region", Optimal, []int{0, 0, 1}, []Demand{{5, 1e4, 0}, {1, 1e4, 0}}, 0, []int{5, 1}},
		{"to the busiest", Paper, start, []Demand{{4, 0, 1e4}}, 0, []int{4, 2}},
		{"busiest and farthest", Paper, start, []Demand{{3, 1e4, 0}, {5, 9e3, 0}}, 0, []int{3, 5}},
		{"only to its own choice", Paper, []int{0, 1, 5}, []Demand{{1, 1e4, 0}, {3, 9e3, 0}}, 0, nil},
	} {
		got, why, ok := m.Improve(c.p, c.current, everywhere(m), c.demand, c.bytes, nil)
		if !slices.Equal(got, c.want) || ok != (len(c.want) > 0) || ok != (why != "") {
			t.Errorf("%s, %s: got %v, %q, %v; want %v", c.p, c.name, got, why, ok, c.want)
		}
	}
}

func TestImproveNeedsAClearGainAndACandidate(t *testing.T) {
	m := line(0, 100, 140, 160, 1000)
	demand := []Demand{{4, 1e4, 0}}
	for _, p := range policies {
		for _, c := range []struct {
			candidates []int
			want       bool
		}{{nil, false}, {[]int{2}, false}, {[]int{3}, true}} {
			if _, why, ok := m.Improve(p, []int{0, 0}, c.candidates, demand, 0, nil); ok != c.want {
				t.Errorf("%s with candidates %v: got %v, %q", p, c.candidates, ok, why)
			}
		}
	}
}

func TestImproveExplains(t *testing.T) {
	m := line(0, 100, 1000, 5000)
	demand := []Demand{{3, 3000, 0}, {0, 0, 1000}}
	_, why, _ := m.Improve(Optimal, []int{0, 1, 2}, []int{3}, demand, 0, []string{"a", "b", "c", "d"})
	const want = "d made 75% of 4000 recent accesses; moving a backup from c to d cuts the mean distance by 99%, from 3025 km to 25 km"
	if why != want {
		t.Errorf("got  %s\nwant %s", why, want)
	}
}

func TestACopyFollowsTheReaders(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for range 500 {
		order := rng.Perm(len(cities))
		current, reader := order[:3], order[3]
		demand := []Demand{{current[0], 300, 300}, {reader, 3000, 0}}
		for _, p := range policies {
			got, _, _ := cities.Improve(p, current, order, demand, 8<<20, cityNames)
			if !slices.Equal(got, []int{reader, current[2]}) && !slices.Equal(got, []int{current[1], reader}) {
				t.Fatalf("%s: copies in %v, readers in %d: got %v", p, current, reader, got)
			}
		}
	}
}

// history feeds traffic to decaying counters for 60 half-lives, and after the
// first makes every move that Improve proposes. It returns how many there were
// after five half-lives and whether any returned to an earlier placement.
func history(m Map, p Policy, traffic func(halfLives float64) []Demand) (late int, returned bool) {
	const stepsPerHalfLife = 10
	decay := math.Exp2(-1.0 / stepsPerHalfLife)
	current := []int{0, 1, 2}
	seen := map[[2]int]bool{{1, 2}: true}
	var counters []Demand
	for step := range 60 * stepsPerHalfLife {
		for i, d := range counters {
			counters[i] = Demand{d.Region, d.Nearest * decay, d.Quorum * decay}
		}
		counters = m.tally(append(counters, traffic(float64(step)/stepsPerHalfLife)...))
		if step < stepsPerHalfLife {
			continue // young counters are too noisy, as Improve documents
		}
		backups, _, ok := m.Improve(p, current, everywhere(m), counters, 1<<20, nil)
		if !ok {
			continue
		}
		copy(current[1:], backups)
		key := [2]int{slices.Min(backups), slices.Max(backups)}
		returned = returned || seen[key]
		seen[key] = true
		if step > 5*stepsPerHalfLife {
			late++
		}
	}
	return late, returned
}

func TestNoisyDemandDoesNotFlap(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for i := range 30 {
		m, rates := randomCase(rng)
		for _, p := range policies {
			late, returned := history(m, p, func(float64) []Demand {
				noisy := slices.Clone(rates)
				for j := range noisy {
					noisy[j].Nearest *= rng.ExpFloat64()
					noisy[j].Quorum *= rng.ExpFloat64()
				}
				return noisy
			})
			if late > 2 || returned {
				t.Errorf("%s, case %d: %d late moves, returned %v", p, i, late, returned)
			}
		}
	}
}

// Steady readers pin one backup, and two regions take turns to want the other.
func TestAlternatingDemand(t *testing.T) {
	for _, p := range policies {
		for _, turn := range []float64{0.1, 0.5, 1, 1.5, 10} {
			for a, b := range map[int]int{2: 3, 3: 4, 4: 2} {
				late, _ := history(cities, p, func(now float64) []Demand {
					if int(now/turn)%2 == 0 {
						return []Demand{{1, 500, 0}, {a, 1000, 0}}
					}
					return []Demand{{1, 500, 0}, {b, 1000, 0}}
				})
				// A lasting change is followed; a quick one is not.
				if lasting := turn == 10; (lasting && late < 4) || (!lasting && late > 0) {
					t.Errorf("%s, regions %d and %d, turns of %v half-lives: %d late moves", p, a, b, turn, late)
				}
			}
		}
	}
}

func TestMovesAreValidAndSettle(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	for i := range 1000 {
		m, demand := randomCase(rng)
		p, current := policies[i%2], rng.Perm(len(m))[:3]
		for moves := 0; ; moves++ {
			backups, _, ok := m.Improve(p, current, everywhere(m), demand, 0, nil)
			if !ok {
				break
			}
			next := append([]int{current[0]}, backups...)
			if len(m.free(next, nil)) != 3 || moves == 3 {
				t.Fatalf("%s, case %d: move %d is from %v to %v", p, i, moves, current, next)
			}
			if p == Optimal && m.Cost(next, demand) > (1-minGain)*m.Cost(current, demand) {
				t.Fatalf("case %d: %v to %v gains too little", i, current, next)
			}
			current = next
		}
	}
}
