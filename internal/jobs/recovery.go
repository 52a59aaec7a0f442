package jobs

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// After a restore, a span's candidate is the highest row that any region or any
// drive's label has for it. It is current if its owner, not itself restored, says so,
// or if a quorum of its drives has never been above its epoch: a later row serves
// only once a majority of this one's drives, or of its targets, is fenced past it.
// Labels only suggest rows, so one that is missing or old can hold a span back but
// never bring in a stale row.

// Evidence is what one round of a recovery has gathered.
type Evidence struct {
	// Peers has the other regions' states, each confirmed by its leader.
	Peers map[string]*fsm.State
	// Drives has those that answered, by world wide name.
	Drives map[string]fsm.Sighting
}

// Witnesses returns the regions that a recovery must hear from. Any of them may be
// alone in knowing of a row.
func Witnesses(s *fsm.State) (names []string) {
	for _, region := range s.Regions {
		if region.Name != s.Region && !region.Gone() && !slices.Contains(s.Recovery.Without, region.Name) {
			names = append(names, region.Name)
		}
	}
	return names
}

// rows returns those that can be taken as they are, and those that count only where
// a quorum stands at their very epoch. A survivor's log may end in rows that were never
// committed, and an abridged row cannot bring a drive out of its seal.
func (e Evidence) rows(s *fsm.State) (sure, hints []*rangetable.Row) {
	hints = slices.Clone(s.Recovery.Hints)
	for _, name := range slices.Sorted(maps.Keys(e.Peers)) {
		sure = append(sure, e.Peers[name].Table.Rows()...)
	}
	for _, wwn := range slices.Sorted(maps.Keys(e.Drives)) {
		for _, row := range cmp.Or(e.Drives[wwn].Label, new(fsm.Label)).Rows {
			if fsm.Abridged(row) {
				hints = append(hints, row)
			} else {
				sure = append(sure, row)
			}
		}
	}
	return sure, hints
}

// Leads returns the addresses of the drives that may know something. What is found
// there can give further leads.
func (e Evidence) Leads(s *fsm.State) []string {
	leads := map[string]bool{}
	for _, slot := range s.Slots {
		leads[slot.Addr] = true
	}
	for _, row := range slices.Concat(e.rows(s)) {
		if _, held := s.Withheld(row.Span); held {
			for _, ref := range row.All() {
				peer := e.Peers[ref.Region]
				leads[ref.Addr] = leads[ref.Addr] || (!ref.Lost && (peer == nil || peer.Recovery != nil))
			}
		}
	}
	for _, d := range s.Drives {
		if d.Use == fsm.Held || d.Health == fsm.Up {
			leads[d.Addr] = d.Use == fsm.Held
		}
	}
	maps.DeleteFunc(leads, func(_ string, wanted bool) bool { return !wanted })
	return slices.Sorted(maps.Keys(leads))
}

// Reckon returns what the evidence settles.
func (e Evidence) Reckon(s *fsm.State) fsm.Settle {
	c := fsm.Settle{Round: s.Recovery.Round}
	e.tally(s, &c)
	missing := slices.DeleteFunc(Witnesses(s), func(name string) bool { return e.Peers[name] != nil })
	if c.Complete = len(missing) == 0; !c.Complete {
		why := fmt.Sprintf("it waits to hear from %s; bring that back, or if it is lost for good run `kkv server resume --region %s --without %s`",
			strings.Join(missing, " and "), s.Region, strings.Join(missing, ","))
		for _, u := range s.Recovery.Unsettled {
			c.Unsettled = append(c.Unsettled, fsm.Unsettled{Span: u.Span, Why: why})
		}
		return c
	}
	sure, hints := e.rows(s)
	hints = slices.DeleteFunc(hints, func(row *rangetable.Row) bool {
		return !quorum(row, func(ref rangetable.Drive) bool { return e.Drives[ref.WWN].Epoch == row.Epoch })
	})
	best := Highest(append(hints, sure...)) // in which a hint loses a tie
	gaps := e.gaps(s, best, &c)
	for _, u := range s.Recovery.Unsettled {
		for _, row := range best.Overlapping(u.Span) {
			e.judge(s, clip(row, u.Span), &c)
		}
		for _, gap := range gaps {
			if gap = gap.Intersect(u.Span); !gap.Empty() {
				c.Unsettled = append(c.Unsettled, fsm.Unsettled{Span: gap, Why: e.explainGap(s, gap)})
			}
		}
	}
	slices.SortFunc(c.Unsettled, func(a, b fsm.Unsettled) int { return strings.Compare(string(a.Span.Start), string(b.Span.Start)) })
	return c
}

// tally notes the highest numbers in use, and which drives are still this region's.
func (e Evidence) tally(s *fsm.State, c *fsm.Settle) {
	foreign := map[string]bool{}
	for _, peer := range e.Peers {
		c.Clock = max(c.Clock, peer.Clock)
		for _, d := range peer.Drives {
			if foreign[d.WWN] = foreign[d.WWN] || (d.Use != fsm.Held && d.Health < fsm.Dead); d.Loan.Region == s.Region {
				c.LastJob = max(c.LastJob, d.Loan.Job)
			}
		}
	}
	for _, row := range slices.Concat(e.rows(s)) {
		c.Clock = max(c.Clock, row.Epoch)
	}
	for _, wwn := range slices.Sorted(maps.Keys(e.Drives)) {
		v := e.Drives[wwn]
		if c.Clock = max(c.Clock, v.Epoch); v.Label != nil {
			foreign[wwn] = foreign[wwn] || v.Label.Region != s.Region
			v.Label = &fsm.Label{Region: v.Label.Region, Drive: v.Label.Drive}
		}
		if !foreign[wwn] {
			c.Sightings = append(c.Sightings, v)
		}
	}
	for _, d := range s.Drives {
		if d.Use == fsm.Held && foreign[d.WWN] {
			c.Foreign = append(c.Foreign, d.WWN)
		}
	}
}

