package main

import (
	"context"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

func newJobPauseCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:         "pause REGION/ID",
		Short:       "Pause a job",
		Example:     "  kkv jobs pause eu-west/7",
		Args:        arguments(1, 1),
		Annotations: completes("job"),
	}, func(ctx context.Context, s *session, args []string) error {
		return s.controlJob(ctx, args[0], api.JobControlArgs{Paused: new(true)}, "is paused")
	})
}

func newJobResumeCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:         "resume REGION/ID",
		Short:       "Resume a paused job",
		Example:     "  kkv jobs resume eu-west/7",
		Args:        arguments(1, 1),
		Annotations: completes("job"),
	}, func(ctx context.Context, s *session, args []string) error {
		return s.controlJob(ctx, args[0], api.JobControlArgs{Paused: new(false)}, "is resumed")
	})
}

func newJobCancelCommand() *cobra.Command {
	var dryRun bool
	cmd := clientCommand(&cobra.Command{
		Use:   "cancel REGION/ID",
		Short: "Cancel a job",
		Long: `Cancel a job, and leave its range where it was. The leader starts a job again if the
range still needs it; pause the job to hold that off.`,
		Example: `  kkv jobs cancel eu-west/7 --dry-run
  kkv jobs cancel eu-west/7`,
		Args:        arguments(1, 1),
		Annotations: completes("job"),
	}, func(ctx context.Context, s *session, args []string) error {
		effect := "is cancelled"
		if dryRun {
			effect = "would be cancelled"
		}
		return s.controlJob(ctx, args[0], api.JobControlArgs{Cancel: true, DryRun: dryRun}, effect)
	})
	dryRunFlag(cmd, &dryRun)
	return cmd
}

func newJobLimitCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "limit REGION/ID [RATE]",
		Short: "Limit a job's rate",
		Long:  "Limit a job to RATE bytes a second. Without RATE, or with 0, the server's setting applies again.",
		Example: `  kkv jobs limit eu-west/7 20MiB
  kkv jobs limit eu-west/7`,
		Args:        arguments(1, 2),
		Annotations: completes("job"),
	}, func(ctx context.Context, s *session, args []string) error {
		var rate config.Size
		if len(args) > 1 {
			if err := rate.Set(args[1]); err != nil {
				return usageError("%w", err)
			}
		}
		effect := "is limited to " + show.Bytes(uint64(rate)) + "/s"
		if rate == 0 {
			effect = "follows the server's rate setting"
		}
		return s.controlJob(ctx, args[0], api.JobControlArgs{RateLimit: new(uint64(rate))}, effect)
	})
}

// controlJob sends a change to the named job, and reports its effect.
func (s *session) controlJob(ctx context.Context, name string, change api.JobControlArgs, effect string) error {
	slash := strings.LastIndex(name, "/")
	id, err := strconv.ParseUint(name[slash+1:], 10, 64)
	if slash < 1 || err != nil || id == 0 {
		return usageError("%s does not name a job; `kkv jobs` lists them as REGION/ID", briefly(name))
	}
	region := name[:slash]
	op, err := s.dial(ctx)
	if err != nil {
		return err
	}
	if err := op.checkRegions(region); err != nil {
		return err
	}
	change.Job = fsm.JobID(id)
	if _, err := api.Tell(ctx, op.Caller, region, api.JobControl, change); err != nil {
		return err
	}
	plan := api.Plan{Steps: []string{"job " + name + " " + effect}, Region: region, Job: change.Job}
	return s.result(newPlanJSON(plan, change.DryRun), func() { s.linef("Job %s %s.", name, effect) })
}
