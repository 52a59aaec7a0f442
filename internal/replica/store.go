package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Store runs operations on one table. Keys are routing keys. It holds no state,
// and is safe for concurrent use if its Env and Router are.
type Store struct {
	Env    Env
	Router Router
	Table  TableID
	// Delegate is set by a reader that may not write. Where a read would raise, it has
	// someone else Read the key, and returns that: it too was current during the call.
	Delegate func(ctx context.Context, row *rangetable.Row, table TableID, key rangetable.Key) (Record, error)
}

// Entry is a key with its version and, if that is live and was asked for, its value.
type Entry struct {
	Key     rangetable.Key
	Value   []byte
	Version Version
}

// Change is what a write stores: a value or a tombstone.
type Change struct {
	Value  []byte
	Delete bool
	// Everywhere waits for every copy instead of a quorum.
	Everywhere bool
}

// step repeats try with the current row until it succeeds or the router gives up.
func (s Store) step(ctx context.Context, at rangetable.Position, try func(row *rangetable.Row, attempt int) error) error {
	for attempt := 0; ; attempt++ {
		row, err := s.Router.Route(ctx, at)
		if err != nil {
			return err
		}
		if row.Sealed {
			err = &QuorumError{Row: row, Causes: []error{errSealed}}
		} else {
			err = try(row.At(at), attempt)
		}
		failure, ok := errors.AsType[*QuorumError](err)
		if !ok {
			return err
		}
		if err := s.Router.Recover(ctx, at, failure, attempt); err != nil {
			return err
		}
	}
}

// register is one of a key's three records.
type register struct {
	Store
	at  rangetable.Position
	key []byte
	// guard, if set, may refuse a row. It ends work that a purge has made unsafe.
	guard func(*rangetable.Row) error
}

func (r register) step(ctx context.Context, try func(row *rangetable.Row, attempt int) error) error {
	return r.Store.step(ctx, r.at, func(row *rangetable.Row, attempt int) error {
		if r.guard != nil {
			if err := r.guard(row); err != nil {
				return err
			}
		}
		return try(row, attempt)
	})
}

func (s Store) register(key rangetable.Key, k kind) register {
	return register{Store: s, at: rangetable.Position{Key: key}, key: section(s.Table, k).Key(key)}
}

// collect returns the highest version of a quorum. It asks every drive, so that a
// contended raise that follows knows what each holds.
func (r register) collect(ctx context.Context) (Version, view, error) {
	return r.collectFrom(ctx, func(view) int { return 0 })
}

// collectFrom asks only so many drives at first: see question.
func (r register) collectFrom(ctx context.Context, first func(view) int) (top Version, seen view, err error) {
	err = r.step(ctx, func(row *rangetable.Row, attempt int) error {
		seen = newView(r.Env, row)
		return gather(ctx, r.Env, seen, question{first: first(seen), attempt: attempt, ask: func(_ int, p *peer, done func(Reply)) {
			p.drive.Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: r.key}, done)
		}})
	})
	if err == nil {
		top, err = ParseVersion(seen.highest())
	}
	return top, seen, err
}

func (r register) raise(ctx context.Context, record Record, seen view, exposed *exposure) error {
	return r.step(ctx, func(row *rangetable.Row, attempt int) error {
		return raise(ctx, r.Env, row, raising{r.key, record, seen, exposed}, attempt)
	})
}

// Write stores a change whatever the key holds, and returns its version.
func (s Store) Write(ctx context.Context, key rangetable.Key, change Change) (Version, error) {
	for {
		// Each time round takes another purge, and the router limits the time.
		version, err := s.write(ctx, key, change)
		if !errors.Is(err, errPurged) || errors.Is(err, ErrUnknown) {
			return version, err
		}
	}
}

func (s Store) write(ctx context.Context, key rangetable.Key, change Change) (Version, error) {
	data := s.register(key, kindData)
	top, seen, err := data.collectFrom(ctx, view.fewest)
	if err != nil {
		return Version{}, err
	}
	if change.Delete && !change.Everywhere && !top.Live() && seen.settled(seen.highest()) {
		return top, nil // as good as a read that found nothing
	}
	// The stamp is picked once. A retry under a new one could overwrite a write
	// that began after this one had already been read.
	now := uint64(max(s.Env.Now().UnixNano(), 0))
	version := Version{Stamp: Stamp{Time: max(top.Time+1, seen.row.Floor+1, now), Writer: s.Env.Random()}, Tombstone: change.Delete}
	// A tombstone that had replaced this write may be purged by the time it is
	// retried, and the value would come back.
	data.guard = func(row *rangetable.Row) error {
		if version.Time <= row.Floor {
			return errPurged
		}
		return nil
	}
	// The value is copied because the slowest drive is written to after we return.
	record, exposed := newRecord(version, bytes.Clone(change.Value)), new(exposure)
	if change.Everywhere {
		err = data.raiseEverywhere(ctx, record, seen, exposed)
	} else {
		err = data.raise(ctx, record, seen, exposed)
	}
	return version, exposed.classify(err)
}

func (r register) raiseEverywhere(ctx context.Context, record Record, seen view, exposed *exposure) error {
	return r.step(ctx, func(row *rangetable.Row, attempt int) error {
		return gather(ctx, r.Env, newView(r.Env, row), question{
			attempt: attempt,
			ask:     raising{r.key, record, seen, exposed}.asker(row.Epoch, math.MaxInt),
			enough:  view.unanimous,
		})
	})
}

// unanimous reports whether every copy that the range has, or is moving to, agreed.
func (v view) unanimous() bool {
	wanted := v.row.Drives
	if len(v.row.Targets) > 0 {
		wanted = v.row.Targets
	}
	for _, ref := range wanted {
		if p := v.find(ref.ID); p == nil || !p.ok() {
			return false
		}
	}
	return v.quorum((*peer).ok)
}

func (e *exposure) classify(err error) error {
	if err != nil && e.Load() > 0 {
		return fmt.Errorf("%w: %w", ErrUnknown, err)
	}
	return err
}
