package server

import (
	"errors"

	"github.com/hashicorp/raft"
)

// snapshots is Raft's snapshot store, which also squares the log with each
// snapshot. Raft leaves the log as it was when it installs one, and an entry that
// conflicts with the snapshot would have the leader send it again without end.
// Declaring the log monotonic is no cure: a snapshot that arrives twice would then
// take with it entries that were acknowledged in between.
type snapshots struct {
	raft.SnapshotStore
	log raft.LogStore
}

func (s snapshots) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, via raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, members, membersIndex, via)
	if err != nil {
		return nil, err
	}
	return squaringSink{sink, func() error { return square(s.log, index, term) }}, nil
}

type squaringSink struct {
	raft.SnapshotSink
	square func() error
}

func (s squaringSink) Close() error {
	if err := s.SnapshotSink.Close(); err != nil {
		return err
	}
	return s.square()
}

// square drops the entries up to a snapshot unless they lead to it.
func square(log raft.LogStore, index, term uint64) error {
	var entry raft.Log
	err := log.GetLog(index, &entry)
	conflict := err == nil
	if (conflict && entry.Term == term) || (!conflict && !errors.Is(err, raft.ErrLogNotFound)) {
		return err
	}
	if err := log.DeleteRange(0, index-1); err != nil || !conflict {
		return err
	}
	// Raft remembers a longer log, and will look for the snapshot's entry in it. With
	// that one right, it truncates the rest in the usual way.
	return log.StoreLog(&raft.Log{Index: index, Term: term, Type: raft.LogNoop})
}
