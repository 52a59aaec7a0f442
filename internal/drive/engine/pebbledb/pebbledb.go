// Package pebbledb is the drive engine built on Pebble.
//
// Pebble shows a write to readers before its sync has finished. Readers here
// therefore never touch the live database: they share a snapshot, which Commit
// replaces only after the sync. Reads never wait for a write, and never see
// one that a power failure could take back against its writer's wishes.
package pebbledb

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// DB implements engine.Engine.
type DB struct {
	db   *pebble.DB
	opts Options
	log  *logger
	// upkeep is the disk space for the logs and tables of all memtables, and
	// for a modest compaction.
	upkeep int64
	late   lateFlush

	generation atomic.Uint64
	missing    atomic.Bool // the last key that was looked up was absent
	mu         sync.Mutex
	current    *view // holds one reference of its own
}

// Open opens the Pebble store in opts.Dir.
func Open(opts Options) (*DB, error) {
	// Pebble would open and rewrite any format that it knows. It reports the other errors itself.
	if found, err := pebble.Peek(opts.Dir, opts.FS); err == nil && found.FormatMajorVersion > format {
		return nil, fmt.Errorf("the pebble store has format %d, and this build reads format %d", found.FormatMajorVersion, format)
	}
	if err := checkTail(opts.FS, opts.Dir); err != nil {
		return nil, fmt.Errorf("open pebble store: %w", err)
	}
	log := &logger{log: opts.Logger}
	pebbleOpts := opts.pebble(log)
	db, err := pebble.Open(opts.Dir, pebbleOpts)
	if err != nil {
		return nil, fmt.Errorf("open pebble store: %w", err)
	}
	d := &DB{db: db, opts: opts, log: log}
	d.upkeep = 2*maxMemTables*int64(pebbleOpts.MemTableSize) + 16<<20
	d.current = d.snapshot()
	return d, nil
}

func (d *DB) snapshot() *view {
	v := &view{snap: d.db.NewSnapshot(), missing: &d.missing}
	v.refs.Store(1)
	return v
}

// View implements engine.Engine.
func (d *DB) View() (engine.View, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.current.refs.Add(1)
	return d.current, nil
}

// Generation implements engine.Engine.
func (d *DB) Generation() uint64 { return d.generation.Load() }

// Commit implements engine.Engine. Once the log has failed every commit fails,
// and views stay at the last good state.
func (d *DB) Commit(ops []engine.Op, sync bool) error {
	if err := errors.Join(d.failure(), d.checkBacklog()); err != nil {
		return err
	}
	if err := errors.Join(d.apply(ops, sync), d.failure()); err != nil {
		return err
	}
	next := d.snapshot()
	d.generation.Add(1)
	d.mu.Lock()
	previous := d.current
	d.current = next
	d.mu.Unlock()
	previous.Release()
	d.flushDeletes(ops)
	return nil
}

// flushDeletes has range deletes flushed soon, and on a damaged store at once. Scans trip
// over a damaged file even when all its keys are deleted, and Pebble drops such a file
// unread only once the deletion has been flushed.
func (d *DB) flushDeletes(ops []engine.Op) {
	if !slices.ContainsFunc(ops, func(op engine.Op) bool { return op.Kind == engine.DeleteRange }) {
		return
	}
	if d.late.schedule(d); d.log.damageSeen.Load() {
		_, _ = d.db.AsyncFlush() // the late flush is the fallback
	}
}

func (d *DB) failure() error {
	if err := d.log.commitFailure.Load(); err != nil {
		return *err
	}
	return nil
}

// checkBacklog refuses a commit that might wait for ever: Pebble cannot compact
// through a damaged block, and holds writes back when it falls far behind.
func (d *DB) checkBacklog() error {
	if d.log.damageSeen.Load() && d.db.Metrics().Levels[0].Sublevels >= maxSublevels-2*maxMemTables {
		return fmt.Errorf("%w and keeps the store from compacting; replace the drive", engine.ErrDamaged)
	}
	return nil
}

func (d *DB) apply(ops []engine.Op, sync bool) error {
	const framing = 16 // at most, for the batch and for each op in it
	size := framing
	for i := range ops {
		size += framing + len(ops[i].Key) + len(ops[i].Value) + len(ops[i].End)
	}
	batch := d.db.NewBatchWithSize(size)
	defer func() { _ = batch.Close() }() // fails only if closed twice
	for i := range ops {
		if err := add(batch, &ops[i]); err != nil {
			return err
		}
	}
	if len(ops) == 0 { // Pebble skips an empty batch, sync and all
		if err := batch.LogData(nil, nil); err != nil {
			return err
		}
	}
	if sync {
		return batch.Commit(pebble.Sync)
	}
	return batch.Commit(pebble.NoSync)
}

func add(batch *pebble.Batch, op *engine.Op) error {
	switch {
	case op.Kind == engine.Set:
		return batch.Set(op.Key, op.Value, nil)
	case op.Kind == engine.DeleteRange:
		return batch.DeleteRange(op.Key, op.End, nil)
	case op.Size > 0:
		return batch.DeleteSized(op.Key, uint32(op.Size), nil)
	default:
		return batch.Delete(op.Key, nil)
	}
}

// Compact implements engine.Engine.
func (d *DB) Compact(ctx context.Context, start, end []byte) error {
	if bytes.Compare(start, end) >= 0 {
		return nil
	}
	if err := d.failure(); err != nil {
		return err // a flush would panic on the failed log
	}
	return classify(d.db.Compact(ctx, start, end, true))
}

// Space implements engine.Engine.
func (d *DB) Space() (engine.Space, error) {
	usage, err := d.opts.FS.GetDiskUsage(d.opts.Dir)
	if err != nil {
		return engine.Space{}, fmt.Errorf("measure free space: %w", err)
	}
	// Compactions grow with the store, and the store with the disk.
	headroom := max(d.upkeep, min(int64(usage.TotalBytes/100), 1<<30))
	return engine.Space{Free: int64(usage.AvailBytes), Headroom: headroom}, nil
}

// Close implements engine.Engine. It makes every commit durable.
func (d *DB) Close() error {
	d.late.cancel()
	d.current.Release()
	return d.db.Close()
}

func classify(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, pebble.ErrNotFound):
		return engine.ErrNotFound
	case pebble.IsCorruptionError(err):
		return fmt.Errorf("%w: %w", engine.ErrDamaged, err)
	}
	return err
}
