// Package boltdb is the drive engine built on bbolt, a copy-on-write B+tree in one file.
//
// Every commit is synced, since a power failure can wreck a bbolt file that was
// not. bbolt checksums only its root, so each value carries a checksum of its own.
package boltdb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/bbolt"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	fileName    = "bolt.db"
	lockTimeout = time.Second
	// headroom is for the pages that a commit copies, and for the file's next growth.
	headroom = 64 << 20
	// firstMapping spares a young file the remappings, each of which waits for all views.
	firstMapping = 256 << 20
)

// bucket's name carries the format of its values.
var bucket = []byte("records.1")

// DB implements engine.Engine.
type DB struct {
	db         *bbolt.DB
	dir        string
	generation atomic.Uint64
	committing sync.RWMutex
	synced     atomic.Int64 // the last transaction that is known to be durable
}

// Open opens the store in dir. Unless create is set, it must exist.
func Open(dir string, create bool) (*DB, error) {
	path := filepath.Join(dir, fileName)
	if info, err := os.Stat(path); !create && (err != nil || info.Size() == 0) {
		return nil, fmt.Errorf("open bolt store: %s is missing or empty", path)
	}
	d := &DB{dir: dir}
	if err := d.open(path, create); err != nil {
		if d.db != nil {
			_ = d.db.Close() // nothing was written
		}
		return nil, fmt.Errorf("open bolt store: %w", err)
	}
	return d, nil
}

func (d *DB) open(path string, create bool) (err error) {
	defer survive(&err, debug.SetPanicOnFault(true))
	d.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockTimeout, FreelistType: bbolt.FreelistMapType, InitialMmapSize: firstMapping})
	if err != nil {
		return err
	}
	// This also syncs what a killed process left in the page cache.
	return d.update(func(tx *bbolt.Tx) (err error) {
		switch {
		case create:
			_, err = tx.CreateBucketIfNotExists(bucket)
		case tx.Bucket(bucket) == nil:
			err = fmt.Errorf("it has no bucket %s, so it is damaged or of a later format", bucket)
		}
		return err
	})
}

// survive, deferred, turns bbolt's panic at a damaged page into an error.
func survive(err *error, panicOnFault bool) {
	debug.SetPanicOnFault(panicOnFault)
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("%w: %v", engine.ErrDamaged, cause)
	}
}

func (d *DB) update(change func(*bbolt.Tx) error) error {
	d.committing.Lock()
	defer d.committing.Unlock()
	var id int
	err := d.db.Update(func(tx *bbolt.Tx) error {
		id = tx.ID()
		return change(tx)
	})
	if err == nil {
		d.generation.Add(1)
		d.synced.Store(int64(id))
	}
	return err
}

// View implements engine.Engine. bbolt shows a commit during its last sync, so a
// reader that comes just then waits for that.
func (d *DB) View() (engine.View, error) {
	v, err := d.begin()
	if errors.Is(err, errUnsynced) {
		d.committing.RLock()
		defer d.committing.RUnlock()
		return d.begin()
	}
	return v, err
}

var errUnsynced = errors.New("the last commit could not be synced")

func (d *DB) begin() (engine.View, error) {
	tx, err := d.db.Begin(false)
	if err != nil {
		return nil, err
	}
	if int64(tx.ID()) > d.synced.Load() {
		return nil, errors.Join(errUnsynced, tx.Rollback())
	}
	return view{tx}, nil
}

// Generation implements engine.Engine.
func (d *DB) Generation() uint64 { return d.generation.Load() }

// Commit implements engine.Engine.
func (d *DB) Commit(ops []engine.Op, _ bool) (err error) {
	if len(ops) == 0 {
		d.generation.Add(1)
		return nil
	}
	defer survive(&err, debug.SetPanicOnFault(true))
	return d.update(func(tx *bbolt.Tx) (err error) {
		records := tx.Bucket(bucket)
		for i := 0; i < len(ops) && err == nil; i++ {
			switch op := &ops[i]; op.Kind {
			case engine.Set:
				err = records.Put(op.Key, seal(op.Key, op.Value))
			case engine.Delete:
				err = records.Delete(op.Key)
			case engine.DeleteRange:
				err = deleteRange(records, op.Key, op.End)
			}
		}
		return err
	})
}

// deleteRange lists first, as a cursor can skip the key after one that it has deleted.
func deleteRange(records *bbolt.Bucket, start, end []byte) error {
	var keys [][]byte
	c := records.Cursor()
	for key, _ := c.Seek(start); key != nil && bytes.Compare(key, end) < 0; key, _ = c.Next() {
		keys = append(keys, key)
	}
	for _, key := range keys {
		if err := records.Delete(key); err != nil {
			return err
		}
	}
	return nil
}

// Compact implements engine.Engine. Free pages are reused, and the file never shrinks.
func (d *DB) Compact(context.Context, []byte, []byte) error { return nil }

// Space implements engine.Engine.
func (d *DB) Space() (engine.Space, error) {
	usage, err := vfs.Default.GetDiskUsage(d.dir)
	if err != nil {
		return engine.Space{}, fmt.Errorf("measure free space: %w", err)
	}
	// Free pages cannot stand in for the headroom: the files of large values need the disk.
	free := int64(usage.AvailBytes)
	if free >= headroom/2 {
		free += int64(d.db.Stats().FreeAlloc)
	}
	return engine.Space{Free: free, Headroom: headroom}, nil
}

// Close implements engine.Engine.
func (d *DB) Close() error { return d.db.Close() }
