package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/kinetickv/kinetickv/internal/fleet"
)

const (
	storageFormat = 1
	logFile       = "raft.db"
	keptSnapshots = 2
	// lockTimeout is how long to wait for a process that is just letting go of the directory.
	lockTimeout = time.Second
)

// identityKey holds an identity, beside Raft's own keys in its stable store.
var identityKey = []byte("kinetickv.identity")

// identity says whose a data directory is.
type identity struct {
	Format  int    `json:"format"`
	Cluster string `json:"cluster"`
	Region  string `json:"region"`
	Server  string `json:"server"`
	// Secret is a fingerprint, so that a wrong secret is caught before any drive sees it.
	Secret []byte `json:"secret"`
}

// storage is a server's data directory: Raft's log, vote and snapshots.
type storage struct {
	log       *raftboltdb.BoltStore
	snapshots raft.SnapshotStore
}

func openStorage(cfg Config, region string, log *slog.Logger) (*storage, error) {
	if err := claimDirectory(cfg.Dir); err != nil {
		return nil, err
	}
	s := new(storage)
	want := identity{storageFormat, cfg.Cluster.ID, region, cfg.Name, fleet.Secret(cfg.Cluster.Secret).Fingerprint()}
	err := s.open(cfg.Dir, want, log)
	if err == nil {
		return s, nil
	}
	if s.log != nil {
		err = errors.Join(err, s.close())
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("data directory %s is locked by another process", cfg.Dir)
	}
	return nil, fmt.Errorf("data directory %s: %w", cfg.Dir, err)
}

// open reads all that Raft will replay, which is a few thousand entries. Both Raft
// and bbolt panic when they meet damage, and here that can still become an error.
func (s *storage) open(dir string, want identity, log *slog.Logger) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // the file is mapped
	if err := preflight(dir); err != nil {
		return err
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errDamagedLog, cause)
		}
	}()
	// The freelist is synced: rebuilding it would walk the file on a goroutine of
	// bbolt's, where a panic cannot be caught.
	s.log, err = raftboltdb.New(raftboltdb.Options{Path: filepath.Join(dir, logFile), BoltOptions: &bbolt.Options{Timeout: lockTimeout}})
	if err != nil {
		return fmt.Errorf("opening the Raft log: %w", err)
	}
	if err := s.identify(want); err != nil {
		return err
	}
	files, err := raft.NewFileSnapshotStoreWithLogger(dir, keptSnapshots, raftLogger(log))
	if err != nil {
		return err
	}
	s.snapshots = snapshots{files, s.log}
	saved, err := files.List()
	if err == nil && len(saved) > 0 {
		err = square(s.log, saved[0].Index, saved[0].Term) // a crash may have come in between
	}
	if err != nil {
		return err
	}
	return s.readLog()
}

func (s *storage) readLog() error {
	first, err := s.log.FirstIndex()
	if err != nil {
		return err
	}
	last, err := s.log.LastIndex()
	for index := max(first, 1); err == nil && index <= last; index++ {
		var entry raft.Log
		if failure := s.log.GetLog(index, &entry); failure != nil || entry.Index != index {
			err = errors.Join(fmt.Errorf("entry %d: %w", index, errDamagedLog), failure)
		}
	}
	return err
}

var errDamagedLog = errors.New("the Raft log is damaged; empty the directory, and the server refills it from its peers")

// claimDirectory makes the directory, and refuses one that is used for something else.
func claimDirectory(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("making the data directory: %w", err)
	}
	if _, err := os.Stat(filepath.Join(dir, logFile)); err == nil {
		return nil
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if name := entry.Name(); !strings.HasPrefix(name, ".") && name != "lost+found" {
			return fmt.Errorf("data directory %s is not a server's, and not empty: it holds %q", dir, name)
		}
	}
	return err
}

func (s *storage) identify(want identity) error {
	stored, err := s.log.Get(identityKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		if stored, err = json.Marshal(want); err == nil {
			err = s.log.Set(identityKey, stored)
		}
	}
	var have identity
	if err == nil {
		err = json.Unmarshal(stored, &have)
	}
	switch {
	case err != nil:
		return err
	case have.Format != want.Format:
		return formatError{have.Format, want.Format}
	case have.Cluster != want.Cluster:
		return fmt.Errorf("it belongs to another cluster, %s, not to %s", have.Cluster, want.Cluster)
	case have.Server != want.Server || have.Region != want.Region:
		return fmt.Errorf("it belongs to server %s of region %s", have.Server, have.Region)
	case !bytes.Equal(have.Secret, want.Secret):
		return errors.New("it was made with another cluster secret")
	}
	return nil
}

// blank reports whether the directory has never held any part of a group's log.
func (s *storage) blank() (bool, error) {
	last, err := s.log.LastIndex()
	if err != nil {
		return false, err
	}
	snapshots, err := s.snapshots.List()
	return last == 0 && len(snapshots) == 0, err
}

func (s *storage) close() error { return s.log.Close() }
