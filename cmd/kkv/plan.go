package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// Waiting for a job polls at intervals that double between these bounds.
const firstPoll, slowestPoll = 50 * time.Millisecond, time.Second

// planJSON is what a command set going or would, and how its job ended if it waited.
type planJSON struct {
	api.Plan
	DryRun bool     `json:"dry_run"`
	Result *jobJSON `json:"result,omitempty"`
}

func newPlanJSON(plan api.Plan, dryRun bool) planJSON {
	plan.Steps = orEmpty(plan.Steps)
	return planJSON{Plan: plan, DryRun: dryRun}
}

func dryRunFlag(cmd *cobra.Command, dryRun *bool) {
	cmd.Flags().BoolVar(dryRun, "dry-run", false, "say what would be done, and change nothing")
}

func jobName(region string, id fsm.JobID) string { return fmt.Sprintf("%s/%d", region, id) }

// showPlan is the whole output of a command that does not wait.
func (s *session) showPlan(plan planJSON) error {
	return s.result(plan, func() {
		if s.printSteps(plan); !plan.DryRun && len(plan.Steps) > 0 {
			s.linef("Follow it with `kkv jobs --watch`.")
		}
	})
}

func (p *printer) printSteps(plan planJSON) {
	switch {
	case len(plan.Steps) == 0 && plan.Job == 0:
		p.linef("There is nothing to do.")
	case plan.DryRun:
		p.linef("Dry run; nothing was changed. The plan:")
	case plan.Job != 0:
		p.linef("Started job %s:", jobName(plan.Region, plan.Job))
	default:
		p.linef("Started:")
	}
	for _, step := range plan.Steps {
		p.linef("  - %s", step)
	}
}

// awaitJob polls until a job has ended. A job may take any time, so the timeout
// bounds only how long it can be out of sight, as during an election.
func (s *session) awaitJob(op *operator, region string, id fsm.JobID) (api.JobInfo, error) {
	name, screen := jobName(region, id), show.NewScreen(s.cmd.ErrOrStderr())
	defer screen.Draw("") //nolint:errcheck // progress is a courtesy
	lastSeen := time.Now()
	for pause := firstPoll; ; pause = min(2*pause, slowestPoll) {
		job, err := s.findJob(op, region, id, lastSeen.Add(time.Duration(s.timeout)))
		switch {
		case err == nil && hasEnded(job):
			return job, nil
		case err == nil:
			lastSeen = time.Now()
			_ = screen.Draw(progressLine(job, screen.InPlace()))
		case time.Since(lastSeen) >= time.Duration(s.timeout):
			return job, exitWith(exitUnknown, "lost sight of job %s, which may go on; see `kkv jobs --all`: %w", name, err)
		}
		if !s.rest(min(pause, time.Duration(s.timeout)/4)) {
			return job, exitWith(exitUnknown, "interrupted; job %s goes on unless you run `kkv jobs cancel %[1]s`", name)
		}
	}
}

func (s *session) findJob(op *operator, region string, id fsm.JobID, deadline time.Time) (api.JobInfo, error) {
	ctx, cancel := context.WithDeadline(s.cmd.Context(), deadline)
	defer cancel()
	list, err := api.Ask(ctx, op.Caller, region, api.Jobs, api.Header{})
	if err != nil {
		return api.JobInfo{}, err
	}
	i := slices.IndexFunc(list.Jobs, func(job api.JobInfo) bool { return job.Region == region && job.ID == id })
	if i < 0 {
		return api.JobInfo{}, fmt.Errorf("region %s does not list it", region)
	}
	return list.Jobs[i], nil
}

// progressLine is a bar on a terminal. A log gets only what holds the job up.
func progressLine(job api.JobInfo, terminal bool) string {
	switch name := jobName(job.Region, job.ID); {
	case terminal:
		return show.Line(fmt.Sprintf("%s %s  %s  %s", show.Bar(job.Progress), job.Step, jobRate(job), holdUp(job))) + "\n"
	case holdUp(job) != "":
		return show.Line(fmt.Sprintf("kkv: job %s: %s", name, holdUp(job))) + "\n"
	}
	return ""
}

// rest pauses, and returns false if the command was interrupted.
func (s *session) rest(pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-s.cmd.Context().Done():
		return false
	}
}
