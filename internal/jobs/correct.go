package jobs

import (
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// correct returns what must change about a row before any new job: the end of a
// job that cannot succeed, or news of its drives.
func (c *Checker) correct(row *rangetable.Row) (fsm.Command, bool) {
	if job := c.s.JobOn(row.Span); job != nil {
		if why := c.hopeless(job, row); why != "" {
			return c.abort(job, why), true
		}
	}
	var changed []rangetable.Drive
	for _, ref := range row.All() {
		if now := c.amended(row, ref); now != ref {
			changed = append(changed, now)
		}
	}
	// A new epoch stops the range until a quorum is fenced, so it waits for one.
	up := func(id rangetable.DriveID) bool { return c.view.Up(row.All()[rangetable.Index(row.All(), id)]) }
	swept := c.swept(row)
	if (len(changed) == 0 && !swept) || !row.Quorum(up) {
		return fsm.Command{}, false
	}
	return fsm.Command{Amend: &fsm.Amend{Span: row.Span, Epoch: row.Epoch, Drives: changed, Swept: swept}}, true
}

// swept reports whether the row can forget its last purge: every drive has done
// its part, and swaps that were in flight have had time to see which keys it touched.
func (c *Checker) swept(row *rangetable.Row) bool {
	ended := time.Unix(c.s.Notes(row.Span.Start).Purged, 0)
	if row.Sweep == nil || c.s.JobOn(row.Span) != nil || c.now.Sub(ended).Abs() < min(c.settings.PurgeAfter, maxPurgeMemory) {
		return false
	}
	return !slices.ContainsFunc(row.Drives, func(ref rangetable.Drive) bool {
		report, _ := c.view.Report(ref)
		return !ref.Lost && report.Epoch <= row.Sweep.Seal
	})
}

// amended marks a drive as behind only once it is back. While it is away that
// would tell clients nothing, and would void the routes that they have cached.
func (c *Checker) amended(row *rangetable.Row, ref rangetable.Drive) rangetable.Drive {
	report, known := c.view.Report(ref)
	switch {
	case ref.Lost:
	case c.s.Standing(ref.Region) == fsm.Evicted, known && report.Health == fsm.Wiped:
		ref.Lost = true
	case known && report.Health == fsm.Up:
		if ref.Addr = report.Addr; report.Absences > ref.Absences && len(row.Drives) > 1 {
			ref.Absences, ref.Behind = report.Absences, true
		}
	}
	return ref
}

// hopeless says why a job should be given up, if it should.
func (c *Checker) hopeless(job *fsm.Job, row *rangetable.Row) string {
	if job.Kind == fsm.Place {
		return ""
	}
	notDown := func(ref rangetable.Drive) bool { return !c.view.Down(ref) }
	if len(row.Targets) > 0 && !majority(row.Targets, notDown) && c.view.Majority(row.Drives) {
		return "too few of its new drives are up, which was stopping the range"
	}
	for _, t := range job.Plan {
		report, known := c.view.Report(t.Drive)
		switch region := t.Drive.Region; {
		case !job.Kind.Moves() && c.view.Down(t.Drive):
			return fmt.Sprintf("drive %s went away", t.Drive.Name)
		case !t.New():
		case c.s.Standing(region) == fsm.Evicted || c.view[region].Unreachable > c.settings.DeadAfter:
			return fmt.Sprintf("region %s does not answer", region)
		case known && report.Health >= fsm.Dead:
			return fmt.Sprintf("its new drive %s is %v", t.Drive.Name, report.Health)
		}
	}
	return ""
}
