package fsm

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

func checkRow(row *rangetable.Row) error {
	if row == nil || row.Span.Empty() || row.Epoch <= 0 || row.Owner == "" || len(row.Drives) == 0 {
		return fmt.Errorf("%w: a row needs a span, an epoch, an owner and drives", ErrInvalid)
	}
	return nil
}

// Owned returns the rows that this region owns, in key order.
func (s *State) Owned() []*rangetable.Row {
	var owned []*rangetable.Row
	for _, row := range s.Table.Rows() {
		if row.Owner == s.Region {
			owned = append(owned, row)
		}
	}
	return owned
}

// OwnedRow returns the row of exactly that span if this region owns it, or nil.
func (s *State) OwnedRow(span rangetable.Span) *rangetable.Row {
	if row := s.Table.Lookup(rangetable.Position{Key: span.Start}); row != nil && row.Span == span && row.Owner == s.Region {
		return row
	}
	return nil
}

// Install takes rows that another region issued. Those that are not news are skipped.
type Install struct {
	// From is the region that sent them. If it is evicted they are refused, whoever owns
	// them: its heir has gone on from the rows that the survivors had at the verdict.
	From string            `msgpack:"from,omitempty"`
	Rows []*rangetable.Row `msgpack:"rows"`
}

// Accepts reports whether installing row would change s.
func (s *State) Accepts(row *rangetable.Row) bool {
	if checkRow(row) != nil || s.Standing(row.Owner) == Evicted || s.Standing(s.Region) == Evicted || !s.Table.Supersedes(row) {
		return false
	}
	if _, held := s.Withheld(row.Span); held {
		return false
	}
	// This region forgets a row when it leaves it, so the table alone cannot tell
	// that a row is old. The drives can.
	for _, ref := range row.All() {
		if d := s.Drive(ref.ID); d != nil && !ref.Lost && d.Use != Held && !d.serves(row) {
			return false
		}
	}
	return row.Involves(s.Region) || len(s.Table.Overlapping(row.Span)) > 0
}

func (d *Drive) serves(row *rangetable.Row) bool {
	return (d.Use == Reserved || d.Use == Holding) && row.Epoch > d.Floor && d.Span.Overlaps(row.Span)
}

func (s *State) install(c *Install) error {
	if c.From != "" && s.Standing(c.From) == Evicted {
		return fmt.Errorf("%w: region %s is evicted", ErrStale, c.From)
	}
	for _, row := range c.Rows {
		if !s.Accepts(row) {
			continue
		}
		if s.put(row); row.Owner == s.Region {
			// The old owner's notes stay behind. The scrub that is now due finds again
			// whatever they said needed doing.
			s.note(row.Span.Start, func(r *Range) { r.Why, r.Uneven, r.Littered = "handed over by another region", true, true })
		}
	}
	return nil
}

// publish issues a new version of a row that this region owns or is handing over.
func (s *State) publish(row *rangetable.Row) {
	if row.Epoch = s.issue(); s.Catalogue > row.Catalogue {
		row.Catalogue, row.Needs = s.Catalogue, s.Needs
	}
	s.put(row)
}

// put stores a row, or the gap that it leaves here, and has the drives follow.
func (s *State) put(row *rangetable.Row) {
	s.Clock = max(s.Clock, row.Epoch)
	affected := row.All()
	for _, old := range s.Table.Overlapping(row.Span) {
		affected = append(affected, old.All()...)
	}
	if row.Involves(s.Region) {
		s.Table.Put(row)
	} else {
		s.Table.Remove(row.Span)
	}
	if row.Owner != s.Region {
		delete(s.Ranges, row.Span.Start)
	}
	for _, ref := range affected {
		if d := s.Drive(ref.ID); d != nil && (d.Use == Reserved || d.Use == Holding) {
			s.follow(*d)
		}
	}
}

// follow gives d the span and epoch of the rows that name it. There are two only
// while one half of a split has arrived without the other.
func (s *State) follow(d Drive) {
	var span rangetable.Span
	named := false
	for _, row := range s.Table.Overlapping(d.Span) {
		all := row.All()
		if i := rangetable.Index(all, d.ID); i < 0 || all[i].Lost || !d.serves(row) {
			continue
		}
		if !named {
			span.Start = row.Span.Start
		}
		named, span.End, d.Epoch = true, row.Span.End, max(d.Epoch, row.Epoch)
	}
	switch {
	case named:
		d.Untrimmed = d.Untrimmed || span != d.Span
		d.Use, d.Span, d.Loan = Holding, span, Loan{}
		s.putDrive(&d)
	case d.Use == Holding:
		s.free(d)
	}
}

