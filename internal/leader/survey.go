package leader

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
)

const (
	// maxListed bounds the problems of one kind that a region spells out.
	maxListed = 10
	// maxBehind is more entries than a follower that keeps up ever lacks.
	maxBehind = 256
)

// Survey gives an account of the region, for status and the lists of drives and jobs.
func (l *Leader) Survey(servers []api.ServerInfo) api.Survey {
	s := l.State()
	survey := api.Survey{Leader: l.cfg.Name, Deferred: l.cfg.Settings.Deferred, Rows: s.Table.Rows(), Report: jobs.Report(s, "", l.observed)}
	survey.Info = api.RegionInfo{Reachable: true, Ranges: len(s.Owned()), Servers: servers, Drives: l.driveInfos(s)}
	for _, job := range s.Jobs {
		survey.Jobs = append(survey.Jobs, l.jobInfo(s, job))
	}
	for _, job := range s.History {
		survey.Jobs = append(survey.Jobs, l.jobInfo(s, job))
	}
	survey.Problems, survey.Warnings = l.concerns(s, survey.Info)
	survey.Demand = demand(s)
	return survey
}

func (l *Leader) driveInfos(s *fsm.State) []api.DriveInfo {
	infos, filled := []api.DriveInfo{}, map[string]bool{}
	for _, d := range s.Drives {
		infos, filled[d.Name] = append(infos, l.driveInfo(s, d)), filled[d.Name] || d.Health < fsm.Dead
	}
	for _, slot := range s.Slots {
		info := l.slotInfo(s, slot)
		known := slices.ContainsFunc(infos, func(o api.DriveInfo) bool { return !filled[slot.Name] && o.Name == slot.Name })
		if !filled[slot.Name] && (!known || info.Error != "") {
			infos = append(infos, info)
		}
	}
	slices.SortStableFunc(infos, func(a, b api.DriveInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos
}

func (l *Leader) driveInfo(s *fsm.State, d *fsm.Drive) api.DriveInfo {
	w := l.watched(d.ID)
	info := api.DriveInfo{
		Name: d.Name, Region: s.Region, Addr: d.Addr, WWN: d.WWN, Use: d.Use.String(), Health: d.Health.String(),
		Draining: d.Draining, Used: w.Used, Capacity: d.Capacity, Engine: w.traits.Name, Durable: !d.Volatile,
	}
	if err := cmp.Or(w.err, w.tidyErr); err != nil {
		info.Error = err.Error()
	}
	return info
}

func (l *Leader) slotInfo(s *fsm.State, slot fsm.Slot) api.DriveInfo {
	l.mu.Lock()
	defer l.mu.Unlock()
	return api.DriveInfo{Name: slot.Name, Region: s.Region, Addr: slot.Addr, Use: "pending", Health: "unknown", Error: l.refusals[slot.Name]}
}

// shares says which part of a job each step that walks the range is, for progress bars.
var shares = map[fsm.Step][2]float64{fsm.Measure: {0, 0.05}, fsm.Seed: {0.05, 0.9}, fsm.Copy: {0.9, 1}, fsm.Compare: {0, 1}, fsm.Seal: {0, 1}, fsm.Done: {1, 1}}

func (l *Leader) jobInfo(s *fsm.State, job *fsm.Job) api.JobInfo {
	status := jobs.Status{Progress: job.Progress}
	l.mu.Lock()
	if runner := l.runners[job.ID]; runner != nil && job.Ended == 0 {
		status = runner.Status()
	}
	l.mu.Unlock()
	share := shares[job.Step]
	return api.JobInfo{
		Region: s.Region, ID: job.ID, Kind: job.Kind, Step: job.Step, Range: job.Span, Reason: job.Reason,
		Progress: share[0] + (share[1]-share[0])*l.walkedShare(s, job, status.Progress.Walked),
		Copied:   status.Progress.Copied, Rate: status.Rate, RateLimit: l.cfg.Settings.Limit(job), Paused: job.Paused,
		Waiting: status.Waiting, Outcome: job.Outcome, Started: job.Started, Ended: job.Ended,
	}
}

// walkedShare estimates how much of a step is done. A job's own figure for the range
// can be a probe older than the job, and the range can grow, so the latest counts too.
func (l *Leader) walkedShare(s *fsm.State, job *fsm.Job, walked uint64) float64 {
	total := job.Bytes
	if row := s.OwnedRow(job.Span); row != nil && job.Ended == 0 {
		total = max(total, l.View().Size(row))
	}
	if job.SplitAt != "" {
		total /= 2
	}
	if total == 0 {
		return 0
	}
	return min(float64(walked)/float64(total), 1)
}

// concerns says what is wrong, and what is only a risk, each with what to do.
func (l *Leader) concerns(s *fsm.State, info api.RegionInfo) (problems, warnings []string) {
	if s.Standing(s.Region) == fsm.Retired {
		return nil, []string{fmt.Sprintf("region %s is retired; its servers and drives can be switched off", s.Region)}
	}
	for _, server := range info.Servers {
		switch {
		case server.Error != "":
			problems = append(problems, fmt.Sprintf("server %s: %s", server.Name, server.Error))
		case !server.Alive:
			problems = append(problems, fmt.Sprintf("server %s does not answer", server.Name))
		case server.Behind > maxBehind:
			problems = append(problems, fmt.Sprintf("server %s is catching up, %d entries behind", server.Name, server.Behind))
		case server.Role == "joining" || server.Role == "unknown":
			problems = append(problems, fmt.Sprintf("server %s has no vote yet", server.Name))
		}
	}
	problems = append(problems, clip(jobs.RecoveryConcerns(s))...)
	urgent, idle := driveConcerns(info.Drives)
	problems, warnings = append(problems, clip(urgent)...), clip(idle)
	if storm(s) {
		problems = append(problems, fmt.Sprintf("most drives of region %s are silent, so none is being replaced; check the network, or drain those that are lost", s.Region))
	}
	if len(s.Unplaced) > 0 {
		problems = append(problems, fmt.Sprintf("%d of region %s's first ranges have no drives yet; see `kkv jobs`", len(s.Unplaced), s.Region))
	}
	for _, row := range s.Owned() {
		if lost := s.Notes(row.Span.Start).Lost; lost > 0 {
			problems = append(problems, fmt.Sprintf("range %v has %d damaged copies that no sound one can repair; rewrite or delete the keys that fail to read, then scrub it", row.Span, lost))
		}
	}
	if view := l.View(); slices.ContainsFunc(s.Owned(), view.VolatileMajority) {
		warnings = append(warnings, "some ranges have most of their copies on volatile drives, and are lost if those restart together")
	}
	if l.cfg.Settings.Deferred {
		warnings = append(warnings, "backup is deferred: until its drive fills, a range has one copy, and is lost with that drive")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	var needs []string
	for _, need := range l.needs {
		if !need.Soon {
			needs = append(needs, need.String())
		}
	}
	for name, p := range l.peers {
		if p.err != nil && s.Standing(name) < fsm.Retired && l.View()[name].Unreachable > 0 {
			problems = append(problems, fmt.Sprintf("region %s cannot reach region %s: %v", s.Region, name, p.err))
		}
	}
	if own := l.View()[s.Region]; own.Spares+own.Emptying == 0 && len(needs) == 0 {
		warnings = append(warnings, fmt.Sprintf("region %s has no spare drive for a split or a recovery; add one with `kkv drive add ADDR --region %s`", s.Region, s.Region))
	}
	return append(problems, clip(needs)...), warnings
}

// driveConcerns separates the drives that hold a copy from those that do not.
func driveConcerns(drives []api.DriveInfo) (holding, idle []string) {
	for _, d := range drives {
		switch {
		case d.Use == "pending":
			idle = append(idle, fmt.Sprintf("drive %s at %s is not enrolled: %s", d.Name, d.Addr, cmp.Or(d.Error, "not tried yet")))
		case d.Use == fsm.Held.String() && d.Health == fsm.Up.String():
			idle = append(idle, fmt.Sprintf("drive %s is held untouched since a restore, and is put to use once no range can need it", d.Name))
		case d.Use == fsm.Held.String():
			idle = append(idle, fmt.Sprintf("drive %s is held since a restore and is %s; start it, or if it is gone forget it with `kkv drive drain %s`", d.Name, d.Health, d.Name))
		case d.Health == fsm.Up.String():
		case d.Use == fsm.Holding.String():
			holding = append(holding, fmt.Sprintf("drive %s holds a copy and is %s: %s", d.Name, d.Health, cmp.Or(d.Error, "not probed yet")))
		default:
			idle = append(idle, fmt.Sprintf("drive %s holds no copy and is %s; repair it, or forget it with `kkv drive drain %s`", d.Name, d.Health, d.Name))
		}
	}
	return holding, idle
}

func clip(lines []string) []string {
	if len(lines) > maxListed {
		return append(lines[:maxListed], fmt.Sprintf("and %d more like that", len(lines)-maxListed))
	}
	return lines
}
