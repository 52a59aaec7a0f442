package leader

import (
	"context"
	"fmt"
	"slices"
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
// drives have been fenced since.
func (l *Leader) FenceCatalogue(ctx context.Context, args api.CatalogueArgs) (result api.CatalogueResult, err error) {
	s := l.State()
	older := func(row *rangetable.Row) bool { return row.Catalogue < args.Generation }
	if s.Catalogue < args.Generation || slices.ContainsFunc(s.Owned(), older) {
		// A range whose new epoch no majority can take would stop, for every table.
		for _, row := range s.Owned() {
			if older(row) && !l.View().Majority(row.Drives) {
				return result, fmt.Errorf("too few drives of range %v are up", row.Span)
			}
		}
		if s, err = l.Commit(ctx, fsm.Command{RaiseCatalogue: &fsm.RaiseCatalogue{Generation: args.Generation}}); err != nil {
			return result, err
		}
	}
	view := l.View()
	for _, row := range s.Owned() {
		// A majority stops quorums. The others that are up must follow too, or they
		// would go on serving nearest reads.
		fenced := func(ref rangetable.Drive) bool {
			report, _ := view.Report(ref)
			return report.Epoch >= row.Epoch
		}
		all := row.All()
		lagging := slices.ContainsFunc(all, func(ref rangetable.Drive) bool { return view.Up(ref) && !fenced(ref) })
		if !older(row) && !lagging && row.Quorum(func(id rangetable.DriveID) bool { return fenced(all[rangetable.Index(all, id)]) }) {
			result.Fenced = append(result.Fenced, row.Span)
		}
	}
	return result, nil
}
