package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

func newRegionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "region",
		Short: "List, retire and evict regions",
		Long: "List, retire and evict regions.\n\n" +
			"To add a region, add it to the topology file, run `kkv init` again, and start its servers\n" +
			"and drives. It owns no range until `kkv range handover` gives it one.",
		Example: `  kkv region list
  kkv region retire eu-west --dry-run`,
	}
	cmd.AddCommand(newRegionListCommand(), newRegionRetireCommand(), newRegionEvictCommand())
	return cmd
}

func newRegionListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the regions and their servers",
		Example: `  kkv region list
  kkv region list -o json | jq -r '.[].servers[].addr'`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		status, err := dialAndSurvey(ctx, s, api.Status)
		if err != nil {
			return err
		}
		return s.result(withoutNulls(status.Regions), func() { s.printRegions(status.Regions) })
	})
}

func (p *printer) printRegions(regions []api.RegionInfo) {
	table := show.NewTable(p.out, "REGION", "STANDING", "LATITUDE", "LONGITUDE", "RANGES", "DRIVES")
	for _, r := range regions {
		ranges, drives := fmt.Sprint(r.Ranges), fmt.Sprint(len(r.Drives))
		if !r.Reachable {
			ranges, drives = "-", "no answer"
		}
		table.Row(r.Name, r.Standing, fmt.Sprintf("%.2f", r.Latitude), fmt.Sprintf("%.2f", r.Longitude), ranges, drives)
	}
	table.Flush()
	p.linef("")
	table = show.NewTable(p.out, "SERVER", "REGION", "ADDRESS", "ROLE", "HEALTH")
	for _, r := range regions {
		for _, server := range r.Servers {
			health := "down"
			if server.Alive {
				health = "up"
			}
			table.Row(server.Name, r.Name, server.Addr, server.Role, health)
		}
	}
	table.Flush()
}

func newRegionRetireCommand() *cobra.Command {
	var retire api.RegionRetireArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "retire NAME",
		Short: "Move everything out of a working region",
		Long: "Hand a working region's ranges to the others, and move its copies away. Its servers and\n" +
			"drives can be switched off once `kkv region list` shows it as retired.",
		Example: `  kkv region retire eu-west --dry-run
  kkv region retire eu-west`,
		Args:        arguments(1, 1),
		Annotations: completes("region"),
	}, func(ctx context.Context, s *session, args []string) error {
		op, err := s.dial(ctx)
		if err != nil {
			return err
		}
		if err := op.checkRegions(args[0]); err != nil {
			return err
		}
		plan, err := api.Tell(ctx, op.Caller, args[0], api.RegionRetire, retire)
		if err != nil {
			return err
		}
		return s.showPlan(newPlanJSON(plan, retire.DryRun))
	})
	dryRunFlag(cmd, &retire.DryRun)
	return cmd
}

func newRegionEvictCommand() *cobra.Command {
	var (
		evict api.RegionEvictArgs
		heir  string
	)
	cmd := clientCommand(&cobra.Command{
		Use:   "evict NAME... --heir REGION",
		Short: "Give up on regions that are gone for good",
		Long: `Give up on regions that are gone for good. The heir takes over their ranges, their copies
are made again elsewhere, and they are refused if they come back. This cannot be undone.`,
		Example: `  kkv region evict eu-west --heir us-east --dry-run
  kkv region evict eu-west --heir us-east`,
		Args:        arguments(1, -1),
		Annotations: completes("region"),
	}, func(ctx context.Context, s *session, args []string) error {
		switch evict.Lost = slices.Compact(slices.Sorted(slices.Values(args))); {
		case heir == "":
			return usageError("name the region that takes over with --heir REGION")
		case slices.Contains(evict.Lost, heir):
			return usageError("%s cannot be both evicted and the heir", heir)
		}
		op, err := s.dial(ctx)
		if err != nil {
			return err
		}
		if err := op.checkRegions(append([]string{heir}, evict.Lost...)...); err != nil {
			return err
		}
		plan, err := api.Tell(ctx, op.Caller, heir, api.RegionEvict, evict)
		if err != nil {
			return err
		}
		return s.showPlan(newPlanJSON(plan, evict.DryRun))
	})
	dryRunFlag(cmd, &evict.DryRun)
	regionFlag(cmd, &heir, "heir", "the `region` that takes over their ranges")
	return cmd
}
