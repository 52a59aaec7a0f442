// Package plaindb makes a drive engine of a store that has neither snapshots nor
// range deletes. A view is a shared lock, which a commit holds alone.
package plaindb

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// Change is identical to the public engine.Change.
type Change = struct {
	Key, Value []byte
	Delete     bool
}

// Store is the public engine.Engine, which has the contract.
type Store interface {
	Get(key []byte) (value []byte, found bool, err error)
	Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error
	Commit(changes []Change, sync bool) error
}

// DB implements engine.Engine.
type DB struct {
	store      Store
	generation atomic.Uint64

	mu      sync.RWMutex
	failure error // of a commit, which the store may show although it is not durable
}

// New wraps a store, which stays the caller's to close.
func New(store Store) *DB { return &DB{store: store} }

// View implements engine.Engine.
func (d *DB) View() (engine.View, error) {
	d.mu.RLock()
	if err := d.failure; err != nil {
		d.mu.RUnlock()
		return nil, err
	}
	return view{d}, nil
}

// Generation implements engine.Engine.
func (d *DB) Generation() uint64 { return d.generation.Load() }

// Commit implements engine.Engine.
func (d *DB) Commit(ops []engine.Op, sync bool) error {
	changes, err := d.changes(ops)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure == nil {
		d.failure = d.store.Commit(changes, sync)
		d.generation.Add(1)
	}
	return d.failure
}

// changes gives each key's last state once, in slices that the store may keep.
func (d *DB) changes(ops []engine.Op) ([]Change, error) {
	changes, places := make([]Change, 0, len(ops)), make(map[string]int, len(ops))
	add := func(key, value []byte, remove bool) {
		i, seen := places[string(key)]
		if !seen {
			i = len(changes)
			changes, places[string(key)] = append(changes, Change{Key: bytes.Clone(key)}), i
		}
		changes[i].Value, changes[i].Delete = value, remove
	}
	for _, op := range ops {
		switch {
		case op.Kind == engine.Set:
			add(op.Key, append([]byte{}, op.Value...), false)
		case op.Kind == engine.Delete:
			add(op.Key, nil, true)
		case bytes.Compare(op.Key, op.End) < 0:
			for _, c := range changes {
				if bytes.Compare(c.Key, op.Key) >= 0 && bytes.Compare(c.Key, op.End) < 0 {
					add(c.Key, nil, true)
				}
			}
			err := d.store.Scan(op.Key, op.End, false, func(key, _ []byte) bool {
				add(key, nil, true)
				return true
			})
			if err != nil {
				return nil, err
			}
		}
	}
	return changes, nil
}

// Compact implements engine.Engine.
func (d *DB) Compact(context.Context, []byte, []byte) error { return nil }

// Space implements engine.Engine. The drive's capacity is the only bound.
func (d *DB) Space() (engine.Space, error) { return engine.Unbounded, nil }

// Close makes every commit durable.
func (d *DB) Close() error { return d.Commit(nil, true) }

type view struct{ *DB }

func (v view) Get(dst, key []byte) ([]byte, error) {
	value, found, err := v.store.Get(key)
	switch {
	case err != nil:
		return nil, err
	case !found:
		return nil, engine.ErrNotFound
	}
	return append(dst, value...), nil
}

// Scan visits between the store's own scans, so that the store is never re-entered.
func (v view) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error {
	return engine.ScanPages(start, end, reverse, visit, func(start, end []byte, limit int) (page []engine.Pair, more bool, err error) {
		size := 0
		err = v.store.Scan(start, end, reverse, func(key, value []byte) bool {
			page, size = append(page, engine.Pair{Key: bytes.Clone(key), Value: bytes.Clone(value)}), size+len(key)+len(value)
			more = len(page) >= limit || size >= engine.PageBytes
			return !more
		})
		return page, more, err
	})
}

func (v view) Release() { v.mu.RUnlock() }
