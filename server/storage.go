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
	store, err := openLog(filepath.Join(cfg.Dir, logFile))
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("data directory %s is locked by another process", cfg.Dir)
	} else if err != nil {
		return nil, fmt.Errorf("opening the Raft log in %s: %w", cfg.Dir, err)
	}
	s := &storage{log: store}
	want := identity{storageFormat, cfg.Cluster.ID, region, cfg.Name, fleet.Secret(cfg.Cluster.Secret).Fingerprint()}
	if err = s.identify(want); err == nil {
		s.snapshots, err = raft.NewFileSnapshotStoreWithLogger(cfg.Dir, keptSnapshots, raftLogger(log))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %s: %w", cfg.Dir, err), store.Close())
	}
	return s, nil
}

// openLog reads the whole log once, which is a few thousand entries. Both Raft and
// bbolt panic when they meet damage, and here that can still become an error.
func openLog(path string) (store *raftboltdb.BoltStore, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // the file is mapped
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v", errDamagedLog, cause)
		}
		if err != nil && store != nil {
			err = errors.Join(err, store.Close())
		}
	}()
	// The freelist is synced: rebuilding it would walk the file on a goroutine of
	// bbolt's, where a panic cannot be caught.
	store, err = raftboltdb.New(raftboltdb.Options{Path: path, BoltOptions: &bbolt.Options{Timeout: lockTimeout}})
	if err != nil {
		return nil, err
	}
	first, err := store.FirstIndex()
	if err != nil {
		return store, err
	}
	last, err := store.LastIndex()
	for index := max(first, 1); err == nil && index <= last; index++ {
		var entry raft.Log
		if failure := store.GetLog(index, &entry); failure != nil || entry.Index != index {
			err = errors.Join(fmt.Errorf("entry %d: %w", index, errDamagedLog), failure)
		}
	}
	return store, err
}

var errDamagedLog = errors.New("it is damaged; empty the directory, and the server refills it from its peers")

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
		return fmt.Errorf("it is in format %d, and this version reads format %d", have.Format, want.Format)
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
