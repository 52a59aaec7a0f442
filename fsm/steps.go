package fsm

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Advance records that a job has finished a step, and changes the row if the
// next step calls for that.
type Advance struct {
	Job     JobID  `msgpack:"job"`
	From    Step   `msgpack:"from"`
	Copied  uint64 `msgpack:"copied"`
	Now     int64  `msgpack:"now"`
	Outcome string `msgpack:"outcome,omitempty"`
	// Lost counts records that are damaged on every copy, and Littered means that
	// there is something left to purge.
	Lost     uint32 `msgpack:"lost,omitempty"`
	Littered bool   `msgpack:"littered,omitempty"`
	// Thorough means that a copy step left every drive of the plan with everything.
	Thorough bool `msgpack:"thorough,omitempty"`
	// Catalogue is the generation that a Reclaim has dealt with.
	Catalogue uint64 `msgpack:"catalogue,omitempty"`
	// SplitAt is what Measure found.
	SplitAt rangetable.Key `msgpack:"split_at,omitempty"`
}

func (s *State) advance(c *Advance) error {
	return s.changeJob(c.Job, c.From, func(job *Job) error {
		job.Progress, job.Outcome = Progress{Copied: c.Copied}, cmp.Or(c.Outcome, job.Outcome)
		if job.Step == Borrow {
			return s.afterBorrow(job)
		}
		row := s.OwnedRow(job.Span)
		if row == nil {
			return fmt.Errorf("%w: region %s no longer owns %v", ErrStale, s.Region, job.Span)
		}
		s.note(job.Span.Start, func(r *Range) { r.Lost, r.Littered = max(r.Lost, c.Lost), r.Littered || c.Littered })
		switch job.Step {
		case Measure:
			job.Step, job.SplitAt = Seed, c.SplitAt
			return job.checkCut()
		case Seed:
			s.join(job, row.Clone())
			job.Step = Copy
			return nil
		case Copy:
			if row.Tail != rangetable.NoTail {
				return fmt.Errorf("%w: leases on the tail of %v have yet to run out", ErrStale, job.Span)
			}
			s.note(job.Span.Start, func(r *Range) { r.Quiet = r.Quiet && c.Thorough })
			s.leave(job, row, c.Now)
		case Confirm:
			s.note(job.Span.Start, func(r *Range) { r.Why, r.Moved, r.Scrubbed = job.Reason, c.Now, c.Now })
		case Compare:
			s.caughtUp(job, row)
			s.note(job.Span.Start, func(r *Range) { r.compared(job, c) })
		case Delete:
			s.note(job.Span.Start, func(r *Range) { r.Reclaimed = c.Catalogue })
		case Borrow, Seal, Done, Aborted:
			return fmt.Errorf("%w: a job does not advance from %s", ErrInvalid, job.Step)
		}
		job.Step, job.Ended = Done, c.Now
		return nil
	})
}

func (r *Range) compared(job *Job, c *Advance) {
	r.Settled = max(r.Settled, job.Settles)
	if job.Kind == Scrub {
		r.Scrubbed, r.Lost = c.Now, c.Lost
	}
	if job.Kind == Purge {
		r.Purged = c.Now
	}
}

func (j *Job) drives() []rangetable.Drive {
	drives := make([]rangetable.Drive, len(j.Plan))
	for i, t := range j.Plan {
		drives[i] = t.Drive
	}
	return drives
}

func (s *State) afterBorrow(job *Job) error {
	if rangetable.Index(job.drives(), 0) >= 0 {
		return fmt.Errorf("%w: job %d still lacks a drive", ErrInvalid, job.ID)
	}
	switch job.Step = Seed; {
	case job.Kind == Split && job.SplitAt == "":
		job.Step = Measure
	case job.Kind == Place:
		job.Step = Confirm
		s.Unplaced = slices.DeleteFunc(s.Unplaced, func(span rangetable.Span) bool { return span == job.Span })
		s.publish(&rangetable.Row{Span: job.Span, Owner: s.Region, Drives: job.drives()})
	}
	return nil
}

