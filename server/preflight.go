package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// formatError means that another version wrote something.
type formatError struct{ have, want int }

func (e formatError) Error() string {
	return fmt.Sprintf("it is in format %d, and this version reads format %d", e.have, e.want)
}

// preflight refuses a directory that a later version has written to, and changes no byte
// of it, as even opening the log for writing would. Any other fault, a first start that
// was cut short included, is left for the real opening to find.
func preflight(dir string) (err error) {
	defer func() { _ = recover() }() // bbolt's, at damage
	if !hasLog(dir) {
		return nil
	}
	log, err := raftboltdb.New(raftboltdb.Options{Path: filepath.Join(dir, logFile), BoltOptions: &bbolt.Options{Timeout: lockTimeout, ReadOnly: true}})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return err
	} else if err != nil {
		return nil
	}
	defer log.Close() //nolint:errcheck // nothing was written
	var have identity
	stored, _ := log.Get(identityKey)
	if _ = json.Unmarshal(stored, &have); have.Format > storageFormat { // other fields may have changed their types
		return formatError{have.Format, storageFormat}
	}
	covered, err := laterSnapshot(dir)
	if err != nil {
		return err
	}
	return laterEntry(log, covered)
}

// laterSnapshot looks at the snapshot that Raft would start from, and returns where it ends.
func laterSnapshot(dir string) (end uint64, err error) {
	if _, err := os.Stat(filepath.Join(dir, "snapshots")); err != nil {
		return 0, nil
	}
	files, err := raft.NewFileSnapshotStore(dir, keptSnapshots, io.Discard)
	if err != nil {
		return 0, nil
	}
	last, _, err := (&storage{snapshots: files}).restore(newMachine(func(error) {}))
	if _, later := errors.AsType[formatError](err); later {
		return 0, err
	}
	return last.Index, nil
}

// laterEntry leaves out what a snapshot covers, since that is never applied again.
func laterEntry(log raft.LogStore, covered uint64) error {
	first, _ := log.FirstIndex()
	last, _ := log.LastIndex()
	for index := max(first, covered+1); index <= last; index++ {
		var entry raft.Log
		if log.GetLog(index, &entry) != nil {
			break
		}
		if entry.Type == raft.LogCommand && len(entry.Data) > 0 && entry.Data[0] > sealFormat {
			return unreadableEntry(index, formatError{int(entry.Data[0]), sealFormat})
		}
	}
	return nil
}
