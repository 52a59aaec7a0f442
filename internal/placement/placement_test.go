package placement

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var policies = []Policy{Paper, Optimal}

// line is a map of regions at the given positions along a road.
func line(at ...float64) Map {
	m := make(Map, len(at))
	for i, a := range at {
		for _, b := range at {
			m[i] = append(m[i], math.Abs(a-b))
		}
	}
	return m
}

func globe(places ...[2]float64) Map {
	m := make(Map, len(places))
	for i, a := range places {
		for _, b := range places {
			m[i] = append(m[i], GreatCircle(a[0], a[1], b[0], b[1]))
		}
	}
	return m
}

func everywhere(m Map) []int {
	regions := make([]int, len(m))
	for i := range regions {
		regions[i] = i
	}
	return regions
}

// randomCase draws a map of 4 to 9 regions and uneven demand of both kinds.
func randomCase(rng *rand.Rand) (Map, []Demand) {
	places := make([][2]float64, 4+rng.IntN(6))
	demand := make([]Demand, len(places))
	for i := range places {
		places[i] = [2]float64{120*rng.Float64() - 60, 360*rng.Float64() - 180}
		demand[i] = Demand{i, 1e4 * math.Pow(rng.Float64(), 4), 3e3 * math.Pow(rng.Float64(), 4)}
	}
	return globe(places...), demand
}

func TestParsePolicy(t *testing.T) {
	for _, want := range policies {
		if got, err := ParsePolicy(string(want)); got != want || err != nil {
			t.Errorf("ParsePolicy(%q) = %q, %v", want, got, err)
		}
	}
	if _, err := ParsePolicy("best"); err == nil || !strings.Contains(err.Error(), `"best"`) {
		t.Errorf("got %v, want an error that names the input", err)
	}
}

func TestGreatCircle(t *testing.T) {
	for _, c := range []struct {
		name                         string
		lat1, lon1, lat2, lon2, want float64
	}{
		{"same point", 48, 11, 48, 11, 0},
		{"London to New York", 51.5074, -0.1278, 40.7128, -74.0060, 5570},
		{"across the date line", 0, 179.5, 0, -179.5, 111},
		{"antipodes", 12, 34, -12, -146, 20015},
	} {
		if got := GreatCircle(c.lat1, c.lon1, c.lat2, c.lon2); math.Round(got) != c.want {
			t.Errorf("%s: got %v km, want %v", c.name, got, c.want)
		}
	}
}

func TestCost(t *testing.T) {
	m := line(0, 10, 30, 100)
	mixed := []Demand{{3, 3, 1}}
	for _, c := range []struct {
		name   string
		copies []int
		demand []Demand
		want   float64
	}{
		{"three copies", []int{0, 1, 2}, mixed, (3*70 + 90) / 4.0},
		{"a lone copy serves quorums", []int{1}, mixed, 90},
		{"two copies in one region", []int{2, 0, 2}, mixed, 70},
		{"a region listed twice", []int{0}, []Demand{{1, 1, 0}, {2, 2, 0}, {1, 1, 0}}, 20},
		{"no demand", []int{0, 1}, nil, 0},
		{"no copies", nil, mixed, 0},
		{"bad input", []int{0, 9}, []Demand{{-1, 5, 5}, {4, 5, 5}, {2, math.NaN(), -1}, {1, 1, math.Inf(1)}}, 10},
	} {
		if got := m.Cost(c.copies, c.demand); got != c.want {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

func TestChoose(t *testing.T) {
	m := line(0, 10, 30, 100, 110)
	all := everywhere(m)
	busy := []Demand{{0, 900, 0}, {1, 50, 0}, {2, 40, 40}}
	for _, c := range []struct {
		name             string
		p                Policy
		have, candidates []int
		n                int
		demand           []Demand
		want             []int
	}{
		{"busiest then farthest", Paper, []int{0}, all, 2, busy, []int{2, 4}},
		{"busiest is kept", Paper, []int{0, 2}, all, 1, busy, []int{4}},
		{"farthest is kept", Paper, []int{0, 4}, all, 1, busy, []int{2}},
		{"busiest has no room", Paper, []int{0}, []int{1, 3}, 2, busy, []int{1, 3}},
		{"idle: near then far", Paper, []int{0}, []int{4, 3, 2, 1}, 2, nil, []int{1, 4}},
		{"idle: near the owner", Optimal, []int{4}, all, 1, nil, []int{3}},
		{"a quorum needs both", Optimal, []int{0}, all, 2, []Demand{{4, 0, 1}}, []int{3, 4}},
		{"tie", Optimal, []int{0}, []int{3, 1, 4}, 2, []Demand{{0, 1, 0}}, []int{3, 1}},
		{"too few", Optimal, []int{0}, []int{0, 2, 2, 7}, 2, busy, []int{2}},
		{"none left", Paper, []int{0, 1}, []int{1, 0}, 1, busy, nil},
		{"none wanted", Optimal, []int{0}, all, 0, busy, nil},
		{"no owner", Paper, nil, all, 2, nil, []int{0, 4}},
	} {
		if got := m.Choose(c.p, c.have, c.candidates, c.n, c.demand); !slices.Equal(got, c.want) {
			t.Errorf("%s, %s: got %v, want %v", c.p, c.name, got, c.want)
		}
	}
}

func TestNoPairBeatsOptimal(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for i := range 500 {
		m, demand := randomCase(rng)
		chosen := m.Choose(Optimal, []int{0}, everywhere(m), 2, demand)
		cost := m.Cost(append(chosen, 0), demand)
		for a := 1; a < len(m); a++ {
			for b := 1; b < a; b++ {
				if other := m.Cost([]int{0, a, b}, demand); other < cost*(1-1e-9) {
					t.Fatalf("case %d: %v costs %v, but %d and %d cost %v", i, chosen, cost, a, b, other)
				}
			}
		}
	}
}
