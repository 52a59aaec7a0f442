package fsm

import (
	"math/bits"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Range is what an owner notes about a range besides its row. Times are Unix
// seconds, taken from commands.
type Range struct {
	Start  rangetable.Key `msgpack:"start"`
	Demand []Demand       `msgpack:"demand,omitempty"` // by region
	// Why is the reason for the last move, and Moved its time.
	Why   string `msgpack:"why,omitempty"`
	Moved int64  `msgpack:"moved,omitempty"`
	// Scrubbed is when the copies' checksums were last verified.
	Scrubbed int64 `msgpack:"scrubbed,omitempty"`
	// Uneven means that a fence or a partition may have cut off some write's third copy.
	Uneven bool `msgpack:"uneven,omitempty"`
	// Lost counts the damaged copies that could not be repaired.
	Lost int `msgpack:"lost,omitempty"`
	// Littered means that it may have tombstones or Paxos records, and Purged is
	// when the last purge ended.
	Littered bool  `msgpack:"littered,omitempty"`
	Purged   int64 `msgpack:"purged,omitempty"`
	// Reclaimed is the catalogue generation whose dropped tables are gone from it.
	Reclaimed uint64 `msgpack:"reclaimed,omitempty"`
	// Damaged is a drive whose copy has to be replaced, if the row still names it.
	Damaged rangetable.DriveID `msgpack:"damaged,omitempty"`
}

// Demand counts one region's accesses to a range, by kind.
type Demand struct {
	Region  string `msgpack:"region"`
	Nearest uint64 `msgpack:"nearest,omitempty"`
	Strong  uint64 `msgpack:"strong,omitempty"`
	Writes  uint64 `msgpack:"writes,omitempty"`
}

// Notes returns the notes on the owned range that starts there.
func (s *State) Notes(start rangetable.Key) Range {
	if notes := s.Ranges[start]; notes != nil {
		return *notes
	}
	return Range{Start: start}
}

func (s *State) note(start rangetable.Key, change func(*Range)) {
	notes := s.Notes(start)
	notes.Demand = slices.Clone(notes.Demand)
	change(&notes)
	s.Ranges[start] = &notes
}

// Doubt marks as Uneven the owned ranges with a copy in a region that was cut off.
type Doubt struct {
	Region string `msgpack:"region"`
}

func (s *State) doubt(c *Doubt) error {
	for _, row := range s.Owned() {
		if row.Involves(c.Region) {
			s.note(row.Span.Start, func(r *Range) { r.Uneven = true })
		}
	}
	return nil
}

// KeepAll is the Count.Keep that decays nothing.
const KeepAll = 1 << 16

// maxCount keeps sums from overflowing, whatever clients report.
const maxCount = 1 << 60

// Count decays the access counters and adds a batch to them.
type Count struct {
	// Keep is the share of the old counts that remains, out of KeepAll. It is an
	// integer so that every replica computes the same.
	Keep     uint64   `msgpack:"keep"`
	Accesses []Access `msgpack:"accesses"`
}

// Access is demand for the range that holds Key.
type Access struct {
	Key    rangetable.Key `msgpack:"key"`
	Demand `msgpack:",inline"`
	// Littered means that some were deletes or swaps.
	Littered bool `msgpack:"littered,omitempty"`
}

func (s *State) count(c *Count) error {
	for start, notes := range s.Ranges {
		if len(notes.Demand) > 0 {
			s.note(start, func(r *Range) { r.Demand = decay(r.Demand, min(c.Keep, KeepAll)) })
		}
	}
	for _, access := range c.Accesses {
		row := s.Table.Lookup(rangetable.Position{Key: access.Key})
		if _, known := s.FindRegion(access.Region); known && row != nil && row.Owner == s.Region {
			s.note(row.Span.Start, func(r *Range) {
				r.add(access.Demand)
				r.Littered = r.Littered || access.Littered
			})
		}
	}
	return nil
}

func (r *Range) add(more Demand) {
	i, ok := slices.BinarySearchFunc(r.Demand, more.Region, func(d Demand, region string) int { return strings.Compare(d.Region, region) })
	if !ok {
		r.Demand = slices.Insert(r.Demand, i, Demand{Region: more.Region})
	}
	r.Demand[i] = r.Demand[i].Plus(more)
}

// Plus returns the sum of both counts, for d's region.
func (d Demand) Plus(more Demand) Demand {
	sum := func(a, b uint64) uint64 { return min(min(a, maxCount)+min(b, maxCount), maxCount) }
	return Demand{d.Region, sum(d.Nearest, more.Nearest), sum(d.Strong, more.Strong), sum(d.Writes, more.Writes)}
}

// decay scales demand in place, and drops regions with nothing left.
func decay(demand []Demand, keep uint64) []Demand {
	scale := func(n uint64) uint64 {
		hi, lo := bits.Mul64(n, keep)
		scaled, _ := bits.Div64(hi, lo, KeepAll)
		return scaled
	}
	for i, d := range demand {
		demand[i] = Demand{d.Region, scale(d.Nearest), scale(d.Strong), scale(d.Writes)}
	}
	return slices.DeleteFunc(demand, func(d Demand) bool { return d == Demand{Region: d.Region} })
}
