// Package placement decides which regions hold a range's copies. It is pure:
// the leader's jobs and the simulator give it distances and demand, and get
// the same answers.
//
// Regions are indexes into a Map. An index outside the map is ignored, as is a
// count that is not a positive finite number.
package placement

import (
	"fmt"
	"math"
)

// Policy is a rule for choosing the regions of a range's backups.
type Policy string

const (
	// Paper puts the first backup in the region that accesses the range most
	// and the second in the region farthest from the other two copies.
	Paper Policy = "paper"
	// Optimal picks the regions with the least mean distance per access.
	Optimal Policy = "optimal"
)

// ParsePolicy returns the policy with the given name.
func ParsePolicy(name string) (Policy, error) {
	if p := Policy(name); p == Paper || p == Optimal {
		return p, nil
	}
	return "", fmt.Errorf("unknown placement policy %q: want %s or %s", name, Optimal, Paper)
}

const earthRadiusKm = 6371.0088 // the mean radius

// GreatCircle returns the distance in kilometres between two points on the
// Earth, given in degrees.
func GreatCircle(lat1, lon1, lat2, lon2 float64) float64 {
	const radians = math.Pi / 180
	north := math.Sin((lat2 - lat1) * radians / 2)
	east := math.Sin((lon2 - lon1) * radians / 2)
	h := north*north + math.Cos(lat1*radians)*math.Cos(lat2*radians)*east*east
	// Rounding can carry h just outside [0, 1], where the result is NaN.
	return 2 * earthRadiusKm * math.Asin(math.Sqrt(min(max(h, 0), 1)))
}

// Map holds the distances between regions, by index. It must be square.
type Map [][]float64

// Demand counts one region's accesses to a range.
type Demand struct {
	Region int
	// Nearest accesses are served by the nearest copy. Quorum accesses wait
	// for two copies, so they are served by the second nearest.
	Nearest, Quorum float64
}

// Cost returns the mean distance per access to a range with the given copies,
// or 0 with no demand or no copies. A region may hold several copies; a lone
// copy serves quorum accesses too.
func (m Map) Cost(copies []int, demand []Demand) float64 {
	copies, demand = m.known(copies), m.tally(demand)
	if len(copies) == 0 || len(demand) == 0 {
		return 0
	}
	var sum float64
	for _, d := range demand {
		r := m.reach(d.Region, copies)
		sum += d.Nearest*r.first + d.Quorum*r.quorum()
	}
	return sum / accesses(demand)
}

// reach is the distance from a region to its two nearest copies, or infinity
// for a copy that does not exist.
type reach struct{ first, second float64 }

func (m Map) reach(from int, copies []int) reach {
	r := reach{math.Inf(1), math.Inf(1)}
	for _, c := range copies {
		r = r.with(m[from][c])
	}
	return r
}

// with adds a copy at the given distance.
func (r reach) with(distance float64) reach {
	if distance < r.first {
		return reach{distance, r.first}
	}
	if distance < r.second {
		r.second = distance
	}
	return r
}

// quorum returns the distance that a quorum access travels.
func (r reach) quorum() float64 {
	if r.second > math.MaxFloat64 {
		return r.first
	}
	return r.second
}

func (m Map) has(region int) bool { return region >= 0 && region < len(m) }

// known returns those of regions that are on the map.
func (m Map) known(regions []int) []int {
	out := make([]int, 0, len(regions))
	for _, r := range regions {
		if m.has(r) {
			out = append(out, r)
		}
	}
	return out
}

// tally returns one entry for each region that has accesses, in the map's
// order, so that no answer depends on the order of the caller's list.
func (m Map) tally(demand []Demand) []Demand {
	sums := make([]Demand, len(m))
	for _, d := range demand {
		if m.has(d.Region) {
			sums[d.Region].Nearest += count(d.Nearest)
			sums[d.Region].Quorum += count(d.Quorum)
		}
	}
	out := sums[:0]
	for region, d := range sums {
		if d.total() > 0 {
			d.Region = region
			out = append(out, d)
		}
	}
	return out
}

func count(n float64) float64 {
	if n > 0 && !math.IsInf(n, 1) {
		return n
	}
	return 0
}

func (d Demand) total() float64 { return d.Nearest + d.Quorum }

func accesses(demand []Demand) float64 {
	var n float64
	for _, d := range demand {
		n += d.total()
	}
	return n
}

// less reports whether a is below b by more than rounding, so that ties fall
// the same way on every processor. Both must be at least 0.
func less(a, b float64) bool { return a < b*(1-1e-12) }
