package console

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file makes the rows of the tables that grow with the cluster.

// endedJobs is how many of the jobs that ended are shown.
const endedJobs = 5

type driveRow struct {
	Name, Region, Addr, WWN, Use, Error string
	State                               state
	Usage                               gauge
}

func driveRows(status api.StatusResult) (l list[driveRow]) {
	var rows []driveRow
	for _, region := range status.Regions {
		for _, d := range region.Drives {
			row := driveRow{
				Name: name(d.Name), Region: name(region.Name), Addr: name(d.Addr), WWN: name(d.WWN), Use: name(d.Use),
				Error: remark(d.Error), State: driveState(d), Usage: usage(d.Used, d.Capacity),
			}
			if d.Draining {
				row.Use += ", draining"
			}
			rows = append(rows, row)
		}
	}
	slices.SortStableFunc(rows, func(a, b driveRow) int {
		order := troubleFirst(a.State.Level, b.State.Level)
		if order == 0 && len(rows) > fewRows { // a list that fits keeps still
			return cmp.Compare(b.Usage.Percent, a.Usage.Percent)
		}
		return order
	})
	for _, row := range rows {
		l.add(row, row.Name, row.Region, row.Addr, row.WWN, row.Use, row.State.Text)
	}
	return l
}

// driveState is bad only where a copy is at stake.
func driveState(d api.DriveInfo) state {
	switch up := d.Health == fsm.Up.String(); {
	case d.Use == "pending":
		return state{warn, "not enrolled"}
	case !up && d.Use == fsm.Holding.String():
		return state{bad, name(d.Health)}
	case !up:
		return state{warn, name(d.Health)}
	case usage(d.Used, d.Capacity).Level == warn:
		return state{warn, "nearly full"}
	}
	return state{fine, "up"}
}

type rangeRow struct {
	Start, End, Owner, Epoch string
	State                    state
	Copies                   []replica
	Usage                    gauge
}

// replica is a drive that holds a copy or is being given one. A current copy's state has no text.
type replica struct {
	Drive, Region string
	State         state
}

func rangeRows(s Snapshot) (l list[rangeRow]) {
	rows := make([]rangeRow, len(s.Ranges))
	for i, info := range s.Ranges {
		row := info.Row
		rows[i] = rangeRow{
			Start: bound(row.Span.Start, "start"), End: bound(row.Span.End, "end"), Owner: name(row.Owner), Epoch: row.Epoch.String(),
			State: rangeState(s.View, info), Usage: usage(info.Used, info.Capacity),
		}
		for _, ref := range row.All() {
			rows[i].Copies = append(rows[i].Copies, replica{name(ref.Name), name(ref.Region), copyState(s.View, row, ref)})
		}
	}
	slices.SortStableFunc(rows, func(a, b rangeRow) int { return troubleFirst(a.State.Level, b.State.Level) })
	for _, row := range rows {
		words := []string{row.Start, row.End, row.Owner, row.State.Text}
		for _, c := range row.Copies {
			words = append(words, c.Drive, c.Region, c.State.Text)
		}
		l.add(row, words...)
	}
	return l
}

// bound spells a key as `kkv range list` does.
func bound(key rangetable.Key, open string) string {
	if key == "" {
		return open
	}
	return show.Clip(strconv.QuoteToASCII(string(key)), maxKey)
}

func rangeState(view jobs.View, info api.RangeInfo) state {
	switch {
	case !view.Majority(info.Row.Drives):
		return state{bad, "no majority"}
	case info.Copies < jobs.Copies:
		return state{warn, fmt.Sprintf("%d of %d copies", info.Copies, jobs.Copies)}
	}
	return state{fine, fmt.Sprintf("%d copies", info.Copies)}
}

func copyState(view jobs.View, row *rangetable.Row, ref rangetable.Drive) state {
	switch report, known := view.Report(ref); {
	case ref.Lost:
		return state{bad, "lost"}
	case !known:
		return state{warn, "unknown"}
	case report.Health != fsm.Up:
		return state{bad, report.Health.String()}
	case rangetable.Index(row.Drives, ref.ID) < 0:
		return state{idle, "filling"}
	case !view.Current(row, ref):
		return state{warn, "behind"}
	}
	return state{Level: fine}
}

type jobRow struct {
	Name, Kind, Range, Rate, When, Note string
	State                               state
	Progress                            gauge
}

// jobRows takes the running jobs first, as a survey gives them.
func jobRows(infos []api.JobInfo, now time.Time) (l list[jobRow]) {
	var active, ended []jobRow
	for _, job := range infos {
		if job.Ended == 0 {
			active = append(active, newJobRow(job, now))
		} else if len(ended) < endedJobs {
			ended = append(ended, newJobRow(job, now))
		}
	}
	slices.SortStableFunc(active, func(a, b jobRow) int { return troubleFirst(a.State.Level, b.State.Level) })
	for _, row := range append(active, ended...) {
		l.add(row, row.Name, row.Kind, row.Range, row.State.Text, row.Note)
	}
	return l
}

func newJobRow(job api.JobInfo, now time.Time) jobRow {
	row := jobRow{
		Name: fmt.Sprintf("%s/%d", name(job.Region), job.ID), Kind: name(string(job.Kind)), Range: show.Clip(show.Line(job.Range.String()), 2*maxKey),
		State: state{fine, name(string(job.Step))}, Note: remark(cmp.Or(job.Waiting, job.Outcome, job.Reason)),
	}
	if job.Ended != 0 {
		if row.State.Level, row.When = idle, "ended "+ago(job.Ended, now); job.Step == fsm.Aborted {
			row.State.Level = warn
		}
		return row
	}
	row.When, row.Progress = "began "+ago(job.Started, now), gauge{Percent: percent(job.Progress), Text: show.Bytes(job.Copied) + " copied"}
	if row.Rate = show.Bytes(job.Rate) + "/s"; job.RateLimit > 0 {
		row.Rate += ", limit " + show.Bytes(job.RateLimit) + "/s"
	}
	if job.Paused {
		row.State = state{warn, "paused"}
	} else if job.Waiting != "" {
		row.State = state{warn, "waiting"}
	}
	return row
}

func ago(unix int64, now time.Time) string {
	switch seconds := max(now.Unix()-unix, 0); {
	case seconds < 120:
		return fmt.Sprintf("%d s ago", seconds)
	case seconds < 2*3600:
		return fmt.Sprintf("%d min ago", seconds/60)
	case seconds < 48*3600:
		return fmt.Sprintf("%d h ago", seconds/3600)
	default:
		return fmt.Sprintf("%d days ago", seconds/(24*3600))
	}
}