// join names both sets of drives, so that operations need a majority of each.
func (s *State) join(job *Job, row *rangetable.Row) {
	row.Targets, row.SplitAt, row.Tail = job.drives(), job.SplitAt, endLeases(row.Tail)
	for i := range row.Drives {
		// An erased drive is back as a new target. At the row's epoch it would also
		// answer for the copy that it has lost.
		old := &row.Drives[i]
		old.Lost = old.Lost || slices.ContainsFunc(job.Plan, func(t Target) bool { return t.New() && t.Drive.WWN == old.WWN })
		if kept := rangetable.Index(row.Targets, old.ID); kept >= 0 {
			row.Targets[kept] = *old
		}
	}
	s.publish(row)
	// The copy step compares the range, unless it leaves out a split's lower half.
	s.note(job.Span.Start, func(r *Range) { r.Quiet = job.Kind != Split && job.Kind != Handover })
}

// leave names the targets alone. A split leaves the lower half where it was.
func (s *State) leave(job *Job, joint *rangetable.Row, now int64) {
	row := joint.Clone()
	row.Span, row.Owner = job.Moving(), cmp.Or(job.NewOwner, row.Owner)
	row.Drives, row.Targets, row.SplitAt = row.Targets, nil, ""
	if i := slices.IndexFunc(row.Drives, func(d rangetable.Drive) bool { return d.Region == row.Owner }); i > 0 {
		row.Drives[0], row.Drives[i] = row.Drives[i], row.Drives[0]
	}
	notes := s.Notes(job.Span.Start)
	notes.Why, notes.Moved, notes.Uneven = job.Reason, now, true
	halves := []*rangetable.Row{row}
	if job.SplitAt != "" {
		notes.Counters = decay(notes.Counters, KeepAll/2)
		lower := joint.At(rangetable.Position{Key: job.Span.Start}).Clone()
		halves = append(halves, lower)
	}
	for _, half := range halves {
		s.note(half.Span.Start, func(r *Range) {
			*r = notes
			r.Start = half.Span.Start
		})
		s.publish(half)
	}
}

// caughtUp clears Behind on the drives that were not away again during the job, and
// opens a tail that it has filled to readers.
func (s *State) caughtUp(job *Job, old *rangetable.Row) {
	row, changed := old.Clone(), false
	if job.makesTail() && row.Tail == rangetable.TailJoining {
		row.Tail, changed = rangetable.TailLeased, true
	}
	for _, t := range job.Plan {
		if i := rangetable.Index(row.Drives, t.Drive.ID); i >= 0 && row.Drives[i].Behind && row.Drives[i].Absences == t.Drive.Absences {
			row.Drives[i].Behind, changed = false, true
		}
	}
	if changed {
		s.publish(row)
		s.note(job.Span.Start, func(r *Range) { r.Uneven = true })
	}
}

// Cancelled is the Why of an Abort that an operator asked for.
const Cancelled = "cancelled by an operator"

// Abort ends a job, and leaves the range on the drives that it had. That is safe
// at any step, because they stay part of every quorum until the move is done.
type Abort struct {
	Job JobID  `msgpack:"job"`
	Why string `msgpack:"why"`
	Now int64  `msgpack:"now"`
	// Damaged is a drive that the job found to be beyond repair.
	Damaged rangetable.DriveID `msgpack:"damaged,omitempty"`
}

func (s *State) abort(c *Abort) error {
	return s.changeJob(c.Job, "", func(job *Job) error {
		old := s.OwnedRow(job.Span)
		if old != nil && (len(old.Targets) > 0 || old.Sealed) {
			row := old.Clone()
			row.Targets, row.SplitAt, row.Sealed = nil, "", false
			s.publish(row)
		}
		if old != nil {
			s.note(job.Span.Start, func(r *Range) {
				if job.Step == Copy || job.Step == Compare || job.Step == Seal {
					r.Uneven, r.Quiet = true, false
				}
				if job.Kind == Scrub && c.Why != Cancelled {
					r.Scrubbed = 0 // still due, even if an operator had asked for it early
				}
				r.Littered, r.Damaged = r.Littered || job.Kind == Purge, cmp.Or(c.Damaged, r.Damaged)
			})
		}
		job.Step, job.Ended, job.Outcome = Aborted, c.Now, c.Why
		return nil
	})
}
