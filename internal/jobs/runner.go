package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// A step that failed is tried again after a pause that doubles between these.
	minRetry, maxRetry = 10 * time.Millisecond, 500 * time.Millisecond
	// checkpointEvery bounds the work that a change of leader repeats.
	checkpointEvery = 3 * time.Second
	// A batch is a quarter second's worth of a rate limit, so that pausing is prompt.
	maxBatchBytes    = 32 << 20
	batchesPerSecond = 4
	// paceSlice is how often a job that is being held back looks for new orders.
	paceSlice = 250 * time.Millisecond
)

// Runner carries out one job.
type Runner struct {
	w        World
	settings Settings
	id       fsm.JobID

	step         fsm.Step // that progress belongs to
	checkpointed time.Time
	// struggling means that the last page of a comparison failed.
	struggling bool
	findings   findings
	sampler    sampler
	litter     litter
	unseedable map[rangetable.DriveID]bool

	mu     sync.Mutex
	status Status
}

// Status is what a job is doing, beyond what the state records.
type Status struct {
	Progress fsm.Progress
	Rate     uint64 // bytes a second, lately
	Waiting  string
}

// NewRunner returns a runner for a job in w's state.
func NewRunner(w World, settings Settings, id fsm.JobID) *Runner {
	return &Runner{w: w, settings: settings, id: id, unseedable: map[rangetable.DriveID]bool{}}
}

// Status may be called while Run is running.
func (r *Runner) Status() Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.status
}

func (r *Runner) update(change func(*Status)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change(&r.status)
}

// doomed is an error that repeating the step would not cure.
type doomed struct {
	error
	damaged rangetable.DriveID
}

// Run works until the job has ended or ctx has. It never gives up on an error
// that might pass: Check decides when a job has waited long enough.
func (r *Runner) Run(ctx context.Context) {
	retry := minRetry
	for ctx.Err() == nil {
		s := r.w.State()
		job := s.Job(r.id)
		if job == nil {
			return
		}
		if job.Step != r.step {
			r.step, r.checkpointed = job.Step, r.w.Now()
			r.update(func(st *Status) { st.Progress = job.Progress })
			r.findings.lost = max(r.findings.lost, int(job.Progress.Lost))
			r.findings.partial = job.Progress.Cursor != nil // another leader's part is unknown
			r.findings.littered = r.findings.littered || job.Progress.Littered
		}
		err := errPaused
		if !job.Paused || job.Step == fsm.Seal { // a sealed range must not wait for an operator
			err = r.work(ctx, s, job)
		}
		if cause, ok := errors.AsType[*doomed](err); ok {
			_, err = r.w.Commit(ctx, fsm.Command{Abort: &fsm.Abort{Job: r.id, Why: cause.Error(), Now: r.w.Now().Unix(), Damaged: cause.damaged}})
		}
		if err == nil {
			r.update(func(st *Status) { st.Waiting = "" })
			retry = minRetry
			continue
		}
		r.update(func(st *Status) { st.Waiting, st.Rate = err.Error(), 0 })
		_ = sleep(ctx, r.w, retry)
		retry = min(2*retry, maxRetry)
	}
}

var errPaused = errors.New("an operator to resume it")

// work does a bounded part of the current step, with the row as it now is.
func (r *Runner) work(ctx context.Context, s *fsm.State, job *fsm.Job) error {
	if job.Step == fsm.Borrow {
		return r.borrow(ctx, s, job)
	}
	row := s.OwnedRow(job.Span)
	if row == nil {
		return &doomed{error: errors.New("the range is no longer this region's")}
	}
	switch job.Step {
	case fsm.Confirm:
		return r.confirm(ctx, s, job, row)
	case fsm.Measure:
		return r.measure(ctx, s, job, row)
	case fsm.Seed:
		return r.seed(ctx, s, job, row)
	case fsm.Copy, fsm.Compare:
		return r.reconcile(ctx, s, job, row)
	case fsm.Seal:
		return r.unseal(ctx, job, row)
	case fsm.Delete:
		return r.reclaim(ctx, job, row)
	}
	return fmt.Errorf("a server that knows the step %q", job.Step)
}

func (r *Runner) advance(ctx context.Context, job *fsm.Job, c fsm.Advance) error {
	c.Job, c.From, c.Copied, c.Now = job.ID, job.Step, r.Status().Progress.Copied, r.w.Now().Unix()
	_, err := r.w.Commit(ctx, fsm.Command{Advance: &c})
	return err
}

// Limit returns the job's rate limit in bytes a second, or 0.
func (s Settings) Limit(job *fsm.Job) uint64 {
	if job.Kind == fsm.Scrub {
		return cmp.Or(job.Rate, s.ScrubRate)
	}
	return cmp.Or(job.Rate, s.JobRate)
}

// batchBytes is how much to walk at once if each byte is sent to so many drives.
func (r *Runner) batchBytes(job *fsm.Job, drives int) uint64 {
	if limit := r.settings.Limit(job); limit > 0 {
		return min(limit/batchesPerSecond/uint64(max(drives, 1))+1, maxBatchBytes)
	}
	return maxBatchBytes
}

// batch is a piece of a step that is done.
type batch struct {
	began          time.Time
	next           []byte
	walked, copied uint64
	// charged counts against the rate limit.
	charged uint64
}

// finished records a batch, and holds the job to its rate.
func (r *Runner) finished(ctx context.Context, job *fsm.Job, b batch) error {
	r.update(func(st *Status) {
		st.Waiting, st.Progress.Copied = "", st.Progress.Copied+b.copied
		// A batch that a purge has gathered is in no checkpoint, so it counts as left.
		st.Progress.Lost, st.Progress.Littered = uint32(r.findings.lost), r.findings.littered || len(r.litter.keys) > 0
		// After the last batch the cursor stays, so that a failure to end the step
		// repeats only that batch.
		if b.next != nil {
			st.Progress.Cursor, st.Progress.Walked = b.next, st.Progress.Walked+b.walked
		}
	})
	for now := job; now != nil && r.settings.Limit(now) > 0; now = r.w.State().Job(r.id) {
		due := time.Duration(float64(b.charged) / float64(r.settings.Limit(now)) * float64(time.Second))
		left := due - r.w.Now().Sub(b.began)
		if left <= 0 {
			break
		}
		if err := sleep(ctx, r.w, min(left, paceSlice)); err != nil {
			return err
		}
	}
	rate := uint64(float64(b.charged) / max(r.w.Now().Sub(b.began).Seconds(), 1e-6))
	r.update(func(st *Status) { st.Rate = (cmp.Or(st.Rate, rate)*3 + rate) / 4 })
	// Measure keeps its samples in memory, so a new leader has to start it over.
	if r.w.Now().Sub(r.checkpointed) < checkpointEvery || job.Step == fsm.Measure {
		return nil
	}
	r.checkpointed = r.w.Now()
	_, err := r.w.Commit(ctx, fsm.Command{Checkpoint: &fsm.Checkpoint{Job: job.ID, Step: job.Step, Progress: r.Status().Progress}})
	return err
}
