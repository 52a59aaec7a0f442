package jobs

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// borrow gets the plan one more drive. Every owner asks the regions in the same
// order, so two jobs cannot each take a spare that the other needs.
func (r *Runner) borrow(ctx context.Context, s *fsm.State, job *fsm.Job) error {
	next := -1
	var beside []rangetable.DriveID
	for i, t := range job.Plan {
		if t.Drive.ID != 0 {
			beside = append(beside, t.Drive.ID)
		} else if next < 0 || t.Drive.Region < job.Plan[next].Drive.Region {
			next = i
		}
	}
	if next < 0 {
		return r.advance(ctx, job, fsm.Advance{})
	}
	region, room := job.Plan[next].Drive.Region, job.Bytes
	if job.Kind == fsm.Split {
		room /= 2
	}
	view := r.w.View()
	durable := !r.settings.VolatileMajority && volatileRoom(view, job.Plan) == 0
	target, err := r.w.Borrow(ctx, region, fsm.Reserve{
		Loan: fsm.Loan{Region: s.Region, Job: job.ID, Copy: next}, Span: job.Span, After: s.Clock, Bytes: room, Beside: beside, Durable: durable,
	})
	switch lender := view[region]; {
	case durable && (target.Volatile || (errors.Is(err, fsm.ErrNoSpare) && lender.VolatileSpares > 0 && lender.Emptying == 0)):
		// A new plan may go elsewhere, or find a durable drive where this one took a volatile.
		return &doomed{error: fmt.Errorf("region %s has no durable spare drive with room for %d bytes, and most copies may not be volatile", region, room)}
	case errors.Is(err, fsm.ErrNoSpare) && job.Kind != fsm.Place:
		// Waiting would keep the drives borrowed so far from more urgent work.
		return &doomed{error: fmt.Errorf("region %s has no spare drive with room for %d bytes", region, room)}
	case err != nil:
		return fmt.Errorf("a spare drive in region %s: %w", region, err)
	}
	_, err = r.w.Commit(ctx, fsm.Command{Borrowed: &fsm.Borrowed{Job: job.ID, Copy: next, Target: target}})
	return err
}

// confirm waits until every lender has the first row. If the job ended sooner, a
// lender would take its drive for abandoned.
func (r *Runner) confirm(ctx context.Context, s *fsm.State, job *fsm.Job, row *rangetable.Row) error {
	for _, ref := range row.Drives {
		if report, _ := r.w.View().Report(ref); !report.Holding && s.Standing(ref.Region) != fsm.Evicted {
			return fmt.Errorf("region %s to take the row", ref.Region)
		}
	}
	return r.advance(ctx, job, fsm.Advance{})
}

// Lend reserves a spare drive for another region's job, or this region's own.
func Lend(ctx context.Context, w World, loan fsm.Reserve) (fsm.Target, error) {
	s := w.State()
	// Asking the state first keeps a borrower that waits for a spare out of the log.
	if _, err := s.Apply(fsm.Command{Reserve: &loan}); err != nil {
		return fsm.Target{}, err
	}
	s, err := w.Commit(ctx, fsm.Command{Reserve: &loan})
	if err != nil {
		return fsm.Target{}, err
	}
	d := s.Lent(loan.Loan)
	return fsm.Target{Drive: s.Ref(d), SeedEpoch: d.Epoch, SeededEpoch: d.Floor, Volatile: d.Volatile}, nil
}
