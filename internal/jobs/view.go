package jobs

import (
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// View is what a leader has heard from each region, its own included. A region
// that it has not asked yet is missing. A View is never changed.
type View map[string]RegionView

// RegionView is a region's last report.
type RegionView struct {
	// Unreachable is how long the region has failed to answer. Once that is more
	// than an election takes, the rest is empty.
	Unreachable time.Duration
	Drives      map[rangetable.DriveID]api.DriveReport
	Spares      int
	Emptying    int
	// VolatileSpares is how many of Spares are not durable.
	VolatileSpares int
}

// NewRegionView indexes a report.
func NewRegionView(report api.RegionReport) RegionView {
	v := RegionView{Spares: report.Spares, Emptying: report.Emptying, Drives: make(map[rangetable.DriveID]api.DriveReport, len(report.Drives))}
	v.VolatileSpares = report.VolatileSpares
	for _, d := range report.Drives {
		v.Drives[d.ID] = d
	}
	return v
}

// Report returns what a drive's region last said of it.
func (v View) Report(ref rangetable.Drive) (api.DriveReport, bool) {
	report, ok := v[ref.Region].Drives[ref.ID]
	return report, ok
}

// Reachable reports whether the region has answered lately.
func (v View) Reachable(region string) bool { return v[region].Drives != nil }

// Up reports whether the drive is known to be answering.
func (v View) Up(ref rangetable.Drive) bool {
	report, ok := v.Report(ref)
	return ok && !ref.Lost && report.Health == fsm.Up
}

// Down reports whether there is reason to think that the drive is not answering.
// A drive that nothing has been heard of is neither Up nor Down.
func (v View) Down(ref rangetable.Drive) bool {
	report, ok := v.Report(ref)
	return ref.Lost || (ok && report.Health != fsm.Up) || (!v.Reachable(ref.Region) && v[ref.Region].Unreachable > 0)
}

// Current reports whether the drive is up and has missed nothing that is known of.
func (v View) Current(row *rangetable.Row, ref rangetable.Drive) bool {
	report, _ := v.Report(ref)
	return v.Up(ref) && (len(row.Drives) == 1 || (!ref.Behind && report.Absences <= ref.Absences))
}

// reached reports whether the drive has been seen at that epoch or a later one.
func (v View) reached(ref rangetable.Drive, epoch rangetable.Epoch) bool {
	report, _ := v.Report(ref)
	return report.Epoch >= epoch
}

// Majority reports whether most of the drives are Up.
func (v View) Majority(drives []rangetable.Drive) bool {
	return majority(drives, v.Up)
}

func majority(drives []rangetable.Drive, has func(rangetable.Drive) bool) bool {
	n := 0
	for _, ref := range drives {
		if !ref.Lost && has(ref) {
			n++
		}
	}
	return 2*n > len(drives)
}

// Size estimates a copy's bytes, also just after a change of epoch.
func (v View) Size(row *rangetable.Row) (bytes uint64) {
	for _, ref := range row.Drives {
		if r, _ := v.Report(ref); v.Up(ref) && !r.Untrimmed {
			bytes = max(bytes, r.Used)
		}
	}
	return bytes
}

// Usage returns the figures of the row's fullest copy. Copies that still hold
// another range's keys, or have not reached the row's epoch, are left out.
func (v View) Usage(row *rangetable.Row) (used, capacity uint64) {
	for _, ref := range row.Drives {
		r, _ := v.Report(ref)
		if v.Up(ref) && r.Epoch == row.Epoch && !r.Untrimmed && r.Capacity > 0 &&
			(capacity == 0 || float64(r.Used)/float64(r.Capacity) > float64(used)/float64(capacity)) {
			used, capacity = r.Used, r.Capacity
		}
	}
	return used, capacity
}
