package rangetable

import (
	"fmt"
	"slices"
)

// Epoch orders the versions of a row, and is its drives' Kinetic cluster
// version. It is a counter followed by the id of the region that issued it, so
// no two regions issue the same one. Zero is a drive that was never fenced.
type Epoch int64

const regionBits = 16

// Next returns the region's first epoch with a counter above e's.
func (e Epoch) Next(region uint16) Epoch {
	return (e>>regionBits+1)<<regionBits | Epoch(region)
}

// String shows the counter and the region's id.
func (e Epoch) String() string { return fmt.Sprintf("%d.%d", e>>regionBits, uint16(e)) }

// DriveID names one enrolment of a drive, in the whole cluster. A drive that is
// wiped and enrolled again gets a new one, so it cannot pass for the copy it lost.
type DriveID int64

// Drive is a row's reference to a drive.
type Drive struct {
	ID     DriveID `msgpack:"id"`
	Name   string  `msgpack:"name"`
	Region string  `msgpack:"region"`
	Addr   string  `msgpack:"addr"`
	WWN    string  `msgpack:"wwn"`
	// Lost marks a copy that is gone. It is never asked, and counts as a refusal.
	Lost bool `msgpack:"lost,omitempty"`
	// Behind marks a copy that may have missed writes. It counts in quorums, but
	// nearest reads avoid it.
	Behind bool `msgpack:"behind,omitempty"`
	// Absences is how many of the drive's outages this row has accounted for.
	Absences uint32 `msgpack:"absences,omitempty"`
}

// Row places one range. Rows are shared, so one is never changed: see Clone.
type Row struct {
	Span  Span  `msgpack:"span"`
	Epoch Epoch `msgpack:"epoch"`
	// Owner is the region whose Raft group alone may replace this row.
	Owner string `msgpack:"owner"`
	// Drives are the copies: the original, in the owner's region, then the backups.
	Drives []Drive `msgpack:"drives"`
	// Targets is set during a move. Operations on keys from SplitAt up then need
	// a majority of Drives and a majority of Targets.
	Targets []Drive `msgpack:"targets,omitempty"`
	SplitAt Key     `msgpack:"split_at,omitempty"`
	// Catalogue is the oldest generation of the table catalogue that a client
	// may use with this row.
	Catalogue uint64 `msgpack:"catalogue,omitempty"`
	// Needs is what the tables of that generation ask of the range.
	Needs Needs     `msgpack:"needs,omitempty"`
	Tail  TailStage `msgpack:"tail,omitempty"`

	// Sealed means that a purge has the drives to itself. No client uses this epoch.
	Sealed bool `msgpack:"sealed,omitempty"`
	// Purges counts the range's purges, and Floor is the highest time of any
	// tombstone that they dropped.
	Purges uint64 `msgpack:"purges,omitempty"`
	Floor  uint64 `msgpack:"floor,omitempty"`
	// Sweep is the last purge's work, until every drive is known to have done it.
	Sweep *Sweep `msgpack:"sweep,omitempty"`
}

// Sweep is a batch of keys that a drive deletes before it leaves the epoch Seal.
type Sweep struct {
	Seal Epoch   `msgpack:"seal"`
	Keys []Swept `msgpack:"keys"`
	// Hashes has one for each key, which is all that a client needs.
	Hashes []uint32 `msgpack:"hashes"`
}

// Brief returns s without the work, for those who need not do it. s may be nil.
func (s *Sweep) Brief() *Sweep {
	if s == nil {
		return nil
	}
	return &Sweep{Hashes: s.Hashes}
}

// Swept is a key whose Paxos records go, and with Tombstone its data record too.
type Swept struct {
	Key       []byte `msgpack:"key"` // the drive key of the data record
	Tombstone bool   `msgpack:"tombstone,omitempty"`
}

// Clone returns a copy that may be changed.
func (r *Row) Clone() *Row {
	c := *r
	c.Drives, c.Targets = slices.Clone(r.Drives), slices.Clone(r.Targets)
	return &c
}

// At returns the part of r around p in which every key needs the same quorum:
// r itself, unless it is being split.
func (r *Row) At(p Position) *Row {
	if r.SplitAt == "" {
		return r
	}
	part := *r
	part.SplitAt = ""
	if upper := r.Span.Intersect(Span{Start: r.SplitAt}); !upper.Empty() && p.In(upper) {
		part.Span = upper
	} else {
		part.Span, part.Targets = r.Span.Intersect(Span{End: r.SplitAt}), nil
	}
	return &part
}

// All returns Drives, then the Targets that are not among them.
func (r *Row) All() []Drive {
	all := slices.Clip(r.Drives)
	for _, d := range r.Targets {
		if Index(r.Drives, d.ID) < 0 {
			all = append(all, d)
		}
	}
	return all
}

// Involves reports whether the region owns r or holds one of its drives.
func (r *Row) Involves(region string) bool {
	in := func(d Drive) bool { return d.Region == region }
	return r.Owner == region || slices.ContainsFunc(r.Drives, in) || slices.ContainsFunc(r.Targets, in)
}

// Quorum reports whether the drives that has accepts are a majority of Drives
// and, during a move, of Targets.
func (r *Row) Quorum(has func(DriveID) bool) bool {
	return majority(r.Drives, has) && (len(r.Targets) == 0 || majority(r.Targets, has))
}

func majority(set []Drive, has func(DriveID) bool) bool {
	n := 0
	for i := range set {
		if !set[i].Lost && has(set[i].ID) {
			n++
		}
	}
	return 2*n > len(set)
}

// Index returns the place of a drive in set, or -1.
func Index(set []Drive, id DriveID) int {
	return slices.IndexFunc(set, func(d Drive) bool { return d.ID == id })
}
