package fsm

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A restored state has forgotten an unknown stretch of its own past, so nothing in
// it is believed. It starts with no rows and no jobs, and with every drive Held.
// There is then nothing to serve, fence, trim or empty, and no code needs to be told
// to hold back. Settle brings back the spans whose current row has been proved.

const (
	// epochJump and jobJump clear what the lost past issued to drives and regions
	// that cannot be asked: 16 million epochs, and a million jobs.
	epochJump rangetable.Epoch = 1 << 40
	jobJump   JobID            = 1_000_000
)

// Recovery is what a restored region has yet to account for.
type Recovery struct {
	// Round counts the Settles.
	Round uint64 `msgpack:"round"`
	// Surveyed means that every other region has been heard once.
	Surveyed bool `msgpack:"surveyed,omitempty"`
	// Unsettled is the spans whose current row is not known, in key order.
	Unsettled []Unsettled `msgpack:"unsettled,omitempty"`
	// Hints and Unplaced are what the restored state had.
	Hints    []*rangetable.Row `msgpack:"hints,omitempty"`
	Unplaced []rangetable.Span `msgpack:"unplaced,omitempty"`
	// Without names the regions that an operator has declared lost.
	Without []string `msgpack:"without,omitempty"`
	// UndoMoves is an operator's word that no drive with a later row is out of sight.
	UndoMoves bool `msgpack:"undo_moves,omitempty"`
}

// Unsettled is a span that a recovery holds back, and what it waits for.
type Unsettled struct {
	Span rangetable.Span `msgpack:"span"`
	Why  string          `msgpack:"why"`
}

// Label is what a region writes on a holding drive before each fence, so that the
// drives can tell a restored region what it has forgotten.
type Label struct {
	Region string `msgpack:"region"`
	// Drive is as it will be after the fence.
	Drive Drive `msgpack:"drive"`
	// Rows are committed: the drive's own, and usually the next in key order.
	Rows []*rangetable.Row `msgpack:"rows,omitempty"`
}

// Label returns d's label. The next row leads from a split's lower half to its upper,
// whose drives the restored state may never have heard of.
func (s *State) Label(d *Drive) Label {
	label := Label{Region: s.Region, Drive: *d, Rows: s.Table.Overlapping(d.Span)}
	if next := s.Table.Lookup(rangetable.Position{Key: d.Span.End}); d.Span.End != "" && next != nil && (d.Untrimmed || next.Sweep == nil) {
		label.Rows = append(label.Rows, next)
	}
	return label
}

// Brief returns the least of a label that will do, for a full drive: its own rows, and
// of a purge only its seal.
func (l Label) Brief() Label {
	rows := l.Rows
	l.Rows = nil
	for _, row := range rows {
		brief := *row
		if brief.Sweep = nil; row.Sweep != nil && row.Sweep.Seal != 0 {
			brief.Sweep = &rangetable.Sweep{Seal: row.Sweep.Seal}
		}
		if row.Span.Overlaps(l.Drive.Span) {
			l.Rows = append(l.Rows, &brief)
		}
	}
	return l
}

// Abridged reports whether a row comes from a brief label, and lacks its purge's keys.
func Abridged(row *rangetable.Row) bool {
	return row.Sweep != nil && row.Sweep.Seal != 0 && len(row.Sweep.Keys) == 0
}

// Restored returns the state from which self starts a new group of a higher lineage.
func (s *State) Restored(self Server, lineage uint64) *State {
	next := s.clone()
	r := &Recovery{Unsettled: []Unsettled{{Why: "it has yet to ask its drives and the other regions"}}, Hints: next.Table.Rows(), Unplaced: next.Unplaced}
	if old := s.Recovery; old != nil {
		r.Hints, r.Unplaced = slices.Concat(old.Hints, r.Hints), slices.Concat(old.Unplaced, r.Unplaced)
	}
	if i, ok := next.regionIndex(s.Region); ok {
		next.Regions[i] = next.Regions[i].With(self)
		next.Regions[i].Lineage = lineage
	}
	if s.Standing(s.Region) == Evicted {
		return next
	}
	next.Recovery, next.Clock = r, s.Clock+epochJump
	next.Table, next.Jobs, next.Unplaced, next.Drives = rangetable.Table{}, nil, nil, nil
	for _, d := range s.Drives {
		if d.Health != Wiped {
			next.Drives = append(next.Drives, &Drive{Slot: d.Slot, ID: d.ID, WWN: d.WWN, Capacity: d.Capacity, Use: Held, Draining: d.Draining})
		}
	}
	return next
}

// Recovering reports whether some span is still unsettled after a restore.
func (s *State) Recovering() bool { return s.Recovery != nil && len(s.Recovery.Unsettled) > 0 }

// Unsurveyed reports whether a restored region has yet to hear from the others.
func (s *State) Unsurveyed() bool { return s.Recovery != nil && !s.Recovery.Surveyed }

