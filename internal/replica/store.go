package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Store runs operations on one table. Keys are routing keys. It holds no state,
// and is safe for concurrent use if its Env and Router are.
type Store struct {
	Env    Env
	Router Router
	Table  TableID
	// Leases may be nil, and a chain is then read by quorums.
	Leases *Leases
	// Delegate is set by a reader that may not write. Where a read would raise, it has
	// someone else Read the key, and returns that: it too was current during the call.
	Delegate func(ctx context.Context, row *rangetable.Row, table TableID, key rangetable.Key) (Record, error)
}

// Entry is a key with its version and, if that is live and was asked for, its value.
// One that has expired is given as a tombstone.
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
	// Expires is when the value stops counting. The zero time leaves that to the
	// table's TTL, unless Forever is set.
	Expires time.Time
	Forever bool
}

// expiry returns a Version's Expiry for a change that is made now.
func (s Store) expiry(c Change) uint64 {
	if ttl := s.Router.Rules().TTL; c.Expires.IsZero() && !c.Forever && ttl > 0 {
		c.Expires = s.Env.Now().Add(ttl)
	}
	if c.Delete || c.Expires.IsZero() {
		return 0
	}
	return uint64(max(c.Expires.Sub(time.Unix(0, 0)), 1)) // Sub stops at the year 2262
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

// rules returns what the register follows. Paxos records know only quorums.
func (r register) rules() Rules {
	if Section(r.key).kind() != kindData {
		return Rules{}
	}
	return r.Router.Rules()
}

// collect returns the highest version of a quorum. It asks every drive, so that a
// contended raise that follows knows what each holds.
func (r register) collect(ctx context.Context) (Version, view, error) {
	return r.collectFrom(ctx, func(row *rangetable.Row) (view, question) { return newView(r.Env, row), question{} })
}

// collectToWrite asks as few drives as a write's stamp must be above.
func (r register) collectToWrite(ctx context.Context) (Version, view, error) {
	return r.collectFrom(ctx, func(row *rangetable.Row) (view, question) {
		if mode := r.rules().writes(row); mode.Weak() {
			v, q := weakly(r.Env, row, mode)
			q.first = 1
			return v, q
		}
		v := newView(r.Env, row)
		return v, question{first: v.fewest()}
	})
}

func (r register) collectFrom(ctx context.Context, whom func(*rangetable.Row) (view, question)) (top Version, seen view, err error) {
	err = r.step(ctx, func(row *rangetable.Row, attempt int) error {
		var q question
		seen, q = whom(row)
		q.attempt, q.ask = attempt, func(_ int, p *peer, done func(Reply)) {
			p.drive.Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: r.key}, done)
		}
		return gather(ctx, r.Env, seen, q)
	})
	if err == nil {
		top, err = ParseVersion(seen.highest())
	}
	return top, seen, err
}

func (r register) raise(ctx context.Context, record Record, seen view, exposed *exposure) error {
	return r.step(ctx, func(row *rangetable.Row, attempt int) error {
		return r.raiseBy(ctx, r.rules().writes(row), row, raising{r.key, record, seen, exposed}, attempt)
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
	top, seen, err := data.collectToWrite(ctx)
	if err != nil {
		return Version{}, err
	}
	if change.Delete && !change.Everywhere && !top.Live() && data.rules().Needs() == 0 && seen.settled(seen.highest()) {
		return top, nil // as good as a read that found nothing
	}
	// The stamp is picked once. A retry under a new one could overwrite a write
	// that began after this one had already been read.
	now := uint64(max(s.Env.Now().UnixNano(), 0))
	version := Version{Stamp: Stamp{Time: max(top.Time+1, seen.row.Floor+1, now), Writer: s.Env.Random()}, Tombstone: change.Delete}
	version.Expiry = s.expiry(change)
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
		one := raising{r.key, record, seen, exposed}
		if r.rules().tailed(row) {
			if err := raiseTailLast(ctx, r.Env, row, one, attempt); err != nil {
				return err
			}
		}
		return gather(ctx, r.Env, newView(r.Env, row), question{attempt: attempt, ask: one.asker(row.Epoch, math.MaxInt), enough: view.unanimous})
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
