package jobs

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Relief says whether a writer that found the row's drives full should wait for
// room, and why.
func (c *Checker) Relief(row *rangetable.Row) (coming bool, why string) {
	if job := c.s.JobOn(row.Span); job != nil && (job.Kind.Moves() || job.Kind == fsm.Reclaim) {
		if job.Paused {
			return false, fmt.Sprintf("job %s/%d (%s) is paused", c.s.Region, job.ID, job.Kind)
		}
		if err := awaitEveryCopy(c.s, c.view, row); err != nil && job.Kind.Moves() {
			return false, fmt.Sprintf("job %s/%d (%s) waits for %v", c.s.Region, job.ID, job.Kind, err)
		}
		return true, fmt.Sprintf("job %s/%d (%s) is under way", c.s.Region, job.ID, job.Kind)
	}
	settling := func(ref rangetable.Drive) bool {
		report, known := c.view.Report(ref)
		return !c.view.Down(ref) && (!known || report.Untrimmed || report.Epoch != row.Epoch)
	}
	if slices.ContainsFunc(row.Drives, settling) {
		return true, "the range has just changed"
	}
	kind, plan := fsm.Split, c.upperHalf(row)
	if len(row.Drives) < Copies {
		kind, plan = fsm.Backup, c.backupPlan(row)
	}
	if !c.afford(kind, row.Span, plan) {
		for _, need := range c.needs {
			if !need.Soon {
				return false, need.String()
			}
		}
		return true, "a spare drive is being emptied"
	}
	if last, _ := c.failures(kind, row.Span); last != nil && (last.Outcome == fsm.Cancelled || last.Outcome == errTooFewKeys.Error()) && c.resting(kind, row.Span) {
		return false, fmt.Sprintf("the last %s ended: %s", kind, last.Outcome)
	}
	if share, over := c.full(row); !over {
		// The figure may be a moment old, so the writer asks again before it gives up.
		return false, fmt.Sprintf("the drives are %.0f%% full, too little to split and too much for this value", 100*share)
	}
	return true, fmt.Sprintf("a %s is about to start", kind)
}

func (n Need) String() string {
	if n.Durable {
		return fmt.Sprintf("range %v needs a durable spare drive in region %s for a %s job, or most of its copies would be volatile; "+
			"add one with `kkv drive add ADDR --region %s`, or accept the risk with --volatile-copies any", n.Span, n.Region, n.Kind, n.Region)
	}
	return fmt.Sprintf("range %v needs a spare drive in region %s for a %s job; add one with `kkv drive add ADDR --region %s`", n.Span, n.Region, n.Kind, n.Region)
}