// Amend changes what a row says about its drives: their addresses and flags.
type Amend struct {
	Span   rangetable.Span    `msgpack:"span"`
	Epoch  rangetable.Epoch   `msgpack:"epoch"` // of the row being replaced
	Drives []rangetable.Drive `msgpack:"drives"`
	// Swept means that every drive has left the last purge's seal.
	Swept bool `msgpack:"swept,omitempty"`
}

func (s *State) amend(c *Amend) error {
	old := s.OwnedRow(c.Span)
	if old == nil || old.Epoch != c.Epoch {
		return fmt.Errorf("%w: the row of %v has changed", ErrStale, c.Span)
	}
	row := old.Clone()
	if c.Swept {
		row.Sweep = nil
	}
	for _, set := range [][]rangetable.Drive{row.Drives, row.Targets} {
		for i := range set {
			if j := rangetable.Index(c.Drives, set[i].ID); j >= 0 {
				lost := set[i].Lost
				set[i] = c.Drives[j]
				set[i].Lost = set[i].Lost || lost
			}
		}
	}
	s.publish(row)
	return nil
}

// Adopt makes this region the owner of rows whose owner was evicted in its favour.
// They must be the highest that any surviving region has.
type Adopt struct {
	Rows []*rangetable.Row `msgpack:"rows"`
}

func (s *State) adopt(c *Adopt) error {
	if s.Recovering() {
		return fmt.Errorf("%w: region %s is recovering from a restore", ErrStale, s.Region)
	}
	for _, old := range c.Rows {
		if err := checkRow(old); err != nil {
			return err
		}
		if s.HeirOf(old.Owner) != s.Region {
			return fmt.Errorf("%w: region %s is not the heir of %s", ErrInvalid, s.Region, old.Owner)
		}
		newer := func(r *rangetable.Row) bool { return r.Epoch > old.Epoch }
		if slices.ContainsFunc(s.Table.Overlapping(old.Span), newer) {
			continue
		}
		// A move that no survivor saw the end of is undone. Every write since it began
		// reached a majority of the old drives as well.
		row := old.Clone()
		if row.SplitAt != "" && row.SplitAt <= row.Span.Start {
			// Only the upper half is left of this row, so the split did end.
			row.Drives, row.Tail = row.Targets, rangetable.NoTail
		}
		row.Owner, row.Targets, row.SplitAt, row.Sealed = s.Region, nil, "", false
		for i := range row.Drives {
			row.Drives[i].Lost = row.Drives[i].Lost || s.Standing(row.Drives[i].Region) == Evicted
		}
		s.Clock = max(s.Clock, old.Epoch)
		s.publish(row)
		s.note(row.Span.Start, func(r *Range) { r.Why, r.Littered = "inherited from evicted region "+old.Owner, true })
	}
	return nil
}

// HeirOf returns who inherits an evicted region's rows, following heirs that were
// evicted in turn. It is empty for any other region.
func (s *State) HeirOf(name string) string {
	heir := ""
	for range s.Regions {
		region, _ := s.FindRegion(name)
		if region.Standing != Evicted {
			return heir
		}
		heir, name = region.Heir, region.Heir
	}
	return ""
}

// RaiseCatalogue fences every owned range, so that clients must read at least
// this generation of the table catalogue.
type RaiseCatalogue struct {
	Generation uint64           `msgpack:"generation"`
	Needs      rangetable.Needs `msgpack:"needs,omitempty"`
	// NoDrops means that no table is being dropped, so it leaves nothing more to reclaim.
	// One that has left the catalogue was seen on its way by every range.
	NoDrops bool `msgpack:"no_drops,omitempty"`
}

func (s *State) learnCatalogue(generation uint64, needs rangetable.Needs) {
	if generation > s.Catalogue {
		s.Catalogue, s.Needs = generation, needs
	}
}

func (s *State) raiseCatalogue(c *RaiseCatalogue) error {
	s.learnCatalogue(c.Generation, c.Needs)
	for _, row := range s.Owned() {
		if row.Catalogue >= s.Catalogue {
			continue
		}
		if c.NoDrops && c.Generation == s.Catalogue && s.Notes(row.Span.Start).Reclaimed >= row.Catalogue {
			s.note(row.Span.Start, func(r *Range) { r.Reclaimed = s.Catalogue })
		}
		s.publish(row.Clone())
	}
	return nil
}
