package object

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// renewEvery is how often a change that is making progress says so in its intent.
	renewEvery = 5 * time.Minute
	// tidyTimeout bounds the writes after a change, which the collector can do without.
	tidyTimeout = 2 * time.Second
)

var errRevoked = fmt.Errorf("%w: the write stalled for so long that the collector gave up on it", client.ErrUnavailable)

// change replaces the record at one key.
//
// Before a record gains a reference to a chunk, the change stores an intent that names the
// chunk and the version of the key that it will replace, and it commits only by swapping
// that version. So the collector can end a change for good, whatever the clocks say, and
// even one whose commit is still on its way: it revokes the intent and replaces that
// version. Absence is no version, since it can return, so a new key first gets a placeholder.
//
// A change that only keeps or drops references, or whose data is inline, has no intent.
type change struct {
	s         *Store
	name, key string
	cond      Condition

	// current is the key's record as last read, or nil, and base its version.
	loaded  bool
	current *record
	base    client.Version

	blob    id
	chunks  int64 // written to blob
	intent  intent
	stored  client.Version // of the intent; absent if there is none
	renewed time.Time
	// committed and inDoubt say how the change ended.
	committed, inDoubt bool
}

// begin starts a change, which the caller must end.
func (s *Store) begin(name, key string, cond Condition) *change {
	return &change{s: s, name: name, key: key, cond: cond}
}

// look reads the key unless that was done, and tests the condition.
func (c *change) look(ctx context.Context) (err error) {
	if c.loaded {
		return nil
	}
	if c.current, c.base, err = c.s.load(ctx, c.key); err != nil {
		return err
	}
	c.loaded = true
	return c.cond.check(c.name, c.current)
}

// declare makes sure that the stored intent is c.intent, aimed at the key's version.
func (c *change) declare(ctx context.Context) error {
	if err := c.occupy(ctx); err != nil {
		return err
	}
	base := c.stored
	if base == absent {
		c.blob, base = newID(), always
	}
	c.renewed = time.Now()
	c.intent.key, c.intent.base, c.intent.renewed = c.key, c.base, c.renewed
	stored, err := c.s.meta.put(ctx, intentKeys+c.blob.raw(), c.intent.encode(), base)
	if errors.Is(err, ErrConflict) {
		return errRevoked
	} else if err != nil {
		return preparatory(ctx, err)
	}
	c.stored = stored
	return nil
}

// occupy gives the key a version, with a placeholder if need be.
func (c *change) occupy(ctx context.Context) error {
	for range maxAttempts {
		if err := c.look(ctx); err != nil || c.base != absent {
			return err
		}
		base, err := c.s.meta.put(ctx, c.key, (&record{vacant: true, changed: now()}).encode(), absent)
		if err == nil {
			c.base = base
			return nil
		} else if !errors.Is(err, ErrConflict) {
			return preparatory(ctx, err)
		}
		c.loaded = false
	}
	return errContended
}

// share declares extents of other records. They are safe only if the caller then finds
// those records unchanged: else the collector may have seen neither them nor the intent.
func (c *change) share(ctx context.Context, extents []extent) error {
	c.intent.shared = extents
	return c.declare(ctx)
}

// commit stores what build makes of the current record, which may be nil.
func (c *change) commit(ctx context.Context, build func(current *record) (*record, error)) (*record, error) {
	var unreadable client.Version
	for attempt := range maxAttempts {
		if err := c.aim(ctx); err != nil {
			return nil, err
		}
		current := c.current
		next, err := build(current)
		if errors.Is(err, ErrGone) && current != nil && c.base != unreadable {
			c.loaded, unreadable = false, c.base
			continue // build read chunks of a record that has been replaced
		} else if err != nil {
			return nil, err
		}
		if c.current != current {
			continue // build wrote chunks, and on the way found the key taken
		}
		next.version, next.changed = newID(), now()
		if err = c.swap(ctx, next); !errors.Is(err, ErrConflict) {
			return next, err
		}
		c.loaded = false
		if err := backOff(ctx, attempt); err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// aim reads the key, and points the intent, if there is one, at its version.
func (c *change) aim(ctx context.Context) error {
	if err := c.look(ctx); err != nil || c.stored == absent || c.intent.base == c.base {
		return err
	}
	return c.declare(ctx)
}

func (c *change) swap(ctx context.Context, next *record) error {
	_, err := c.s.meta.put(ctx, c.key, next.encode(), c.base)
	if errors.Is(err, client.ErrOutcomeUnknown) {
		if found, _, _ := c.s.load(ctx, c.key); found != nil && found.version == next.version {
			err = nil
		}
	}
	c.committed, c.inDoubt = err == nil, errors.Is(err, client.ErrOutcomeUnknown)
	return err
}

// replace commits a record that does not depend on the current one.
func (c *change) replace(ctx context.Context, next *record) (*record, error) {
	if c.cond == nil && c.stored == absent {
		c.loaded, c.base = true, always
	}
	return c.commit(ctx, func(*record) (*record, error) { return next, nil })
}

// end releases what the change held. Failures only leave that to the collector.
func (c *change) end(ctx context.Context) {
	placeholder := !c.committed && c.loaded && c.current == nil && c.base != absent && c.base != always
	if c.inDoubt || (c.stored == absent && !placeholder) {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
	defer cancel()
	if placeholder {
		_ = c.s.meta.delete(ctx, c.key, c.base)
	}
	switch key := intentKeys + c.blob.raw(); {
	case c.stored == absent:
	case c.committed && len(c.intent.shared) > 0:
		// A collector's scan may be past the new record and short of the old one.
		c.intent.state = intentDone
		_, _ = c.s.meta.put(ctx, key, c.intent.encode(), always)
	default:
		_ = c.s.meta.delete(ctx, key, always)
	}
}

// backOff parts writers that keep meeting on one key.
func backOff(ctx context.Context, attempt int) error {
	if attempt == 0 {
		return nil
	}
	return pause(ctx, rand.N(time.Millisecond<<min(attempt, 7)))
}