// Withheld returns why some key of span has no row here after a restore, or nothing.
func (s *State) Withheld(span rangetable.Span) (why string, held bool) {
	if s.Recovery != nil {
		for _, u := range s.Recovery.Unsettled {
			if u.Span.Overlaps(span) {
				return u.Why, true
			}
		}
	}
	return "", false
}

// Forgo lets a recovery go on without regions that are lost for good, or without the
// word of a move's new drives.
type Forgo struct {
	Regions   []string `msgpack:"regions"`
	UndoMoves bool     `msgpack:"undo_moves,omitempty"`
}

func (s *State) forgo(c *Forgo) error {
	if s.Recovery == nil {
		return fmt.Errorf("%w: region %s is not recovering", ErrStale, s.Region)
	}
	for _, name := range c.Regions {
		if _, known := s.FindRegion(name); !known || name == s.Region {
			return fmt.Errorf("%w: no other region is named %q", ErrInvalid, name)
		}
	}
	r := *s.Recovery
	r.Without = slices.Compact(slices.Sorted(slices.Values(slices.Concat(r.Without, c.Regions))))
	r.UndoMoves, s.Recovery = r.UndoMoves || c.UndoMoves, &r
	return nil
}

// Settle records what one round of a recovery has found.
type Settle struct {
	Round uint64 `msgpack:"round"`
	// Complete means that every other region answered. Without that no span is
	// settled and no drive is freed.
	Complete bool `msgpack:"complete"`
	// Clock and LastJob are the highest that any drive or region has seen.
	Clock   rangetable.Epoch `msgpack:"clock"`
	LastJob JobID            `msgpack:"last_job"`
	// Rows are proved current, and Unplaced never had any. Unsettled is what remains.
	Rows      []*rangetable.Row `msgpack:"rows"`
	Unplaced  []rangetable.Span `msgpack:"unplaced"`
	Unsettled []Unsettled       `msgpack:"unsettled"`
	Sightings []Sighting        `msgpack:"sightings"`
	// Foreign has the world wide names of held drives that another region has taken on.
	Foreign []string `msgpack:"foreign"`
}

// News reports whether settling would change s.
func (c Settle) News(s *State) bool {
	next, err := s.Apply(Command{Settle: &c})
	return err == nil && (next.Recovery == nil || next.Unsurveyed() != s.Unsurveyed() ||
		!slices.Equal(next.Recovery.Unsettled, s.Recovery.Unsettled) || !slices.Equal(next.Drives, s.Drives))
}

func (s *State) settle(c *Settle) error {
	if s.Recovery == nil || s.Recovery.Round != c.Round {
		return fmt.Errorf("%w: the recovery has moved on", ErrStale)
	}
	if !c.Complete && len(c.Rows)+len(c.Unplaced) > 0 {
		return fmt.Errorf("%w: a span is settled only once every region has answered", ErrInvalid)
	}
	r, wasRecovering := *s.Recovery, s.Recovering()
	r.Round, r.Unsettled, s.Recovery = r.Round+1, c.Unsettled, &r
	if !r.Surveyed && !c.Complete {
		return nil
	}
	if s.Clock = max(s.Clock, c.Clock); !r.Surveyed {
		r.Surveyed, s.Clock, s.LastJob = true, s.Clock+epochJump, max(s.LastJob, c.LastJob)+jobJump
	}
	stock := s.takeStock(c)
	for _, row := range c.Rows {
		if err := checkRow(row); err != nil {
			return err
		}
		stock.expect(row)
		s.reinstate(row)
	}
	s.Unplaced = append(s.Unplaced, c.Unplaced...)
	stock.account(c.Complete)
	if wasRecovering && !s.Recovering() {
		r.Hints, r.Unplaced = nil, nil
		s.resumeUpkeep()
	}
	if !s.Recovering() && !slices.ContainsFunc(s.Drives, func(d *Drive) bool { return d.Use == Held }) {
		s.Recovery = nil
	}
	return nil
}

// reinstate takes a proved row back. The job that was working on an owned one is
// forgotten, so the row gets what an Abort would give it.
func (s *State) reinstate(row *rangetable.Row) {
	if s.learnCatalogue(row.Catalogue, row.Needs); row.Owner != s.Region {
		s.put(row)
		return
	}
	row = row.Clone()
	row.Targets, row.SplitAt, row.Sealed = nil, "", false
	if Abridged(row) {
		row.Purges++ // so that no swap in flight takes its key for untouched
	}
	s.publish(row)
	s.note(row.Span.Start, func(r *Range) {
		r.Why, r.Uneven, r.Quiet, r.Littered = "found again after its region's metadata was restored", true, false, true
	})
}

// resumeUpkeep repeats the trims that the lost past may have left undone.
func (s *State) resumeUpkeep() {
	for i, d := range s.Drives {
		if d.Use == Holding {
			untrimmed := *d
			untrimmed.Untrimmed = true
			s.Drives[i] = &untrimmed
		}
	}
	for start := range s.Ranges {
		if row := s.Table.Lookup(rangetable.Position{Key: start}); row == nil || row.Span.Start != start || row.Owner != s.Region {
			delete(s.Ranges, start)
		}
	}
}