// clip returns a copy of the part of a row that lies in span.
func clip(row *rangetable.Row, span rangetable.Span) *rangetable.Row {
	part := row.Clone()
	part.Span = row.Span.Intersect(span)
	return part
}

func quorum(row *rangetable.Row, has func(rangetable.Drive) bool) bool {
	lowerHalf := row.SplitAt != "" && row.Span.End != "" && row.SplitAt >= row.Span.End
	return majority(row.Drives, has) && (len(row.Targets) == 0 || lowerHalf || majority(row.Targets, has))
}

// judge settles a candidate, or says why not.
func (e Evidence) judge(s *fsm.State, row *rangetable.Row, c *fsm.Settle) {
	vouched := false
	if owner := e.Peers[row.Owner]; owner != nil {
		theirs := owner.Table.Lookup(rangetable.Position{Key: row.Span.Start})
		vouched = theirs != nil && theirs.Epoch == row.Epoch
	}
	proved := quorum(row, func(ref rangetable.Drive) bool { return e.holds(ref, row) })
	if !vouched && !proved && (!s.Recovery.UndoMoves || !e.looksAborted(s, row)) {
		c.Unsettled = append(c.Unsettled, fsm.Unsettled{Span: row.Span, Why: e.explain(s, row)})
		return
	}
	if row.Owner == s.Region {
		for i, ref := range row.Drives {
			// A region that has given a copy up would never take a row that counts on it.
			if d, certain := e.record(ref); certain && (d == nil || d.Use != fsm.Holding || !d.Span.Overlaps(row.Span)) {
				row.Drives[i].Lost = true
			}
		}
	}
	if row.Involves(s.Region) {
		c.Rows = append(c.Rows, row)
	}
}

// looksAborted reports whether a move's old drives are as they were, and all its new
// ones are accounted for. That is what an abort leaves if the region dies before it has
// labelled a drive. It is no proof: the old drives may have been cut off while the range
// moved on twice.
func (e Evidence) looksAborted(s *fsm.State, row *rangetable.Row) bool {
	unheard := func(ref rangetable.Drive) bool { return !ref.Lost && !e.heard(s, ref) }
	return len(row.Targets) > 0 && !slices.ContainsFunc(row.Targets, unheard) &&
		majority(row.Drives, func(ref rangetable.Drive) bool { return e.holds(ref, row) })
}

// heard reports whether it is known what has become of a drive.
func (e Evidence) heard(s *fsm.State, ref rangetable.Drive) bool {
	_, seen := e.Drives[ref.WWN]
	_, certain := e.record(ref)
	return seen || certain || slices.ContainsFunc(s.Drives, func(d *fsm.Drive) bool { return d.WWN == ref.WWN && d.Use != fsm.Held })
}

// record returns what a drive's own region has on it, and whether that can be believed.
func (e Evidence) record(ref rangetable.Drive) (d *fsm.Drive, certain bool) {
	peer := e.Peers[ref.Region]
	if peer == nil {
		return nil, false
	}
	if d = peer.Drive(ref.ID); d == nil {
		return nil, !peer.Recovering()
	}
	return d, d.Use != fsm.Held
}

// holds reports whether a drive has the row's copy, and has served no later row. A
// region commits an epoch before it fences, so its word will do for its drive's.
func (e Evidence) holds(ref rangetable.Drive, row *rangetable.Row) bool {
	if d, certain := e.record(ref); certain {
		return d != nil && d.Use == fsm.Holding && d.Epoch <= row.Epoch && d.Span.Overlaps(row.Span)
	}
	return e.Drives[ref.WWN].Holds(ref, row)
}

// gaps returns the spans for which nobody has a row although there should be one. A
// first range of this region's has none yet only if all its drives can say so.
func (e Evidence) gaps(s *fsm.State, best *rangetable.Table, c *fsm.Settle) []rangetable.Span {
	covered := best.Clone()
	cover := func(span rangetable.Span) bool {
		free := len(covered.Overlapping(span)) == 0
		if free {
			covered.Put(&rangetable.Row{Span: span})
		}
		return free
	}
	for _, name := range slices.Sorted(maps.Keys(e.Peers)) {
		for _, span := range e.Peers[name].Unplaced {
			cover(span)
		}
	}
	silent := slices.ContainsFunc(s.Drives, func(d *fsm.Drive) bool { return d.Use == fsm.Held && e.Drives[d.WWN].WWN == "" })
	for _, span := range s.Recovery.Unplaced {
		if _, held := s.Withheld(span); held && !silent && cover(span) {
			c.Unplaced = append(c.Unplaced, span)
		}
	}
	return Gaps(&covered)
}
