package leader

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file carries out operators' commands about ranges and jobs.
// Here and for drives and regions, a refusal is fsm.ErrInvalid if the command is
// wrong, and fsm.ErrStale if the cluster's state forbids it for now.

func (l *Leader) checker(s *fsm.State) *jobs.Checker {
	return jobs.NewChecker(s, l.refreshView(s), l.cfg.Settings, time.Now())
}

// carryOut commits commands, or in a dry run only checks that they would be taken.
func (l *Leader) carryOut(ctx context.Context, dryRun bool, commands ...fsm.Command) (s *fsm.State, err error) {
	s = l.State()
	for _, cmd := range commands {
		if s, err = s.Apply(cmd); err != nil {
			return nil, err
		}
	}
	for _, cmd := range commands {
		if !dryRun && err == nil {
			s, err = l.Commit(ctx, cmd)
		}
	}
	return s, err
}

// Order starts a job on the range that holds a key. A repair that is running there gives way.
func (l *Leader) Order(ctx context.Context, kind fsm.Kind, args api.RangeArgs) (api.Plan, error) {
	s := l.State()
	row := s.Table.Lookup(rangetable.Position{Key: args.Key})
	if row == nil || row.Owner != s.Region {
		return api.Plan{}, fmt.Errorf("%w: region %s does not own that key", fsm.ErrStale, s.Region)
	}
	busy := s.JobOn(row.Span)
	if busy != nil && busy.Kind.Moves() {
		return api.Plan{}, fmt.Errorf("%w: job %s/%d (%s) is working on that range", fsm.ErrStale, s.Region, busy.ID, busy.Kind)
	}
	job, err := l.checker(s).Order(row, jobs.Order{Kind: kind, At: args.Key, To: args.To})
	if err != nil {
		return api.Plan{}, fmt.Errorf("%w: %w", fsm.ErrInvalid, err)
	}
	var commands []fsm.Command
	if busy != nil {
		commands = append(commands, fsm.Command{Abort: &fsm.Abort{Job: busy.ID, Why: "made way for an operator's order", Now: time.Now().Unix()}})
	}
	if s, err = l.carryOut(ctx, args.DryRun, append(commands, fsm.Command{StartJob: job})...); err != nil {
		return api.Plan{}, err
	}
	plan := api.Plan{Steps: describe(job)}
	if !args.DryRun {
		plan.Region, plan.Job = s.Region, s.LastJob
	}
	return plan, nil
}

func describe(job *fsm.Job) []string {
	if job.Kind == fsm.Scrub {
		return []string{fmt.Sprintf("compare and verify the copies of %v", job.Span)}
	}
	var steps []string
	for _, t := range job.Plan {
		if t.New() {
			steps = append(steps, fmt.Sprintf("copy %v to a spare drive in %s", job.Moving(), t.Drive.Region))
		}
	}
	if job.NewOwner != "" {
		steps = append(steps, fmt.Sprintf("hand %v to %s", job.Span, job.NewOwner))
	}
	return steps
}

// Control pauses, resumes, limits or cancels a job.
func (l *Leader) Control(ctx context.Context, args api.JobControlArgs) (api.Empty, error) {
	s := l.State()
	cmd := fsm.Command{Pace: &fsm.Pace{Job: args.Job, Paused: args.Paused, Rate: args.RateLimit}}
	switch job := s.Job(args.Job); {
	case job == nil:
		return api.Empty{}, fmt.Errorf("%w: region %s has no running job %d", ErrNotFound, s.Region, args.Job)
	case args.Cancel && job.Kind == fsm.Place:
		return api.Empty{}, fmt.Errorf("%w: without this job the range would have no drives", fsm.ErrInvalid)
	case args.Cancel:
		cmd = fsm.Command{Abort: &fsm.Abort{Job: args.Job, Why: fsm.Cancelled, Now: time.Now().Unix()}}
	}
	_, err := l.carryOut(ctx, args.DryRun, cmd)
	return api.Empty{}, err
}

// ErrNotFound means that a command names a job or drive that the region lacks.
var ErrNotFound = errors.New("not found")
