// Package memdb is the drive engine that keeps everything in the process's memory.
//
// It is a copy-on-write B-tree. Each commit publishes a clone, so readers take no lock.
package memdb

import (
	"bytes"
	"context"
	"slices"
	"sync/atomic"

	"github.com/google/btree"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// degree is small, since a commit copies every node on the way to a change.
const degree = 8

type pair struct{ key, value []byte }

// DB implements engine.Engine.
type DB struct {
	tree       *btree.BTreeG[pair] // the committer's
	current    atomic.Pointer[btree.BTreeG[pair]]
	generation atomic.Uint64
}

// New returns an empty engine.
func New() *DB {
	d := &DB{tree: btree.NewG(degree, func(a, b pair) bool { return bytes.Compare(a.key, b.key) < 0 })}
	d.current.Store(d.tree.Clone())
	return d
}

// View implements engine.Engine.
func (d *DB) View() (engine.View, error) { return view{d.current.Load()}, nil }

// Generation implements engine.Engine.
func (d *DB) Generation() uint64 { return d.generation.Load() }

// Commit implements engine.Engine. It cannot fail, and has nothing to sync.
func (d *DB) Commit(ops []engine.Op, _ bool) error {
	for i := range ops {
		switch op := &ops[i]; op.Kind {
		case engine.Set:
			both := slices.Concat(op.Key, op.Value)
			d.tree.ReplaceOrInsert(pair{both[:len(op.Key):len(op.Key)], both[len(op.Key):]})
		case engine.Delete:
			d.tree.Delete(pair{key: op.Key})
		case engine.DeleteRange:
			d.tree.Clone().AscendRange(pair{key: op.Key}, pair{key: op.End}, func(p pair) bool {
				d.tree.Delete(p)
				return true
			})
		}
	}
	d.generation.Add(1)
	d.current.Store(d.tree.Clone())
	return nil
}

// Compact implements engine.Engine. The garbage collector does the work.
func (d *DB) Compact(context.Context, []byte, []byte) error { return nil }

// Space implements engine.Engine. The drive's capacity is the only bound.
func (d *DB) Space() (engine.Space, error) { return engine.Unbounded, nil }

// Close implements engine.Engine.
func (d *DB) Close() error { return nil }

type view struct{ tree *btree.BTreeG[pair] }

func (v view) Get(dst, key []byte) ([]byte, error) {
	p, ok := v.tree.Get(pair{key: key})
	if !ok {
		return nil, engine.ErrNotFound
	}
	return append(dst, p.value...), nil
}

func (v view) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error {
	if !reverse {
		v.tree.AscendRange(pair{key: start}, pair{key: end}, func(p pair) bool { return visit(p.key, p.value) })
		return nil
	}
	v.tree.DescendLessOrEqual(pair{key: end}, func(p pair) bool {
		return bytes.Equal(p.key, end) || (bytes.Compare(p.key, start) >= 0 && visit(p.key, p.value))
	})
	return nil
}

func (view) Release() {}
