package object

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// turnEvery is about how often a pass renews its turn, and a Store looks whether one is due.
	turnEvery = time.Minute
	// Between passes there is a rest of restFactor times the last one, and at least minRest.
	minRest, restFactor = 5 * time.Minute, 10
)

// turn is a pass's hold on the collector's record, which says when it was last renewed
// and how long to rest after that.
type turn struct {
	s              *Store
	version        client.Version
	began, renewed time.Time
}

// renew fails with ErrConflict if another pass has taken the turn.
func (t *turn) renew(ctx context.Context) (err error) {
	t.renewed = time.Now()
	e := newEncoder(32)
	e.time(t.renewed)
	e.number(int64(max(minRest, restFactor*t.renewed.Sub(t.began))))
	if t.version, err = t.s.meta.put(ctx, collectorKey, e.buf, t.version); errors.Is(err, ErrConflict) {
		return fmt.Errorf("%w: another pass has taken over", ErrConflict)
	}
	return preparatory(ctx, err)
}

func (t *turn) keep(ctx context.Context) error {
	if time.Since(t.renewed) < turnEvery {
		return nil
	}
	return t.renew(ctx)
}

// collectIfDue runs a pass unless one is running or resting.
func (s *Store) collectIfDue(ctx context.Context) (Collected, error) {
	item, err := s.meta.get(ctx, collectorKey)
	if errors.Is(err, ErrNotFound) {
		return s.collect(ctx, CollectOptions{}, absent)
	} else if err != nil {
		return Collected{}, err
	}
	d := newDecoder(item)
	renewed, rest := d.time(), time.Duration(d.number(math.MaxInt64))
	// A time far ahead is some clock's mistake, and must not stop collection until then.
	if err = d.finish(); err != nil || time.Since(renewed).Abs() < rest {
		return Collected{}, err
	}
	return s.collect(ctx, CollectOptions{}, item.Version)
}

// collectInTurns shares the collector's work with every other Store, until ctx ends.
func (s *Store) collectInTurns(ctx context.Context, log *slog.Logger) {
	for pause(ctx, turnEvery/2+rand.N(turnEvery)) == nil {
		switch done, err := s.collectIfDue(ctx); {
		case errors.Is(err, client.ErrDenied):
			log.Info("this credential cannot collect objects' unused chunks", "error", err)
			return
		case errors.Is(err, client.ErrClosed), ctx.Err() != nil:
			return
		case unlessConflict(err) != nil:
			log.Warn("objects' unused chunks were not collected", "error", err)
		case done != Collected{}:
			log.Info("collected objects' unused chunks", "deleted", done.Deleted, "waiting", done.Waiting, "abandoned_writes", done.Writes)
		}
	}
}
