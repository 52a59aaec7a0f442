package evaluation

import (
	"math"
	"math/rand/v2"

	"github.com/kinetickv/kinetickv/internal/placement"
)

const mapSide = 1000

// world is one random map of regions and users.
type world struct {
	between    placement.Map
	toUser     [][]float64 // distances, by region and then user
	home       []int       // each user's nearest region
	population []int       // the number of users at home in each region
}

type point struct{ x, y float64 }

func scatter(rng *rand.Rand, n int) []point {
	points := make([]point, n)
	for i := range points {
		points[i] = point{mapSide * rng.Float64(), mapSide * rng.Float64()}
	}
	return points
}

func distances(from, to []point) [][]float64 {
	rows := make([][]float64, len(from))
	for i, a := range from {
		rows[i] = make([]float64, len(to))
		for j, b := range to {
			rows[i][j] = math.Hypot(a.x-b.x, a.y-b.y)
		}
	}
	return rows
}

func newWorld(rng *rand.Rand, regions, users int) *world {
	sites := scatter(rng, regions)
	w := &world{
		between:    distances(sites, sites),
		toUser:     distances(sites, scatter(rng, users)),
		home:       make([]int, users),
		population: make([]int, regions),
	}
	for user := range users {
		for region := range regions {
			if w.toUser[region][user] < w.toUser[w.home[user]][user] {
				w.home[user] = region
			}
		}
		w.population[w.home[user]]++
	}
	return w
}

// drawAccesses fills counts with each user's accesses to one drive, and returns
// their sum. Skew shifts accesses to the home region of a random user, and
// leaves the expected sum as it is.
func (w *world) drawAccesses(rng *rand.Rand, mean, skew float64, counts []float64) float64 {
	hot := w.home[rng.IntN(len(w.home))]
	base := mean * (1 - skew)
	extra := mean * skew * float64(len(w.home)) / float64(w.population[hot])
	outside, inside := newPoisson(base), newPoisson(base+extra)
	var sum float64
	for user, home := range w.home {
		if home == hot {
			counts[user] = inside.draw(rng)
		} else {
			counts[user] = outside.draw(rng)
		}
		sum += counts[user]
	}
	return sum
}

// demand sums the users' accesses by region, as a cluster's counters do.
func (w *world) demand(counts []float64, strong bool) []placement.Demand {
	demand := make([]placement.Demand, len(w.between))
	for region := range demand {
		demand[region].Region = region
	}
	for user, n := range counts {
		if strong {
			demand[w.home[user]].Quorum += n
		} else {
			demand[w.home[user]].Nearest += n
		}
	}
	return demand
}

// travel returns the total distance of the users' accesses to a drive.
func (w *world) travel(owner int, backups []int, counts []float64, strong bool) float64 {
	a, b, c := w.toUser[owner], w.toUser[backups[0]], w.toUser[backups[1]]
	var sum float64
	for user, n := range counts {
		near := min(a[user], b[user])
		if strong {
			sum += n * max(near, min(max(a[user], b[user]), c[user]))
		} else {
			sum += n * min(near, c[user])
		}
	}
	return sum
}
