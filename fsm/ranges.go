package fsm

import (
	"cmp"
	"math"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Range is what an owner notes about a range besides its row. Times are Unix
// seconds, taken from commands.
type Range struct {
	Start rangetable.Key `msgpack:"start"`
	// Counters are read through State.Demand.
	Counters []Counter `msgpack:"counters,omitempty"` // by region
	// Why is the reason for the last move, and Moved its time.
	Why   string `msgpack:"why,omitempty"`
	Moved int64  `msgpack:"moved,omitempty"`
	// Scrubbed and Purged are when those jobs last ended.
	Scrubbed int64 `msgpack:"scrubbed,omitempty"`
	Purged   int64 `msgpack:"purged,omitempty"`
	// Reclaimed is the catalogue generation whose dropped tables are gone from it.
	Reclaimed uint64 `msgpack:"reclaimed,omitempty"`
	// Settled is the last generation for whose switches of mode it was caught up.
	Settled uint64 `msgpack:"settled,omitempty"`
	// Damaged is a drive whose copy has to be replaced, if the row still names it.
	Damaged rangetable.DriveID `msgpack:"damaged,omitempty"`
	// Lost counts the damaged copies that could not be repaired.
	Lost uint32 `msgpack:"lost,omitempty"`
	// Uneven means that a fence or a partition may have cut off some write's third
	// copy. That cannot be while it is Quiet: without a reported write since its
	// copies were last compared.
	Uneven bool `msgpack:"uneven,omitempty"`
	Quiet  bool `msgpack:"quiet,omitempty"`
	// Littered means that it may have tombstones or Paxos records.
	Littered bool `msgpack:"littered,omitempty"`
}

// Counter is a Demand in 16 bytes, since there is one for each range and region.
type Counter struct {
	Region  uint16 `msgpack:"region"` // its id
	Nearest uint32 `msgpack:"nearest,omitempty"`
	Strong  uint32 `msgpack:"strong,omitempty"`
	Writes  uint32 `msgpack:"writes,omitempty"`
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
	notes.Counters = slices.Clone(notes.Counters)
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
			s.note(row.Span.Start, func(r *Range) { r.Uneven, r.Quiet = true, false })
		}
	}
	return nil
}

// KeepAll is the Count.Keep that decays nothing.
const KeepAll = 1 << 16

// maxCount is where a count stops: at millions of accesses a second.
const maxCount = math.MaxUint32

// Count decays the access counters and adds a batch to them.
type Count struct {
	// Keep is the share of the old counts that remains, out of KeepAll. It is an
	// integer so that every replica computes the same.
	Keep     uint64   `msgpack:"keep"`
	Accesses []Access `msgpack:"accesses"`
}

// Access is demand for the range that holds Key.
type Access struct {
	Key rangetable.Key `msgpack:"key"`
	Demand
	// Littered means that some were deletes or swaps.
	Littered bool `msgpack:"littered,omitempty"`
}

func (s *State) count(c *Count) error {
	for start, notes := range s.Ranges {
		if len(notes.Counters) > 0 {
			s.note(start, func(r *Range) { r.Counters = decay(r.Counters, min(c.Keep, KeepAll)) })
		}
	}
	for _, access := range c.Accesses {
		row := s.Table.Lookup(rangetable.Position{Key: access.Key})
		if region, known := s.FindRegion(access.Region); known && row != nil && row.Owner == s.Region {
			s.note(row.Span.Start, func(r *Range) {
				r.add(region.ID, access.Demand)
				r.Littered, r.Quiet = r.Littered || access.Littered, r.Quiet && access.Writes == 0
			})
		}
	}
	return nil
}

func (r *Range) add(region uint16, more Demand) {
	i, ok := slices.BinarySearchFunc(r.Counters, region, func(c Counter, id uint16) int { return cmp.Compare(c.Region, id) })
	if !ok {
		r.Counters = slices.Insert(r.Counters, i, Counter{Region: region})
	}
	sum := r.Counters[i].demand("").Plus(more)
	r.Counters[i] = Counter{region, uint32(sum.Nearest), uint32(sum.Strong), uint32(sum.Writes)}
}

func (c Counter) demand(region string) Demand {
	return Demand{region, uint64(c.Nearest), uint64(c.Strong), uint64(c.Writes)}
}

// Demand returns the counts for the owned range that starts there, by region.
func (s *State) Demand(start rangetable.Key) (demand []Demand) {
	counters := s.Notes(start).Counters
	for _, region := range s.Regions {
		if i := slices.IndexFunc(counters, func(c Counter) bool { return c.Region == region.ID }); i >= 0 {
			demand = append(demand, counters[i].demand(region.Name))
		}
	}
	return demand
}

// Plus returns the sum of both counts, for d's region.
func (d Demand) Plus(more Demand) Demand {
	sum := func(a, b uint64) uint64 { return min(min(a, maxCount)+min(b, maxCount), maxCount) }
	return Demand{d.Region, sum(d.Nearest, more.Nearest), sum(d.Strong, more.Strong), sum(d.Writes, more.Writes)}
}

// decay returns the counters scaled, without the regions that have nothing left.
func decay(counters []Counter, keep uint64) []Counter {
	scale := func(n uint32) uint32 { return uint32(uint64(n) * keep / KeepAll) }
	scaled := make([]Counter, 0, len(counters))
	for _, c := range counters {
		if c = (Counter{c.Region, scale(c.Nearest), scale(c.Strong), scale(c.Writes)}); c != (Counter{Region: c.Region}) {
			scaled = append(scaled, c)
		}
	}
	if len(scaled) == 0 {
		return nil
	}
	return scaled
}
