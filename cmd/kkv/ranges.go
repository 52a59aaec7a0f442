package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/rangetable"
)

// spanColumns bounds a range in a table, since its bounds are keys of any length.
const spanColumns = 60

const waitHelp = `

The command waits for the job to end, however long that takes, and exits 1 if it is
aborted. Interrupting the command does not stop the job.`

func newRangeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "range",
		Short: "List, split, scrub and hand over ranges",
		Long:  "A range is a span of keys, of all tables, with its copies. Any key in it names it.",
		Example: `  kkv range list
  kkv range split photos/m`,
	}
	cmd.AddCommand(newRangeListCommand(), newRangeSplitCommand(), newRangeScrubCommand(), newRangeHandoverCommand())
	return cmd
}

type rangeJSON struct {
	rowJSON
	Copies   int    `json:"copies"`
	Used     uint64 `json:"used"`
	Capacity uint64 `json:"capacity"`
}

func newRangeListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the ranges in key order",
		Long:    "List the ranges in key order. COPIES counts those that are current and up; USED is the fullest copy's.",
		Example: `  kkv range list
  kkv range list -o json | jq '.[] | select(.copies < 3)'`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		list, err := dialAndSurvey(ctx, s, api.Ranges)
		if err != nil {
			return err
		}
		ranges := make([]rangeJSON, len(list.Ranges))
		for i, r := range list.Ranges {
			ranges[i] = rangeJSON{newRowJSON(r.Row), r.Copies, r.Used, r.Capacity}
		}
		if err := checkCoverage(list.Ranges); err != nil {
			s.notef("%v", err)
		}
		return s.result(ranges, func() { s.printRanges(list.Ranges) })
	})
}

func (p *printer) printRanges(ranges []api.RangeInfo) {
	table := show.NewTable(p.out, "RANGE", "OWNER", "EPOCH", "COPIES", "USED", "DRIVES")
	for _, r := range ranges {
		drives := copyNames(r.Row.Drives)
		if len(r.Row.Targets) > 0 {
			drives += " -> " + copyNames(r.Row.Targets)
		}
		table.Row(show.Clip(r.Row.Span.String(), spanColumns), r.Row.Owner, r.Row.Epoch.String(),
			fmt.Sprint(r.Copies), show.Usage(r.Used, r.Capacity), drives)
	}
	table.Flush()
}

// checkCoverage names the first keys that none of the ranges holds.
func checkCoverage(ranges []api.RangeInfo) error {
	var gap rangetable.Span
	for _, r := range ranges {
		if r.Row.Span.Start > gap.Start {
			gap.End = r.Row.Span.Start
			break
		}
		if gap.Start = r.Row.Span.End; gap.Start == "" {
			return nil
		}
	}
	return fmt.Errorf("no region that answered has a range for %v", gap)
}

// rangeJob starts one kind of job on ranges.
type rangeJob struct {
	method api.Method[api.RangeArgs, api.Plan]
	args   api.RangeArgs
	noWait bool
}

func (j *rangeJob) addFlags(cmd *cobra.Command) *cobra.Command {
	dryRunFlag(cmd, &j.args.DryRun)
	cmd.Flags().BoolVar(&j.noWait, "no-wait", false, "start the job, and do not wait for it to end")
	return cmd
}

func newRangeSplitCommand() *cobra.Command {
	job := &rangeJob{method: api.RangeSplit}
	return job.addFlags(keyCommand(&cobra.Command{
		Use:   "split KEY",
		Short: "Split a range at a key",
		Long:  "Split the range that holds KEY, and move the keys from KEY up to spare drives." + waitHelp,
		Example: `  kkv range split photos/m --dry-run
  kkv range split photos/m`,
		Args: arguments(1, 1),
	}, job.runOnKey))
}

