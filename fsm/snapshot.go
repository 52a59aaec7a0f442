package fsm

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Snapshot is a State in a form that a codec can carry.
type Snapshot struct {
	State  State             `msgpack:"state"`
	Rows   []*rangetable.Row `msgpack:"rows"`
	Ranges []*Range          `msgpack:"ranges"`
}

// Snapshot returns all of s. Equal states give equal snapshots.
func (s *State) Snapshot() Snapshot {
	snap := Snapshot{State: *s, Rows: append([]*rangetable.Row{}, s.Table.Rows()...)}
	for _, row := range snap.Rows {
		if notes := s.Ranges[row.Span.Start]; notes != nil {
			snap.Ranges = append(snap.Ranges, notes)
		}
	}
	return snap
}

// Restore returns the state that a freshly decoded snapshot holds, and takes it over.
func (snap Snapshot) Restore() (*State, error) {
	s := snap.State
	if slices.Contains(s.Drives, nil) || slices.Contains(s.Jobs, nil) || slices.Contains(s.History, nil) || slices.Contains(snap.Ranges, nil) {
		return nil, fmt.Errorf("%w: the snapshot has an empty entry", ErrInvalid)
	}
	if s.Recovery != nil && slices.Contains(s.Recovery.Hints, nil) {
		return nil, fmt.Errorf("%w: the snapshot has an empty row", ErrInvalid)
	}
	s.Table, s.Ranges = rangetable.Table{}, make(map[rangetable.Key]*Range, len(snap.Ranges))
	for _, row := range snap.Rows {
		if err := checkRow(row); err != nil {
			return nil, err
		}
		s.Table.Put(row)
	}
	for _, notes := range snap.Ranges {
		s.Ranges[notes.Start] = notes
	}
	s.share()
	return &s, nil
}

// share makes equal strings one. Decoding gives each its own bytes, which would
// be a third of a large state.
func (s *State) share() {
	known := map[string]string{}
	one := func(texts ...*string) {
		for _, text := range texts {
			if first, ok := known[*text]; ok {
				*text = first
			} else {
				known[*text] = *text
			}
		}
	}
	for _, row := range s.Table.Rows() {
		one((*string)(&row.Span.Start), (*string)(&row.Span.End), &row.Owner)
		for i := range row.Drives {
			one(&row.Drives[i].Name, &row.Drives[i].Region, &row.Drives[i].Addr, &row.Drives[i].WWN)
		}
	}
	for _, d := range s.Drives {
		one(&d.Name, &d.Addr, &d.Host, &d.WWN, (*string)(&d.Span.Start), (*string)(&d.Span.End))
	}
	for i := range s.Slots {
		one(&s.Slots[i].Name, &s.Slots[i].Addr, &s.Slots[i].Host)
	}
	ranges := make(map[rangetable.Key]*Range, len(s.Ranges))
	for _, notes := range s.Ranges {
		one((*string)(&notes.Start), &notes.Why)
		ranges[notes.Start] = notes
	}
	s.Ranges = ranges
}
