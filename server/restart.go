package server

import (
	"errors"
	"fmt"

	"github.com/hashicorp/raft"
)

// restore gives m the snapshot that Raft would start from, which is the newest that is
// not damaged, and returns where that ends. newest is the index of the newest of all.
// A sound file that m cannot read is from a later version, and is not passed over.
func (s *storage) restore(m *machine) (end raft.Log, newest uint64, err error) {
	saved, err := s.snapshots.List()
	for _, meta := range saved { // newest first
		newest = max(newest, meta.Index)
		if _, source, damage := s.snapshots.Open(meta.ID); damage == nil {
			return raft.Log{Index: meta.Index, Term: meta.Term}, newest, errors.Join(m.Restore(source), source.Close())
		}
	}
	return end, newest, err
}

// checkWhole makes sure that a snapshot and the log add up to all that this server has
// acknowledged. Raft falls back to an older snapshot without checking: it then panics at
// a gap in the log, or votes with less than it had.
func (s *storage) checkWhole() error {
	end, newest, err := s.restore(newMachine(func(error) {}))
	if err != nil {
		return err
	}
	first, badFirst := s.log.FirstIndex()
	last, badLast := s.log.LastIndex()
	if err := errors.Join(badFirst, badLast); err != nil {
		return err
	}
	if first > end.Index+1 || max(end.Index, last) < newest {
		return fmt.Errorf("a snapshot is missing or unreadable, and entry %d with it: %w", end.Index+1, errDamagedLog)
	}
	return nil
}
