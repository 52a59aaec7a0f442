package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	snapfile "github.com/kinetickv/kinetickv/internal/snapshot"
)

// Rebuild makes a stopped server the one member of its region's group, when most of the
// others are lost for good. Blank servers can then join it. Its log may lack what the
// others had committed, so once started it recovers as after Restore. It returns what
// it did, or in a dry run would do.
func Rebuild(ctx context.Context, cfg Config, dryRun bool) (steps []string, err error) {
	s, err := offline(cfg)
	if err != nil {
		return nil, err
	}
	noState := fmt.Errorf("data directory %s holds no state of region %s; rebuild on a server that has some, or restore a snapshot", cfg.Dir, s.region.Name)
	if !hasLog(cfg.Dir) {
		return nil, noState
	}
	if s.storage, err = openStorage(s.cfg, s.region.Name, s.log); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.storage.close()) }()
	state, last, err := s.storage.replay()
	if err != nil {
		return nil, fmt.Errorf("data directory %s: %w", cfg.Dir, err)
	} else if state.Cluster == "" {
		return nil, noState
	}
	return s.refound(ctx, fmt.Sprintf("its own log, up to entry %d", last.Index), state, last, dryRun)
}

// Restore gives a server with an empty directory the state in a snapshot file, and
// makes it the one member of its region's group. Once started, it believes none of that
// state until the drives and the other regions have borne it out. It returns what it
// did, or in a dry run would do.
func Restore(ctx context.Context, cfg Config, path string, dryRun bool) (steps []string, err error) {
	s, err := offline(cfg)
	if err != nil {
		return nil, err
	}
	file, err := snapfile.Read(path)
	if err != nil {
		return nil, err
	}
	switch self, _ := file.State.FindRegion(file.State.Region); {
	case file.State.Cluster != cfg.Cluster.ID:
		return nil, fmt.Errorf("%s is a snapshot of another cluster, %s, not of %s", path, file.State.Cluster, cfg.Cluster.ID)
	case self.Name != s.region.Name || self.ID != s.region.ID:
		return nil, fmt.Errorf("%s is a snapshot of region %s, and server %s belongs to %s", path, self.Name, cfg.Name, s.region.Name)
	}
	if !dryRun || hasLog(cfg.Dir) {
		if s.storage, err = openStorage(s.cfg, s.region.Name, s.log); err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, s.storage.close()) }()
		if blank, err := s.storage.blank(); err != nil || !blank {
			return nil, errors.Join(err, fmt.Errorf("data directory %s already holds a log; rebuild from that, or move it aside", cfg.Dir))
		}
	}
	return s.refound(ctx, "the snapshot of "+file.Taken.UTC().Format(time.RFC3339), file.State, raft.Log{Term: 1}, dryRun)
}

// offline returns a server that opens no port.
func offline(cfg Config) (s *Server, err error) {
	s = &Server{cfg: cfg}
	if s.region, err = s.cfg.complete(); err != nil {
		return nil, err
	}
	s.log = s.cfg.Logger
	s.keyring, err = s.cfg.keyring(s.log)
	return s, err
}

func hasLog(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, logFile))
	return !errors.Is(err, os.ErrNotExist)
}

// replay returns the state after every entry that the directory has, committed or not.
func (s *storage) replay() (state *fsm.State, last raft.Log, err error) {
	m := newMachine(func(error) {})
	if last, _, err = s.restore(m); err != nil {
		return nil, last, err
	}
	end, err := s.log.LastIndex()
	for err == nil && last.Index < end {
		var entry raft.Log
		if err = s.log.GetLog(last.Index+1, &entry); err == nil && entry.Type == raft.LogCommand {
			m.Apply(&entry)
			err = m.halted
		}
		last = entry
	}
	return m.State(), last, err
}

// refound writes a snapshot that follows last, with this server as the only voter.
func (s *Server) refound(ctx context.Context, source string, state *fsm.State, last raft.Log, dryRun bool) ([]string, error) {
	roster, _ := state.FindRegion(state.Region)
	if err := s.othersGone(ctx, roster); err != nil {
		return nil, err
	}
	steps := []string{
		fmt.Sprintf("make server %s the only voter of region %s, with %s", s.cfg.Name, s.region.Name, source),
		"shut out the region's other servers until their directories are emptied",
		fmt.Sprintf("once it runs, check each range against the drives and the other regions, and hold back any that they do not bear out (%d rows, %d drives on record)", len(state.Table.Rows()), len(state.Drives)),
	}
	if dryRun {
		return steps, nil
	}
	// The time sets it above the lineages that an old state has not heard of.
	lineage := max(uint64(time.Now().UnixMilli()), roster.Lineage+1)
	state = state.Restored(fsm.Server{Name: s.cfg.Name, Addr: s.cfg.Advertise}, lineage)
	addr, encoder := raft.NewInmemTransport(raft.ServerAddress(s.cfg.Advertise))
	alone := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(s.cfg.Name), Address: addr}}}
	// Closing the sink drops the log. After a crash short of the lineage, the server
	// does not run, and Rebuild finishes the work.
	sink, err := s.storage.snapshots.Create(raft.SnapshotVersionMax, last.Index+1, last.Term, alone, last.Index+1, encoder)
	if err == nil {
		err = snapshot{state}.Persist(sink)
	}
	if err == nil {
		err = s.storage.log.SetUint64(lineageKey, lineage)
	}
	return steps, err
}

// goneAfter is how long a server has to show that it is not lost.
const goneAfter = 5 * time.Second

// othersGone refuses to start a second group beside servers that still have a log.
func (s *Server) othersGone(ctx context.Context, roster fsm.Region) error {
	ctx, cancel := context.WithTimeout(ctx, goneAfter)
	defer cancel()
	caller := s.login().NewCaller(s.cfg.Cluster.ID)
	defer caller.Close()
	others := slices.Clone(roster.Servers)
	for _, member := range s.region.Servers {
		others = append(others, fsm.Server{Name: member.Name, Addr: member.Addr})
	}
	var asking errgroup.Group
	for _, other := range others {
		asking.Go(func() error {
			if state, err := api.At(ctx, caller, other.Addr, api.RaftState, api.Header{}); err == nil && !state.Blank && state.Server == other.Name {
				return fmt.Errorf("server %s is running at %s with a log, up to entry %d; if the region really has no quorum, stop all its servers, and use the one with the longest log", other.Name, other.Addr, state.Index)
			}
			return nil
		})
	}
	return asking.Wait()
}
