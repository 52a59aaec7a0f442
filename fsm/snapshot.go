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
	snap := Snapshot{State: *s, Rows: s.Table.Rows()}
	for _, row := range snap.Rows {
		if notes := s.Ranges[row.Span.Start]; notes != nil {
			snap.Ranges = append(snap.Ranges, notes)
		}
	}
	return snap
}

// Restore returns the state that the snapshot holds.
func (snap Snapshot) Restore() (*State, error) {
	s := snap.State
	if slices.Contains(s.Drives, nil) || slices.Contains(s.Jobs, nil) || slices.Contains(s.History, nil) || slices.Contains(snap.Ranges, nil) {
		return nil, fmt.Errorf("%w: the snapshot has an empty entry", ErrInvalid)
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
	return &s, nil
}
