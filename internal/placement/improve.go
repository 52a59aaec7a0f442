package placement

import (
	"fmt"
	"slices"
	"strings"
)

// A move must pass all of the first four limits.
const (
	// minAccesses is the fewest accesses a move must shorten. Chance varies a
	// count of 200 by about 7%, well inside the margin of minBenefitRatio.
	minAccesses = 200

	// minGain is the least share of the mean distance that a move must save.
	// Less than this is lost in the variation of real network paths.
	minGain = 0.15

	// minBenefitRatio is how many times the distance a move saves some
	// accesses must exceed the distance it adds to others. This is what stops
	// flapping: to undo a move, the balance between the two groups must swing
	// by the square of the ratio. Groups that take turns swing decaying
	// counters that far only if a turn lasts over log2(3) = 1.58 half-lives.
	minBenefitRatio = 3

	// bytesPerAccess is how much copying one shortened access pays for. A
	// counter with a half-life of 10 minutes holds 14 minutes of accesses, so
	// with 16 KiB values the move has carried its own size within 16 hours.
	bytesPerAccess = 1 << 20

	// nearlyAll is the share of two moves' gain at which one move is preferred,
	// since it copies half as much.
	nearlyAll = 0.9
)

// Improve says whether a range's backups, current[1:], should move. If so,
// backups[i] is the region for current[i+1], unchanged for a backup that stays,
// and why is a sentence for an operator, in which region r is called names[r].
// candidates are the regions that can take a copy, and need not include the
// current ones. bytes is the size of one copy.
//
// Every move lowers the mean distance, so steady demand cannot cause a cycle.
// Noise is absorbed only as far as the counters smooth it: callers should let
// new counters run for a half-life first, or rest that long after a move.
// Paper moves only towards its own choice, and like the paper it measures every
// access to the nearest copy.
func (m Map) Improve(p Policy, current, candidates []int, demand []Demand, bytes uint64, names []string) (backups []int, why string, ok bool) {
	if len(current) < 2 || len(current) > 1+maxBackups || len(m.known(current)) < len(current) {
		return nil, "", false
	}
	demand = m.tally(demand)
	if accesses(demand) < minAccesses {
		return nil, "", false
	}
	free := m.free(candidates, current)
	var options [][]int
	if p == Paper {
		for i, d := range demand {
			demand[i] = Demand{Region: d.Region, Nearest: d.total()}
		}
		options = m.paperOptions(current, free, demand)
	} else {
		options = allOptions(current, free)
	}
	moves := make([]move, len(options))
	for i, to := range options {
		moves[i] = m.weigh(current, to, demand)
	}
	best, ok := pick(moves, bytes)
	if !ok {
		return nil, "", false
	}
	return best.to[1:], best.explain(current, accesses(demand), names), true
}

// allOptions lists the placements that move one backup, or both, to free regions.
func allOptions(current, free []int) [][]int {
	var options [][]int
	for i, region := range free {
		for slot := 1; slot < len(current); slot++ {
			to := slices.Clone(current)
			to[slot] = region
			options = append(options, to)
		}
		if len(current) == 1+maxBackups {
			for _, other := range free[i+1:] {
				options = append(options, []int{current[0], region, other})
			}
		}
	}
	return options
}

// paperOptions lists the placements that move backups only to the regions
// Paper would choose, and leave one in the busiest.
func (m Map) paperOptions(current, free []int, demand []Demand) [][]int {
	want := m.Choose(Paper, current[:1], slices.Concat(current[1:], free), len(current)-1, demand)
	return slices.DeleteFunc(allOptions(current, m.free(want, current)), func(to []int) bool {
		return !slices.Contains(to, want[0])
	})
}

// move is a possible placement and its effect. Distances are sums over accesses.
type move struct {
	to           []int
	arrivals     []int   // the regions that need a copy made
	before       float64 // the distance without the move
	saved, added float64 // by the accesses that get shorter, and longer
	shortened    float64 // the number that get shorter
	spread       float64 // the distance to both nearest copies, to break ties
	winner       Demand  // the region that saves the most
}

func (m Map) weigh(current, to []int, demand []Demand) move {
	mv := move{to: to, arrivals: m.free(to, current)}
	var most float64
	for _, d := range demand {
		old, now := m.reach(d.Region, current), m.reach(d.Region, to)
		saved := mv.record(d.Nearest, old.first, now.first) + mv.record(d.Quorum, old.second, now.second)
		if saved > most {
			most, mv.winner = saved, d
		}
		mv.spread += d.total() * (now.first + now.second)
	}
	return mv
}

// record adds n accesses whose distance changes, and returns what they save.
func (mv *move) record(n, old, now float64) float64 {
	mv.before += n * old
	if now < old {
		mv.saved += n * (old - now)
		mv.shortened += n
	} else {
		mv.added += n * (now - old)
	}
	return n * (old - now)
}

func (mv move) gain() float64 { return mv.saved - mv.added }

func (mv move) worthwhile(bytes uint64) bool {
	return mv.shortened >= minAccesses &&
		mv.gain() >= minGain*mv.before &&
		mv.saved >= minBenefitRatio*mv.added &&
		mv.shortened*bytesPerAccess >= float64(bytes)*float64(len(mv.arrivals))
}

// beats compares a worthwhile move with another, or with the zero move.
func (mv move) beats(other move) bool {
	if less(other.gain(), mv.gain()) {
		return true
	}
	return !less(mv.gain(), other.gain()) && less(mv.spread, other.spread)
}

// pick returns the best worthwhile move, if there is one.
func pick(moves []move, bytes uint64) (move, bool) {
	var single, double move
	alone := map[int]float64{} // the most gained by one move to each region
	for _, mv := range moves {
		if len(mv.arrivals) == 1 {
			alone[mv.arrivals[0]] = max(alone[mv.arrivals[0]], mv.gain())
			if mv.worthwhile(bytes) && mv.beats(single) {
				single = mv
			}
		}
	}
	for _, mv := range moves {
		if len(mv.arrivals) == 2 && mv.worthwhile(bytes) && mv.beats(double) &&
			max(single.gain(), alone[mv.arrivals[0]], alone[mv.arrivals[1]]) < nearlyAll*mv.gain() {
			double = mv
		}
	}
	if double.to != nil {
		return double, true
	}
	return single, single.to != nil
}

func (mv move) explain(current []int, total float64, names []string) string {
	name := func(region int) string {
		if region < len(names) && names[region] != "" {
			return names[region]
		}
		return fmt.Sprintf("region %d", region)
	}
	var steps []string
	for slot, region := range mv.to {
		if region != current[slot] {
			steps = append(steps, fmt.Sprintf("from %s to %s", name(current[slot]), name(region)))
		}
	}
	what := "a backup"
	if len(steps) > 1 {
		what = "backups"
	}
	return fmt.Sprintf("%s made %.0f%% of %.0f recent accesses; moving %s %s cuts the mean distance by %.0f%%, from %.0f km to %.0f km",
		name(mv.winner.Region), 100*mv.winner.total()/total, total, what, strings.Join(steps, " and "),
		100*mv.gain()/mv.before, mv.before/total, max(0, mv.before-mv.gain())/total)
}