func newRangeScrubCommand() *cobra.Command {
	var all bool
	job := &rangeJob{method: api.RangeScrub}
	cmd := job.addFlags(keyCommand(&cobra.Command{
		Use:   "scrub KEY|--all",
		Short: "Check a range's copies, and repair them",
		Long:  "Compare a range's copies, verify their checksums, and repair what is missing, stale or corrupt." + waitHelp,
		Example: `  kkv range scrub greeting
  kkv range scrub --all`,
		Args: arguments(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		switch {
		case all == (len(args) == 1):
			return usageError("give either a KEY or --all")
		case all:
			return job.runOnAll(ctx, s)
		}
		return job.runOnKey(ctx, s, args)
	}))
	cmd.Flags().BoolVar(&all, "all", false, "scrub every range, one after another")
	return cmd
}

func newRangeHandoverCommand() *cobra.Command {
	job := &rangeJob{method: api.RangeHand}
	cmd := job.addFlags(keyCommand(&cobra.Command{
		Use:     "handover KEY --to REGION",
		Short:   "Make another region the owner of a range",
		Long:    "Make another region the owner of the range that holds KEY, and move a copy there if it has none." + waitHelp,
		Example: "  kkv range handover photos/cat.jpg --to eu-west",
		Args:    arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		if job.args.To == "" {
			return usageError("name the new owner with --to REGION")
		}
		return job.runOnKey(ctx, s, args)
	}))
	regionFlag(cmd, &job.args.To, "to", "the `region` that is to own the range")
	return cmd
}

func (j *rangeJob) runOnKey(ctx context.Context, s *session, args []string) error {
	at, err := s.locate(ctx, args[0])
	if err != nil {
		return err
	}
	op, err := s.dial(ctx)
	if err != nil {
		return err
	}
	if j.args.To != "" {
		if err := op.checkRegions(j.args.To); err != nil {
			return err
		}
	}
	plan, err := j.run(ctx, s, op, at.Row.Owner, at.RoutingKey)
	if plan == nil {
		return err
	}
	return cmp.Or(err, s.result(plan, func() {}))
}

// runOnAll carries on past a range that fails.
func (j *rangeJob) runOnAll(ctx context.Context, s *session) error {
	op, err := s.dial(ctx)
	if err != nil {
		return err
	}
	list, err := survey(ctx, op, api.Ranges)
	if err != nil {
		return err
	}
	plans, failure, failed := []*planJSON{}, checkCoverage(list.Ranges), 0
	for _, r := range list.Ranges {
		ctx, cancel := s.step()
		plan, err := j.run(ctx, s, op, r.Row.Owner, r.Row.Span.Start)
		if cancel(); plan != nil {
			plans = append(plans, plan)
		}
		if s.cmd.Context().Err() != nil {
			return cmp.Or(err, s.cmd.Context().Err())
		}
		if err != nil {
			s.notef("range %v: %v", r.Row.Span, s.explain(err))
			failed++
			failure = fmt.Errorf("%d of %s failed", failed, show.Count(len(list.Ranges), "range"))
		}
	}
	return cmp.Or(failure, s.result(plans, func() {}))
}

// run starts a job and waits for it, printing text as it goes. The plan is nil if
// the job did not start.
func (j *rangeJob) run(ctx context.Context, s *session, op *operator, owner string, key rangetable.Key) (*planJSON, error) {
	args := j.args
	args.Key = key
	started, err := api.Tell(ctx, op.Caller, owner, j.method, args)
	if err != nil {
		return nil, err
	}
	plan := newPlanJSON(started, args.DryRun)
	if !s.wantsJSON() {
		s.printSteps(plan)
	}
	if err := s.flush(); err != nil || plan.Job == 0 || j.noWait || args.DryRun {
		return &plan, err
	}
	job, err := s.awaitJob(op, plan.Region, plan.Job)
	if err != nil {
		return &plan, err
	}
	name := jobName(job.Region, job.ID)
	if plan.Result = new(newJobJSON(job)); job.Step == fsm.Aborted {
		return &plan, fmt.Errorf("job %s was aborted: %s", name, job.Outcome)
	}
	if !s.wantsJSON() {
		s.linef("Job %s is done: %s.", name, cmp.Or(job.Outcome, show.Bytes(job.Copied)+" had to be copied"))
	}
	return &plan, s.flush()
}
