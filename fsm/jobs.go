package fsm

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// maxHistory is how many ended jobs are remembered.
const maxHistory = 64

// JobID numbers a region's jobs from 1.
type JobID uint64

// Kind says what a job is for.
type Kind string

// The kinds. Place gives a first range its drives. CatchUp and Scrub repair copies
// where they are; Purge drops old tombstones and Paxos records, and Reclaim dropped
// tables. All the others are the same move.
const (
	Place     Kind = "place"
	Recover   Kind = "recover"
	Backup    Kind = "backup"
	Split     Kind = "split"
	Drained   Kind = "drain"
	Handover  Kind = "handover"
	Rebalance Kind = "rebalance"
	CatchUp   Kind = "catch-up"
	Scrub     Kind = "scrub"
	Purge     Kind = "purge"
	Reclaim   Kind = "reclaim"
)

// Moves reports whether the job changes which drives hold the range.
func (k Kind) Moves() bool { return k != CatchUp && k != Scrub && k != Purge && k != Reclaim }

// Step is what a job is doing. Each step is safe to repeat.
//
//	move:   Borrow -> Seed -> (join) -> Copy -> (leave) -> Done
//	split:  the same, with Measure before Seed unless it was told where to cut
//	place:  Borrow -> (first row) -> Confirm -> Done
//	repair: Compare -> Done
//	purge:  Compare -> (seal) -> Seal -> (unseal) -> Compare ... -> Done
//	reclaim: Delete -> Done
//
// Any step may lead to Aborted.
type Step string

// The steps.
const (
	Borrow  Step = "borrow"
	Measure Step = "measure"
	Seed    Step = "seed"
	Copy    Step = "copy"
	Confirm Step = "confirm"
	Compare Step = "compare"
	Seal    Step = "seal"
	Delete  Step = "delete"
	Done    Step = "done"
	Aborted Step = "aborted"
)

// Job is work on one range. A range has at most one.
type Job struct {
	ID     JobID           `msgpack:"id"`
	Kind   Kind            `msgpack:"kind"`
	Span   rangetable.Span `msgpack:"span"`
	Reason string          `msgpack:"reason"`
	// Epoch is that of the row for which the job was planned.
	Epoch rangetable.Epoch `msgpack:"epoch"`
	// Plan is the copies that the range, or a split's upper half, ends up with. For
	// a repair it is the copies to bring up to date.
	Plan     []Target       `msgpack:"plan"`
	SplitAt  rangetable.Key `msgpack:"split_at,omitempty"`
	NewOwner string         `msgpack:"new_owner,omitempty"`
	// Settles is what a catch-up sets the range's Settled to.
	Settles uint64 `msgpack:"settles,omitempty"`
	// Bytes estimates the data in the job's span.
	Bytes uint64 `msgpack:"bytes"`

	Step     Step     `msgpack:"step"`
	Progress Progress `msgpack:"progress"`
	Paused   bool     `msgpack:"paused,omitempty"`
	Rate     uint64   `msgpack:"rate,omitempty"` // bytes a second; 0 is the server's setting
	Started  int64    `msgpack:"started"`        // Unix seconds
	Ended    int64    `msgpack:"ended,omitempty"`
	Outcome  string   `msgpack:"outcome,omitempty"`
}

// Target is one copy in a plan: a drive that stays, or one to borrow in
// Drive.Region, whose ID is zero until then.
type Target struct {
	Drive rangetable.Drive `msgpack:"drive"`
	// A borrowed drive is seeded at SeedEpoch, and then fenced at SeededEpoch.
	SeedEpoch   rangetable.Epoch `msgpack:"seed_epoch,omitempty"`
	SeededEpoch rangetable.Epoch `msgpack:"seeded_epoch,omitempty"`
	// Volatile is what the lender said of a borrowed drive.
	Volatile bool `msgpack:"volatile,omitempty"`
}

// New reports whether the drive is, or is to be, borrowed for the job.
func (t Target) New() bool { return t.Drive.ID == 0 || t.SeedEpoch != 0 }

// Progress is how far a step has come.
type Progress struct {
	// Cursor is the first drive key that is not dealt with.
	Cursor []byte `msgpack:"cursor,omitempty"`
	// Walked counts the bytes of this step; Copied those sent in the whole job.
	Walked uint64 `msgpack:"walked,omitempty"`
	Copied uint64 `msgpack:"copied,omitempty"`
	// Lost and Littered are what it has found so far, as in a Range.
	Lost     uint32 `msgpack:"lost,omitempty"`
	Littered bool   `msgpack:"littered,omitempty"`
}

// Moving returns the keys that the job copies.
func (j *Job) Moving() rangetable.Span { return j.Span.Intersect(rangetable.Span{Start: j.SplitAt}) }

// Job returns the running job with that id, or nil.
func (s *State) Job(id JobID) *Job {
	if i := slices.IndexFunc(s.Jobs, func(j *Job) bool { return j.ID == id }); i >= 0 {
		return s.Jobs[i]
	}
	return nil
}

// JobOn returns the running job on a span, or nil.
func (s *State) JobOn(span rangetable.Span) *Job {
	if i := slices.IndexFunc(s.Jobs, func(j *Job) bool { return j.Span.Overlaps(span) }); i >= 0 {
		return s.Jobs[i]
	}
	return nil
}

