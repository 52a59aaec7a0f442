package store

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	// filterShare is the reciprocal of the filter's part of the cache's memory.
	filterShare = 16
	// With this many keys to a word, about one absent key in 50 passes for present.
	keysPerWord, bitsPerKey = 6, 4
	// A filter is built once minMisses lookups have searched the engine in vain, and one
	// more for each bytesPerMiss stored. They have then cost about as much as the scan.
	minMisses, bytesPerMiss = 1024, 16 << 10
)

// keyFilter is a Bloom filter with all the bits of a key in one word. Bits are never cleared.
type keyFilter struct {
	seed  maphash.Seed
	words []atomic.Uint64
	keys  atomic.Int64 // about how many it has
}

func (f *keyFilter) locate(hash uint64) (word *atomic.Uint64, mask uint64) {
	for i := range bitsPerKey {
		mask |= 1 << (hash >> (6 * i) % 64)
	}
	at, _ := bits.Mul64(hash, uint64(len(f.words)))
	return &f.words[at], mask
}

func (f *keyFilter) add(hash uint64) {
	if word, mask := f.locate(hash); word.Load()&mask != mask {
		word.Or(mask)
		f.keys.Add(1)
	}
}

func (f *keyFilter) full() bool { return f.keys.Load() > int64(len(f.words))*keysPerWord }

// absence answers most lookups of absent keys, which every insert makes, from memory.
//
// A filter starts between two commits. A scan adds the keys of that moment, and the
// committer adds each later one before it commits it. So once the scan is over, the filter
// has every key that any view can show.
type absence struct {
	words    int                       // in a filter
	growing  *keyFilter                // what the committer adds to; guarded by commitMu
	complete atomic.Pointer[keyFilter] // the same, once its scan is over
	misses   atomic.Int64              // since the last filter was given up
	wanted   chan struct{}
}

func (a *absence) init(bytes int64) {
	a.words, a.wanted = int(max(bytes/8, 1)), make(chan struct{}, 1)
}

// certain reports whether key is known to be absent.
func (a *absence) certain(key []byte) bool {
	f := a.complete.Load()
	if f == nil {
		return false
	}
	word, mask := f.locate(maphash.Bytes(f.seed, key))
	return word.Load()&mask != mask
}

// note precedes the commit that stores key. The caller holds commitMu.
func (a *absence) note(key []byte) {
	if f := a.growing; f != nil {
		if f.add(maphash.Bytes(f.seed, key)); f.full() {
			a.giveUp()
		}
	}
}

// giveUp needs commitMu. The next filter will be rid of the keys that were deleted.
func (a *absence) giveUp() {
	a.growing = nil
	a.complete.Store(nil)
	a.misses.Store(0)
}

// missed counts a lookup that the engine answered with nothing.
func (s *Store) missed() {
	a := &s.absence
	if a.complete.Load() == nil && a.misses.Add(1) > minMisses+s.used.Load()/bytesPerMiss {
		select {
		case a.wanted <- struct{}{}:
			a.misses.Store(0)
		default:
		}
	}
}

func (s *Store) filterLoop() {
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.absence.wanted:
			if s.absence.complete.Load() == nil {
				s.buildFilter()
			}
		}
	}
}

// buildFilter leaves none if the keys are too many, or cannot all be read.
func (s *Store) buildFilter() {
	a := &s.absence
	f := &keyFilter{seed: maphash.MakeSeed(), words: make([]atomic.Uint64, a.words)}
	s.commitMu.Lock()
	a.growing = f
	s.commitMu.Unlock()
	whole := s.addStoredKeys(f)
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	// After a failed commit, the engine may yet show a key that the scan did not see.
	if whole && a.growing == f && s.failure == nil {
		a.complete.Store(f)
	} else {
		a.giveUp()
	}
}

// addStoredKeys reports whether it added them all.
func (s *Store) addStoredKeys(f *keyFilter) bool {
	const step = 4096 // keys to a view, which holds dead data on the medium
	for span, more := (Span{}), true; more; {
		count := 0
		more = false
		err := s.scan(span, false, func(_ engine.View, key []byte, _ *header) bool {
			f.add(maphash.Bytes(f.seed, key))
			if count++; count == step {
				span.Start, more = After(key), true
			}
			return !more
		})
		if err != nil || f.full() || s.ctx.Err() != nil {
			return false
		}
	}
	return true
}
