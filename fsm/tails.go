package fsm

import (
	"fmt"

	"github.com/kinetickv/kinetickv/rangetable"
)

// chainLength is how many copies a range needs before one of them is a tail.
const chainLength = 3

// RetireTail takes a row's tail one stage towards NoTail. From TailLeaving, the
// proposer vouches that no lease on it is left.
type RetireTail struct {
	Span  rangetable.Span  `msgpack:"span"`
	Epoch rangetable.Epoch `msgpack:"epoch"` // of the row being replaced
}

func (s *State) retireTail(c *RetireTail) error {
	old := s.OwnedRow(c.Span)
	if old == nil || old.Epoch != c.Epoch {
		return fmt.Errorf("%w: the row of %v has changed", ErrStale, c.Span)
	}
	row := old.Clone()
	if row.Tail = endLeases(old.Tail); old.Tail == rangetable.TailLeaving {
		row.Tail = rangetable.NoTail
	}
	s.publish(row)
	s.note(row.Span.Start, func(r *Range) { r.Uneven = true })
	return nil
}

// endLeases returns the nearest stage that grants none and never will.
func endLeases(stage rangetable.TailStage) rangetable.TailStage {
	if stage == rangetable.NoTail || stage == rangetable.TailJoining {
		return rangetable.NoTail
	}
	return rangetable.TailLeaving
}

// WantsTail reports whether a catch-up of all the row's drives would give it a tail.
func WantsTail(row *rangetable.Row) bool {
	return row.Needs.Has(rangetable.NeedTail) && row.Tail == rangetable.NoTail && len(row.Drives) == chainLength
}

// makesTail reports whether the job leaves a tail with all that a quorum has.
func (j *Job) makesTail() bool { return j.Kind == CatchUp && len(j.Plan) == chainLength }

// joinTail has writes end on the tail from before the job first lists the drives.
// No row enters TailJoining in any other way.
func (s *State) joinTail(job *Job) {
	if old := s.OwnedRow(job.Span); job.makesTail() && WantsTail(old) {
		row := old.Clone()
		row.Tail = rangetable.TailJoining
		s.publish(row)
	}
}
