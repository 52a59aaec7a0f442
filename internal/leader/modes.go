package leader

import (
	"context"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file is what tables in modes other than quorum need of a leader.

const (
	// Following rests between rounds for followRest times as long as the last took,
	// within these bounds.
	minFollowRest, maxFollowRest = time.Second, 5 * time.Minute
	followRest                   = 9
	// maxFollowed is how many ranges are followed at once.
	maxFollowed = 4
)

// checkTails is called by one task at a time.
func (l *Leader) checkTails(ctx context.Context, s *fsm.State, view jobs.View) {
	commands, waiting := l.tails.Check(s, view, l.Elapsed())
	if waiting {
		l.hurry() // chain tables are paused meanwhile
	}
	for _, cmd := range commands {
		l.propose(ctx, cmd)
	}
}

// following is how far the copies of weak tables are known to agree.
type following struct {
	mu sync.Mutex
	// even has, by each such range's start, when the last pass that left it even began.
	// Before the first, it is when the term first saw the range.
	even    map[rangetable.Key]time.Time
	records uint64
}

// Lag returns an age beyond which every write to a weak table, in the ranges that the
// region owns, is on all copies; and how many copies this term has had to make.
func (l *Leader) Lag() (lag time.Duration, records uint64) {
	f := &l.following
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, at := range f.even {
		lag = max(lag, time.Since(at))
	}
	return lag, f.records
}

func (f *following) track(rows []*rangetable.Row) {
	f.mu.Lock()
	defer f.mu.Unlock()
	even := make(map[rangetable.Key]time.Time, len(rows))
	for _, row := range rows {
		if even[row.Span.Start] = f.even[row.Span.Start]; even[row.Span.Start].IsZero() {
			even[row.Span.Start] = time.Now()
		}
	}
	f.even = even
}

func (f *following) note(row *rangetable.Row, began time.Time, pass jobs.Followed) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.records += uint64(pass.Records); pass.Even {
		f.even[row.Span.Start] = began
	}
}

func isLoose(s *fsm.State, row *rangetable.Row) bool {
	return row.Needs.Has(rangetable.NeedEveryCopy) && row.Owner == s.Region
}

// follow goes round the ranges for as long as some table is weak. It waits for no
// client's word, since a writer may die before it can say anything.
func (l *Leader) follow(s *fsm.State) {
	if !slices.ContainsFunc(s.Table.Rows(), func(row *rangetable.Row) bool { return isLoose(s, row) }) {
		return
	}
	l.tasks.start("follow", func(ctx context.Context) {
		for ctx.Err() == nil {
			s, began := l.State(), time.Now()
			rows := slices.DeleteFunc(s.Owned(), func(row *rangetable.Row) bool { return !isLoose(s, row) })
			if l.following.track(rows); len(rows) == 0 {
				return
			}
			l.followAll(ctx, rows)
			select {
			case <-ctx.Done():
			case <-time.After(min(max(followRest*time.Since(began), minFollowRest), maxFollowRest)):
			}
		}
	})
}

// followAll logs failures softly: most are fences, and the lag shows those that last.
func (l *Leader) followAll(ctx context.Context, rows []*rangetable.Row) {
	began := time.Now()
	tables, err := jobs.LooseTables(ctx, l)
	if err != nil {
		l.cfg.Log.Debug("cannot follow weak tables", "error", err)
		return
	}
	var passes errgroup.Group
	passes.SetLimit(maxFollowed)
	for _, listed := range rows {
		passes.Go(func() error {
			row := l.State().OwnedRow(listed.Span)
			// Under a later catalogue one of the tables may be gone, and being reclaimed.
			if row == nil || row.Catalogue != listed.Catalogue {
				return nil
			}
			pass, err := jobs.Follow(ctx, l, row, tables)
			l.following.note(row, began, pass)
			return err
		})
	}
	if err := passes.Wait(); err != nil {
		l.cfg.Log.Debug("a range's copies did not follow", "error", err)
	}
}
