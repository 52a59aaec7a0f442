// Package store keeps a drive's records in an engine: conditional writes,
// group commit and space accounting. It knows nothing of the wire.
//
// One goroutine, the committer, decides every write. It takes all that have
// queued, checks each against the engine and the writes before it, commits
// them with the new usage total in one atomic step and at most one sync, and
// only then reports the outcomes, refusals included. So there are no key
// locks, the total is exact after any crash, and no outcome reveals a write
// that is not yet durable. Readers use engine views, which promise the same.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// The outcomes that callers tell apart.
var (
	ErrNotFound        = engine.ErrNotFound
	ErrDamaged         = engine.ErrDamaged
	ErrVersionMismatch = errors.New("the stored version differs")
	ErrNoSpace         = errors.New("no space")
)

// Store is a drive's records. Its methods are safe for concurrent use, except
// that none may run during or after Close.
type Store struct {
	engine   engine.Engine
	log      *slog.Logger
	capacity int64 // 0: bounded only by the medium
	used     atomic.Int64
	queue    queue
	cache    *cache
	absence  absence

	// commitMu is held from reading the state a change depends on until the
	// change is committed. It guards the fields below.
	commitMu sync.Mutex
	unsynced bool  // some commit is not durable yet
	failure  error // a commit failed, so the engine's state is unknown
	medium   medium
	files    files

	ctx        context.Context // ends at Close
	cancel     context.CancelFunc
	background sync.WaitGroup
}

// Open starts a store on e, which it owns from then on if it succeeds.
// A capacity of 0 leaves the medium as the only bound.
func Open(e engine.Engine, large *blob.Dir, capacity, cacheBytes int64, log *slog.Logger) (*Store, error) {
	s := &Store{engine: e, log: log, capacity: capacity, cache: newCache(e, cacheBytes-cacheBytes/filterShare)}
	s.absence.init(cacheBytes / filterShare)
	encoded, err := s.read(usageKey)
	if err != nil {
		return nil, fmt.Errorf("read usage: %w", err)
	}
	if encoded != nil {
		used, err := parseUsage(encoded)
		if err != nil {
			return nil, err
		}
		s.used.Store(used)
	}
	if err := s.openFiles(large); err != nil {
		return nil, err
	}
	s.queue.init()
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.background.Go(s.commitLoop)
	s.background.Go(s.reapLoop)
	s.background.Go(s.filterLoop)
	return s, nil
}

// Close finishes the queued writes and closes the engine.
func (s *Store) Close() error {
	s.queue.close()
	s.cancel()
	s.background.Wait()
	return s.engine.Close()
}

// read returns the value of an engine key, or nil if there is none.
func (s *Store) read(key []byte) ([]byte, error) {
	view, err := s.engine.View()
	if err != nil {
		return nil, err
	}
	defer view.Release()
	value, err := view.Get(nil, key)
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	}
	return value, err
}

// commit applies ops together with the usage total that they lead to. The
// caller holds commitMu.
func (s *Store) commit(ops []engine.Op, used int64, sync bool) error {
	if s.failure != nil {
		return s.failure
	}
	if len(ops) == 0 && (!sync || !s.unsynced) {
		return nil
	}
	if used != s.used.Load() {
		ops = append(ops, engine.Op{Key: usageKey, Value: encodeUsage(used)})
	}
	if err := s.engine.Commit(ops, sync); err != nil {
		s.failure = fmt.Errorf("the drive takes no writes until it is restarted: %w", err)
		return s.failure
	}
	s.used.Store(used)
	if s.unsynced = !sync; sync {
		s.files.synced()
	}
	return nil
}

// Settings returns what SetSettings last stored, or nil.
func (s *Store) Settings() ([]byte, error) { return s.read(settingsKey) }

// SetSettings durably stores the drive's own state, which counts for no space.
// Every write finished before it becomes durable too.
func (s *Store) SetSettings(settings []byte) error {
	return s.commitAlone(func() ([]engine.Op, int64, error) {
		return []engine.Op{{Key: settingsKey, Value: settings}}, s.used.Load(), nil
	})
}

// Erase removes all records and the settings in one durable step. Their files go with
// the next Compact or Open.
func (s *Store) Erase() error {
	return s.commitAlone(func() ([]engine.Op, int64, error) {
		s.files.first = s.files.next
		return append(deleteSpan(Span{}), engine.Op{Kind: engine.Delete, Key: settingsKey}, numbersOp(s.files.first, s.files.next)), 0, nil
	})
}

// DeleteRange durably removes the first records of span, at most limit of
// them. It returns the key to go on from, or nil when done. If it meets a
// damaged header it removes the whole span.
func (s *Store) DeleteRange(span Span, limit int) (next []byte, err error) {
	err = s.commitAlone(func() ([]engine.Op, int64, error) {
		var graves []engine.Op
		used, count := s.used.Load(), 0
		err := s.scan(span, false, func(_ engine.View, key []byte, h *header) bool {
			if count == limit {
				next = append([]byte{}, key...)
				span.End = next
				return false
			}
			count++
			if used -= h.cost(key); h.filed {
				graves = append(graves, s.bury(h.file.id))
			}
			return true
		})
		if errors.Is(err, ErrDamaged) {
			// Sizes beyond the damage cannot be read, so count what stays. Files there stay too.
			return append(graves, deleteSpan(span)...), s.usageOutside(span, used), nil
		}
		if count == 0 {
			return nil, used, err
		}
		return append(graves, deleteSpan(span)...), used, err
	})
	if err != nil {
		return nil, err
	}
	return next, nil
}

// usageOutside adds up the records that are not in span. If it cannot read
// them all, it returns fallback.
func (s *Store) usageOutside(span Span, fallback int64) (used int64) {
	add := func(_ engine.View, key []byte, h *header) bool {
		used += h.cost(key)
		return true
	}
	err := s.scan(Span{End: append([]byte{}, span.Start...)}, false, add)
	if err == nil && span.End != nil {
		err = s.scan(Span{Start: span.End}, false, add)
	}
	if err != nil {
		return fallback
	}
	return used
}

// commitAlone durably commits a change that needs almost no space, between
// two groups. plan returns its ops and the usage total after them.
func (s *Store) commitAlone(plan func() ([]engine.Op, int64, error)) error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err := s.measure(); err != nil {
		return err
	}
	if err := s.checkMedium(needNothing, 0); err != nil {
		return err
	}
	ops, used, err := plan()
	if err != nil {
		return err
	}
	s.medium.garbage += s.used.Load() - used
	if slices.ContainsFunc(ops, func(op engine.Op) bool { return op.Kind == engine.DeleteRange }) {
		s.cache.freezeAll()
		defer s.cache.thawAll()
	}
	return s.commit(ops, used, true)
}

func deleteSpan(span Span) []engine.Op {
	var ops []engine.Op
	for _, kind := range []byte{kindHeader, kindValue} {
		start, end := span.bounds(kind)
		ops = append(ops, engine.Op{Kind: engine.DeleteRange, Key: start, End: end})
	}
	return ops
}

// Compact gives the space of dead records in span back to the medium.
func (s *Store) Compact(ctx context.Context, span Span) error {
	if err := errors.Join(s.reap(), s.removeStrays()); err != nil {
		return fmt.Errorf("compact: %w", err)
	}
	for _, kind := range []byte{kindValue, kindHeader} {
		start, end := span.bounds(kind)
		if err := s.engine.Compact(ctx, start, end); err != nil {
			return fmt.Errorf("compact: %w", err)
		}
	}
	return nil
}
