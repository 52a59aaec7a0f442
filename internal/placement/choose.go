package placement

import (
	"math"
	"slices"
)

// maxBackups is the number of copies a range has besides its owner's.
const maxBackups = 2

// Choose returns up to n (1 or 2) distinct regions from candidates for further
// copies, given the regions that keep theirs, the owner first. It never returns
// a region in have, and returns fewer than n if candidates run out. Ties go to
// the earlier candidate.
//
// With no demand, Optimal assumes quorum accesses from the owner alone, and
// Paper takes the region nearest the owner for the busiest. Any policy other
// than Paper is taken as Optimal.
func (m Map) Choose(p Policy, have, candidates []int, n int, demand []Demand) []int {
	have, demand = m.known(have), m.tally(demand)
	free := m.free(candidates, have)
	n = min(n, maxBackups, len(free))
	if n <= 0 {
		return nil
	}
	if p == Paper {
		return m.choosePaper(have, free, n, demand)
	}
	if len(demand) == 0 && len(have) > 0 {
		demand = []Demand{{Region: have[0], Quorum: 1}}
	}
	return m.chooseOptimal(have, free, n, demand)
}

// free returns the distinct candidates that are not taken, in order.
func (m Map) free(candidates, taken []int) []int {
	out := make([]int, 0, len(candidates))
	for _, c := range candidates {
		if m.has(c) && !slices.Contains(taken, c) && !slices.Contains(out, c) {
			out = append(out, c)
		}
	}
	return out
}

// chooseOptimal tries every choice. Picking one region at a time would miss the
// best pair: a quorum gains little from one near copy and much from two.
func (m Map) chooseOptimal(have, free []int, n int, demand []Demand) []int {
	kept := make([]reach, len(demand))
	for i, d := range demand {
		kept[i] = m.reach(d.Region, have)
	}
	if n == 1 {
		best, _ := m.bestAddition(kept, free, demand)
		return []int{best}
	}
	pair, least := []int{free[0], free[1]}, math.Inf(1)
	withFirst := make([]reach, len(demand))
	for i, first := range free[:len(free)-1] {
		for j, d := range demand {
			withFirst[j] = kept[j].with(m[d.Region][first])
		}
		if second, sum := m.bestAddition(withFirst, free[i+1:], demand); less(sum, least) {
			pair[0], pair[1], least = first, second, sum
		}
	}
	return pair
}

// bestAddition returns the free region where one more copy leaves the least
// total distance, and that distance. kept[i] belongs to demand[i].
func (m Map) bestAddition(kept []reach, free []int, demand []Demand) (best int, least float64) {
	best, least = free[0], math.Inf(1)
	for _, c := range free {
		var sum float64
		for i, d := range demand {
			r := kept[i].with(m[d.Region][c])
			sum += d.Nearest*r.first + d.Quorum*r.quorum()
		}
		if less(sum, least) {
			best, least = c, sum
		}
	}
	return best, least
}

// choosePaper fills the busiest region's place unless a kept backup already
// does, and gives any other copy to the farthest region.
func (m Map) choosePaper(have, free []int, n int, demand []Demand) []int {
	copies := slices.Clone(have)
	// Kept backups come first, so that they win ties.
	rivals := m.free(slices.Concat(have, free), have[:min(1, len(have))])
	if busiest := m.busiest(have, rivals, demand); !slices.Contains(have, busiest) {
		copies = append(copies, busiest)
	}
	for len(copies) < len(have)+n {
		copies = append(copies, m.farthest(copies, m.free(free, copies)))
	}
	return copies[len(have):]
}

// busiest returns the rival with the most accesses or, if none has any, the
// one nearest the owner, which keeps the owner's writes quick.
func (m Map) busiest(have, rivals []int, demand []Demand) int {
	counts := make([]float64, len(m))
	for _, d := range demand {
		counts[d.Region] = d.total()
	}
	best := highest(rivals, func(r int) float64 { return counts[r] })
	if counts[best] > 0 || len(have) == 0 {
		return best
	}
	return highest(rivals, func(r int) float64 { return -m[have[0]][r] })
}

// farthest returns the free region with the greatest sum of distances to copies.
func (m Map) farthest(copies, free []int) int {
	return highest(free, func(r int) float64 {
		var sum float64
		for _, c := range copies {
			sum += m[c][r]
		}
		return sum
	})
}

// highest returns the first of regions with the highest score.
func highest(regions []int, score func(int) float64) int {
	best, top := regions[0], score(regions[0])
	for _, r := range regions[1:] {
		if s := score(r); s > top {
			best, top = r, s
		}
	}
	return best
}