func (s *State) startJob(c *Job) error {
	if other := s.JobOn(c.Span); other != nil {
		return fmt.Errorf("%w: job %d (%s) is working on that range", ErrStale, other.ID, other.Kind)
	}
	if err := s.checkPlan(c); err != nil {
		return err
	}
	s.LastJob++
	job := *c
	job.ID, job.Step, job.Progress = s.LastJob, Borrow, Progress{}
	if job.Kind == Reclaim {
		// The new epoch fences an earlier repair's pushes, which could bring keys back.
		job.Step = Delete
		s.publish(s.OwnedRow(job.Span).Clone())
	} else if !job.Kind.Moves() {
		// What is noted from here on is news to this job.
		job.Step = Compare
		s.joinTail(&job)
		s.note(job.Span.Start, func(r *Range) { r.Uneven, r.Littered = false, r.Littered && job.Kind != Purge })
	}
	s.Jobs = append(s.Jobs, &job)
	return nil
}

func (s *State) checkPlan(job *Job) error {
	row := s.OwnedRow(job.Span)
	if job.Kind == Place {
		if row = (&rangetable.Row{}); !slices.Contains(s.Unplaced, job.Span) {
			return fmt.Errorf("%w: %v is already placed", ErrStale, job.Span)
		}
	} else if row == nil || row.Epoch != job.Epoch {
		return fmt.Errorf("%w: the row of %v has changed", ErrStale, job.Span)
	}
	regions := map[string]bool{}
	for i, t := range job.Plan {
		regions[t.Drive.Region] = true
		if t.Drive.ID == 0 && job.Kind.Moves() {
			continue
		}
		twice := slices.ContainsFunc(job.Plan[:i], func(o Target) bool { return o.Drive.ID == t.Drive.ID })
		if twice || t.New() || job.Kind == Split || rangetable.Index(row.Drives, t.Drive.ID) < 0 {
			return fmt.Errorf("%w: the plan cannot keep drive %s", ErrInvalid, t.Drive.Name)
		}
	}
	switch {
	case len(job.Plan) == 0:
		return fmt.Errorf("%w: a job needs a plan", ErrInvalid)
	case job.SplitAt != "":
		return job.checkCut()
	case job.NewOwner != "" && s.Standing(job.NewOwner) != Active:
		return fmt.Errorf("%w: region %s is %v", ErrStale, job.NewOwner, s.Standing(job.NewOwner))
	case job.NewOwner != "" && (!regions[job.NewOwner] || !regions[s.Region] || job.Kind != Handover):
		// The old owner has to keep the row, or nobody might be left to pass it on.
		return fmt.Errorf("%w: both owners must hold a copy in a handover", ErrInvalid)
	}
	return nil
}

func (j *Job) checkCut() error {
	if j.Kind != Split || j.NewOwner != "" || j.SplitAt == j.Span.Start || !j.Span.Contains(j.SplitAt) {
		return fmt.Errorf("%w: %v cannot be split at %+q", ErrInvalid, j.Span, string(j.SplitAt))
	}
	return nil
}

// changeJob replaces a job that is at the given step, or at any if that is empty.
func (s *State) changeJob(id JobID, step Step, change func(*Job) error) error {
	i := slices.IndexFunc(s.Jobs, func(j *Job) bool { return j.ID == id })
	if i < 0 || (step != "" && s.Jobs[i].Step != step) {
		return fmt.Errorf("%w: job %d has moved on", ErrStale, id)
	}
	job := *s.Jobs[i]
	job.Plan = slices.Clone(job.Plan)
	if err := change(&job); err != nil {
		return err
	}
	if s.Jobs[i] = &job; job.Step == Done || job.Step == Aborted {
		job.Progress.Cursor = nil
		s.Jobs = slices.Delete(s.Jobs, i, i+1)
		s.remember(&job)
		own := s.Releasing()
		return s.release(&own)
	}
	return nil
}

// remember keeps routine jobs from crowding moves and failures out of the history,
// which operators read and checkers back off by.
func (s *State) remember(ended *Job) {
	if len(s.History) >= maxHistory {
		routine := func(j *Job) bool { return j.Step == Done && !j.Kind.Moves() }
		oldest := max(slices.IndexFunc(s.History[:maxHistory*3/4], routine), 0)
		s.History = slices.Delete(s.History, oldest, oldest+1)
	}
	s.History = append(s.History, ended)
}

// Borrowed records the drive that a region lent for one copy.
type Borrowed struct {
	Job    JobID  `msgpack:"job"`
	Copy   int    `msgpack:"copy"`
	Target Target `msgpack:"target"`
}

func (s *State) borrowed(c *Borrowed) error {
	return s.changeJob(c.Job, Borrow, func(job *Job) error {
		if c.Copy < 0 || c.Copy >= len(job.Plan) || job.Plan[c.Copy].Drive.ID != 0 || c.Target.Drive.ID == 0 {
			return fmt.Errorf("%w: job %d needs no such drive", ErrStale, job.ID)
		}
		job.Plan[c.Copy], s.Clock = c.Target, max(s.Clock, c.Target.SeededEpoch)
		return nil
	})
}

// Checkpoint saves a step's progress, so that a new leader need not start it over.
type Checkpoint struct {
	Job      JobID    `msgpack:"job"`
	Step     Step     `msgpack:"step"`
	Progress Progress `msgpack:"progress"`
}

func (s *State) checkpoint(c *Checkpoint) error {
	return s.changeJob(c.Job, c.Step, func(job *Job) error {
		job.Progress = c.Progress
		return nil
	})
}

// Pace pauses or resumes a job, or limits its rate. Nil leaves a setting as it is.
type Pace struct {
	Job    JobID   `msgpack:"job"`
	Paused *bool   `msgpack:"paused"`
	Rate   *uint64 `msgpack:"rate"`
}

func (s *State) pace(c *Pace) error {
	return s.changeJob(c.Job, "", func(job *Job) error {
		if c.Paused != nil {
			job.Paused = *c.Paused
		}
		if c.Rate != nil {
			job.Rate = *c.Rate
		}
		return nil
	})
}
