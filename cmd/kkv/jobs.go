package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

const watchInterval = time.Second

type jobsJSON struct {
	Jobs        []jobJSON `json:"jobs"`
	Unreachable []string  `json:"unreachable"`
}

type jobJSON struct {
	api.JobInfo
	Span spanJSON `json:"range"`
}

func newJobJSON(job api.JobInfo) jobJSON { return jobJSON{job, newSpanJSON(job.Range)} }

func newJobsJSON(list api.JobsResult) jobsJSON {
	j := jobsJSON{Jobs: []jobJSON{}, Unreachable: orEmpty(list.Unreachable)}
	for _, job := range list.Jobs {
		j.Jobs = append(j.Jobs, newJobJSON(job))
	}
	return j
}

// jobsView says which jobs to show, and how.
type jobsView struct{ all, watch bool }

func newJobsCommand() *cobra.Command {
	var view jobsView
	cmd := clientCommand(&cobra.Command{
		Use:   "jobs",
		Short: "Show and steer splits, moves, repairs and scrubs",
		Long: `Show the jobs that the regions' leaders are running: their progress, their rate and
what they wait for. A job is named REGION/ID.`,
		Example: `  kkv jobs
  kkv jobs --watch
  kkv jobs --all -o json
  kkv jobs limit eu-west/7 20MiB`,
	}, func(ctx context.Context, s *session, _ []string) error {
		op, err := s.dial(ctx)
		if err != nil {
			return err
		}
		list, err := view.fetch(ctx, op)
		if err != nil {
			return err
		}
		if view.watch {
			return view.follow(s, op, list)
		}
		return s.result(newJobsJSON(list), func() { view.print(s.out, list) })
	})
	cmd.Flags().BoolVar(&view.all, "all", false, "also show the jobs that ended lately")
	cmd.Flags().BoolVar(&view.watch, "watch", false, "keep showing progress, until interrupted")
	cmd.AddCommand(newJobPauseCommand(), newJobResumeCommand(), newJobCancelCommand(), newJobLimitCommand())
	return cmd
}

func (v jobsView) fetch(ctx context.Context, op *operator) (api.JobsResult, error) {
	list, err := survey(ctx, op, api.Jobs)
	if !v.all {
		list.Jobs = slices.DeleteFunc(list.Jobs, hasEnded)
	}
	return list, err
}

// follow redraws until it is interrupted, and outlasts a cluster that stops answering.
func (v jobsView) follow(s *session, op *operator, list api.JobsResult) error {
	screen := show.NewScreen(s.cmd.OutOrStdout())
	for {
		if err := v.draw(s, screen, list); err != nil {
			return err
		}
		if !s.rest(watchInterval) {
			return nil
		}
		ctx, cancel := s.step()
		next, err := v.fetch(ctx, op)
		if cancel(); s.cmd.Context().Err() != nil {
			return nil
		}
		if list = next; err != nil {
			list.Unreachable = slices.Sorted(slices.Values(op.regions))
		}
	}
}

func (v jobsView) draw(s *session, screen *show.Screen, list api.JobsResult) error {
	if s.wantsJSON() {
		encoded, err := encodeJSON(newJobsJSON(list), "")
		fmt.Fprintf(s.out, "%s\n", encoded)
		return cmp.Or(err, s.flush())
	}
	var frame strings.Builder
	if v.print(&frame, list); !screen.InPlace() {
		frame.WriteString("\n")
	}
	return screen.Draw(frame.String())
}

func (v jobsView) print(out io.Writer, list api.JobsResult) {
	switch {
	case len(list.Jobs) > 0:
		v.printTable(out, list.Jobs)
	case len(list.Unreachable) == 0:
		fmt.Fprintln(out, "No jobs are running.")
	default:
		fmt.Fprintln(out, "No jobs are known.")
	}
	if len(list.Unreachable) > 0 {
		fmt.Fprintln(out, show.Line("No answer from "+strings.Join(list.Unreachable, ", ")+": jobs there are not shown."))
	}
}

func (v jobsView) printTable(out io.Writer, jobs []api.JobInfo) {
	if v.watch { // narrow enough for a bar
		table := show.NewTable(out, "JOB", "KIND", "STEP", "PROGRESS", "RATE", "NOTE")
		for _, job := range jobs {
			table.Row(jobName(job.Region, job.ID), string(job.Kind), string(job.Step), show.Bar(job.Progress), jobRate(job), jobNote(job))
		}
		table.Flush()
		return
	}
	table := show.NewTable(out, "JOB", "KIND", "RANGE", "STEP", "PROGRESS", "COPIED", "RATE", "NOTE")
	for _, job := range jobs {
		table.Row(jobName(job.Region, job.ID), string(job.Kind), show.Clip(job.Range.String(), spanColumns), string(job.Step),
			show.Percent(job.Progress), show.Bytes(job.Copied), jobRate(job), jobNote(job))
	}
	table.Flush()
}

func hasEnded(job api.JobInfo) bool { return job.Step == fsm.Done || job.Step == fsm.Aborted }

func jobRate(job api.JobInfo) string {
	switch rate := show.Bytes(job.Rate) + "/s"; {
	case hasEnded(job):
		return "-"
	case job.RateLimit > 0:
		return fmt.Sprintf("%s (limit %s/s)", rate, show.Bytes(job.RateLimit))
	default:
		return rate
	}
}

// holdUp says why a job is not advancing, if it is not.
func holdUp(job api.JobInfo) string {
	switch {
	case hasEnded(job):
	case job.Paused:
		return "paused"
	case job.Waiting != "":
		return "waiting: " + job.Waiting
	}
	return ""
}

func jobNote(job api.JobInfo) string { return cmp.Or(holdUp(job), job.Outcome, job.Reason) }
