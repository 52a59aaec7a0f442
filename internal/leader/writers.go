package leader

import (
	"context"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file answers clients that cannot go on without the owner's word.

// Pressure says whether room is being made in a range whose drives are full.
func (l *Leader) Pressure(_ context.Context, args api.KeyArgs) (api.PressureResult, error) {
	s := l.State()
	row := s.Table.Lookup(rangetable.Position{Key: args.Key})
	if row == nil || row.Owner != s.Region {
		return api.PressureResult{Relief: true, Why: "the range has a new owner"}, nil
	}
	for _, ref := range row.Drives {
		if ref.Region == s.Region {
			l.record(ref.ID, func(w *watch) { w.due = time.Time{} })
		}
	}
	l.hurry()
	l.kick()
	relief, why := jobs.NewChecker(s, l.View(), l.cfg.Settings, time.Now()).Relief(row)
	return api.PressureResult{Relief: relief, Why: why}, nil
}

// FenceCatalogue gives every owned range the generation, and returns those whose
// drives have been fenced since. latest is the catalogue, if the state's is too old.
func (l *Leader) FenceCatalogue(ctx context.Context, args api.CatalogueArgs, latest fsm.RaiseCatalogue) (result api.CatalogueResult, err error) {
	s := l.State()
	due, err := jobs.CatalogueDue(s, l.View(), args.Generation)
	if due && err == nil {
		s, err = l.Commit(ctx, fsm.Command{RaiseCatalogue: &latest})
	}
	if err != nil {
		return result, err
	}
	return jobs.Fenced(s, l.View(), args), nil
}
