package pebbledb

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// spareLife is how long a view keeps an iterator, which holds dead files on the disk.
const spareLife = 100 * time.Millisecond

// view is a snapshot shared by its readers; the last one out closes it.
type view struct {
	snap    *pebble.Snapshot
	refs    atomic.Int32
	missing *atomic.Bool

	mu      sync.Mutex
	spare   *pebble.Iterator // for seek
	expiry  *time.Timer
	expired bool
}

// Get expects a key to be absent if the last one was, as in a load. Pebble's own Get
// stops at the newest version, but ignores the last level's filters, so it reads a
// block for every absent key. An iterator can use them, but visits every level.
func (v *view) Get(dst, key []byte) (value []byte, err error) {
	missing := v.missing.Load()
	if missing {
		value, err = v.seek(dst, key)
	}
	// The damage that an iterator meets may lie under a sound, newer version.
	if !missing || errors.Is(err, engine.ErrDamaged) {
		value, err = v.get(dst, key)
	}
	if errors.Is(err, engine.ErrNotFound) != missing {
		v.missing.Store(!missing)
	}
	return value, err
}

func (v *view) seek(dst, key []byte) (_ []byte, err error) {
	v.mu.Lock()
	it := v.spare
	v.spare = nil
	v.mu.Unlock()
	if it == nil {
		if it, err = v.snap.NewIter(&pebble.IterOptions{UseL6Filters: true}); err != nil {
			return nil, classify(err)
		}
	}
	found := it.SeekPrefixGE(key)
	if found {
		value, _ := it.ValueAndErr() // Error has it too
		dst = append(dst, value...)
	}
	if it.Error() != nil || !v.keep(it) {
		err = it.Close()
	}
	if err == nil && !found {
		return nil, engine.ErrNotFound
	}
	return dst, classify(err)
}

func (v *view) keep(it *pebble.Iterator) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.spare != nil || v.expired {
		return false
	}
	if v.spare = it; v.expiry == nil {
		v.expiry = time.AfterFunc(spareLife, v.expire)
	}
	return true
}

func (v *view) expire() {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.expiry != nil {
		v.expiry.Stop()
	}
	if v.spare != nil {
		_ = v.spare.Close() // it has no error
	}
	v.spare, v.expired = nil, true
}

func (v *view) get(dst, key []byte) ([]byte, error) {
	value, closer, err := v.snap.Get(key)
	if err != nil {
		return nil, classify(err)
	}
	dst = append(dst, value...)
	return dst, classify(closer.Close())
}

func (v *view) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error {
	if bytes.Compare(start, end) >= 0 {
		return nil
	}
	it, err := v.snap.NewIter(&pebble.IterOptions{LowerBound: start, UpperBound: end})
	if err != nil {
		return classify(err)
	}
	first, next := it.First, it.NextPrefix // which leaps over a hot key's old versions
	if reverse {
		first, next = it.Last, it.Prev
	}
	for ok := first(); ok; ok = next() {
		value, err := it.ValueAndErr()
		if err != nil || !visit(it.Key(), value) {
			break
		}
	}
	return classify(it.Close()) // Close returns any error that the iterator met
}

func (v *view) Release() {
	if v.refs.Add(-1) == 0 {
		v.expire()
		_ = v.snap.Close() // always nil
	}
}
