package jobs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxSeedKeys bounds the keys of one push.
const maxSeedKeys = 4096

// seed pushes one batch to every new drive, while clients know nothing of them.
// Nothing depends on it: whatever it misses, the Copy step finds. So a drive that
// cannot be pushed to is simply left for that step, which can relay.
func (r *Runner) seed(ctx context.Context, s *fsm.State, job *fsm.Job, row *rangetable.Row) error {
	began := r.w.Now()
	targets := slices.DeleteFunc(newDrives(job), func(t fsm.Target) bool { return r.unseedable[t.Drive.ID] })
	if len(targets) == 0 {
		return r.endSeeding(ctx, job, row)
	}
	c := replica.Comparison{Span: job.Moving(), Cursor: r.Status().Progress.Cursor, Rough: r.settings.Limit(job) == 0}
	var keys [][]byte
	var walked uint64
	for limit := r.batchBytes(job, len(targets)); len(keys) < maxSeedKeys && walked < limit; {
		c.MaxBytes = limit - walked
		page, err := r.listNearest(ctx, s, row, c)
		if err != nil {
			return err
		}
		for _, record := range page.Records {
			keys = append(keys, record.Key)
		}
		if walked, c.Cursor = walked+page.Bytes, page.Next; page.Next == nil {
			break
		}
	}
	copied, err := r.seedAll(ctx, s, job, row, targets, keys)
	if err != nil {
		return err
	}
	sent := walked * uint64(copied)
	if err := r.finished(ctx, job, batch{began: began, next: c.Cursor, walked: walked, copied: sent, charged: sent}); err != nil || c.Cursor != nil {
		return err
	}
	return r.endSeeding(ctx, job, row)
}

func newDrives(job *fsm.Job) []fsm.Target {
	return slices.DeleteFunc(slices.Clone(job.Plan), func(t fsm.Target) bool { return !t.New() })
}

// pusher is the identity made for a job's standard pushes. No other job has it.
func pusher(job *fsm.Job) int64 { return int64(newDrives(job)[0].SeededEpoch) }

// errRefused means that both drives work, but one will not push to the other.
var errRefused = errors.New("the push was refused")

// seedAll returns how many of the targets took the keys.
func (r *Runner) seedAll(ctx context.Context, s *fsm.State, job *fsm.Job, row *rangetable.Row, targets []fsm.Target, keys [][]byte) (int, error) {
	if len(keys) == 0 {
		return 0, nil
	}
	errs, work := make([]error, len(targets)), make([]func(), len(targets))
	for i, target := range targets {
		work[i] = func() {
			errs[i] = errors.New("no copy is up")
			for _, source := range r.sources(s, row, target.Drive.Region) {
				if errs[i] = r.seedOne(ctx, job, row.Epoch, &source, target, keys); errs[i] == nil {
					return
				}
			}
		}
	}
	r.w.Together(work)
	copied := len(targets)
	for i, err := range errs {
		if errors.Is(err, errRefused) {
			r.unseedable[targets[i].Drive.ID], copied = true, copied-1
		} else if err != nil {
			return 0, fmt.Errorf("seeding drive %s: %w", targets[i].Drive.Name, err)
		}
	}
	return copied, nil
}

func (r *Runner) seedOne(ctx context.Context, job *fsm.Job, epoch rangetable.Epoch, source *rangetable.Drive, target fsm.Target, keys [][]byte) error {
	from, to := r.w.Admin(source), r.w.Admin(&target.Drive)
	at, err := to.Epoch(ctx)
	if err != nil {
		return err
	}
	if at != 0 && at != target.SeedEpoch {
		// An earlier leader had finished with it. Or, since 0 is the one epoch that
		// recurs, a late fence from the drive's last use has closed it.
		return errRefused
	}
	extended, err := canPush(ctx, from, to)
	if err != nil {
		return err
	}
	push := Push{To: &target.Drive, Keys: keys, ToEpoch: target.SeedEpoch}
	if !extended || at == 0 {
		push.Pusher, push.ToEpoch = pusher(job), 0
		if err := openToPusher(ctx, from, to, epoch, at, target, push.Pusher); err != nil {
			return err
		}
	}
	if err = pushSeed(ctx, from, epoch, push); err == nil {
		return nil
	}
	// A restart or a fence in mid-push is worth another try; only a second refusal
	// between drives that both answer is final.
	if now, probe := from.Epoch(ctx); probe != nil || now != epoch {
		return err
	}
	if _, probe := to.Epoch(ctx); probe != nil {
		return err
	}
	if err := pushSeed(ctx, from, epoch, push); err != nil {
		return fmt.Errorf("%w: %w", errRefused, err)
	}
	return nil
}

