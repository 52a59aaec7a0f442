package fsm

import (
	"fmt"

	"github.com/kinetickv/kinetickv/rangetable"
)

// SealRange gives a purge its range's drives to itself.
type SealRange struct {
	Job JobID `msgpack:"job"`
	// Epoch is the one at which all the drives were just listed, which shows that
	// they have finished the sweep before.
	Epoch    rangetable.Epoch `msgpack:"epoch"`
	Progress Progress         `msgpack:"progress"`
}

func (s *State) seal(c *SealRange) error {
	return s.changeJob(c.Job, Compare, func(job *Job) error {
		old := s.OwnedRow(job.Span)
		if job.Kind != Purge || old == nil || old.Epoch != c.Epoch {
			return fmt.Errorf("%w: the row of %v has changed", ErrStale, job.Span)
		}
		row := old.Clone()
		row.Sealed, row.Sweep = true, row.Sweep.Brief()
		s.publish(row)
		job.Step, job.Progress = Seal, c.Progress
		return nil
	})
}

// Unseal gives the range back to clients. Keys were found, at the sealed Epoch, to
// be alike on all drives. Each drive deletes them before it takes the new epoch.
type Unseal struct {
	Job    JobID              `msgpack:"job"`
	Epoch  rangetable.Epoch   `msgpack:"epoch"`
	Keys   []rangetable.Swept `msgpack:"keys"`
	Hashes []uint32           `msgpack:"hashes"` // of Keys
	// Floor is the highest time of the tombstones among them.
	Floor uint64 `msgpack:"floor"`
	// Littered means that some of the batch had to be left.
	Littered bool `msgpack:"littered,omitempty"`
}

func (s *State) unseal(c *Unseal) error {
	return s.changeJob(c.Job, Seal, func(job *Job) error {
		old := s.OwnedRow(job.Span)
		if old == nil || (len(c.Keys) > 0 && old.Epoch != c.Epoch) {
			return fmt.Errorf("%w: the row of %v has changed", ErrStale, job.Span)
		}
		row := old.Clone()
		if row.Sealed = false; len(c.Keys) > 0 {
			row.Purges, row.Floor, row.Sweep = row.Purges+1, max(row.Floor, c.Floor), &rangetable.Sweep{Seal: c.Epoch, Keys: c.Keys, Hashes: c.Hashes}
		}
		s.publish(row)
		s.note(job.Span.Start, func(r *Range) { r.Uneven, r.Littered = true, r.Littered || c.Littered })
		job.Step = Compare
		return nil
	})
}