// pushSeed passes over keys that the target has already, or the source has damaged.
func pushSeed(ctx context.Context, from Admin, epoch rangetable.Epoch, push Push) error {
	results, err := from.Push(ctx, epoch, push)
	for _, result := range results {
		if err == nil && !errors.Is(result, replica.ErrMismatch) && !errors.Is(result, replica.ErrCorrupt) {
			err = result
		}
	}
	return err
}

func canPush(ctx context.Context, from, to Admin) (bool, error) {
	if can, err := from.CanPush(ctx); err != nil || !can {
		return false, err
	}
	return to.CanPush(ctx)
}

// openToPusher readies two drives for a standard push, which needs the target at
// epoch 0. No fence guards it there, so the pusher's identity does: it is granted
// while the target is still fenced, and revoked before the drive is used again.
func openToPusher(ctx context.Context, from, to Admin, epoch, at rangetable.Epoch, target fsm.Target, identity int64) error {
	if at != 0 {
		if err := to.Grant(ctx, target.SeedEpoch, identity); err != nil {
			return err
		}
		if err := to.SetEpoch(ctx, target.SeedEpoch, 0); err != nil {
			return err
		}
	}
	return from.Grant(ctx, epoch, identity)
}

// endSeeding fences the new drives against late pushes, and joins them to the row.
func (r *Runner) endSeeding(ctx context.Context, job *fsm.Job, row *rangetable.Row) error {
	// Joined, the range would need quorums for as long as the move had to wait.
	if err := awaitEveryCopy(r.w.State(), r.w.View(), row); err != nil {
		return err
	}
	standard := false
	for _, target := range newDrives(job) {
		wasOpen, err := r.closeTarget(ctx, target)
		if err != nil {
			return fmt.Errorf("drive %s: %w", target.Drive.Name, err)
		}
		standard = standard || wasOpen
	}
	for _, source := range row.Drives {
		if standard && r.w.View().Up(source) {
			// Only servers can derive the pusher's key, and no peer takes it any more,
			// so a source that misses this is no danger.
			_ = r.w.Admin(&source).Grant(ctx, row.Epoch)
		}
	}
	if !r.w.View().Majority(row.Drives) || slices.ContainsFunc(newDrives(job), func(t fsm.Target) bool { return !r.w.View().Reachable(t.Drive.Region) }) {
		return errors.New("the regions that must fence the range")
	}
	return r.advance(ctx, job, fsm.Advance{})
}

// closeTarget also reports whether the drive may have been open to a pusher.
func (r *Runner) closeTarget(ctx context.Context, target fsm.Target) (bool, error) {
	to := r.w.Admin(&target.Drive)
	at, err := to.Epoch(ctx)
	if err != nil {
		return false, err
	}
	if at > target.SeededEpoch {
		return false, &doomed{error: fmt.Errorf("drive %s was taken back by its region", target.Drive.Name)}
	}
	if err := to.SetEpoch(ctx, at, target.SeededEpoch); err != nil {
		return false, err
	}
	// Even a drive at SeedEpoch may have been at 0, and been closed by a late fence.
	if err := to.Grant(ctx, target.SeededEpoch); err != nil {
		return false, err
	}
	return at != target.SeedEpoch, to.Flush(ctx, target.SeededEpoch)
}
