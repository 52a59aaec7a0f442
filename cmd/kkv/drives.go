package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// withDriveAdmin adds the operator's commands to the one that runs a drive.
func withDriveAdmin(cmd *cobra.Command) *cobra.Command {
	cmd.AddCommand(newDriveListCommand(), newDriveAddCommand(), newDriveDrainCommand())
	return cmd
}

func newDriveListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the drives of every region",
		Example: `  kkv drive list
  kkv drive list -o json | jq '.[] | select(.health != "up")'`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		status, err := dialAndSurvey(ctx, s, api.Status)
		if err != nil {
			return err
		}
		drives, silent := drivesOf(status)
		if silent != "" {
			s.notef("no answer from %s: drives there are not shown", silent)
		}
		return s.result(drives, func() { s.printDrives(drives...) })
	})
}

// drivesOf also names the regions that should have answered and did not.
func drivesOf(status api.StatusResult) (drives []api.DriveInfo, silent string) {
	var names []string
	for _, region := range status.Regions {
		drives = append(drives, region.Drives...)
		if !region.Reachable && region.Standing != "retired" && region.Standing != "evicted" {
			names = append(names, region.Name)
		}
	}
	return orEmpty(drives), strings.Join(names, ", ")
}

func (p *printer) printDrives(drives ...api.DriveInfo) {
	table := show.NewTable(p.out, "DRIVE", "REGION", "ADDRESS", "ENGINE", "DURABLE", "USE", "HEALTH", "USED", "NOTE")
	for _, d := range drives {
		if d.Draining {
			d.Use += ", draining"
		}
		table.Row(d.Name, d.Region, d.Addr, cmp.Or(d.Engine, "-"), durability(d), d.Use, d.Health, show.Usage(d.Used, d.Capacity), d.Error)
	}
	table.Flush()
}

func durability(d api.DriveInfo) string {
	switch {
	case d.Use == "pending":
		return "-"
	case d.Durable:
		return "yes"
	}
	return "no"
}

func newDriveAddCommand() *cobra.Command {
	var add api.DriveAddArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "add ADDR",
		Short: "Add a drive to a region",
		Long: `Add the Kinetic drive at ADDR to the region that --region names, as a spare. If it
cannot be enrolled yet, the output says why, and the region keeps trying.
With the name of a drive that the region has, this gives that drive a new address.`,
		Example: "  kkv drive add 10.0.3.17:8123 --region eu-west --name eu-west-d7 --host shelf-2",
		Args:    arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		if err := checkHostPort(args[0]); err != nil {
			return err
		}
		op, err := s.dial(ctx)
		if err != nil {
			return err
		}
		add.Addr = args[0]
		drive, err := api.Tell(ctx, op.Caller, s.region, api.DriveAdd, add)
		if err != nil {
			return err
		}
		return s.result(drive, func() {
			if s.printDrives(drive); drive.Use == "pending" {
				s.linef("The drive is not enrolled yet. Region %s keeps trying; see `kkv drive list`.", s.region)
			}
		})
	})
	cmd.Flags().StringVar(&add.Name, "name", "", "the drive's `name` (default: its address)")
	cmd.Flags().StringVar(&add.Host, "host", "", "`name` shared by drives that fail together (default: the address's host)")
	return cmd
}

func newDriveDrainCommand() *cobra.Command {
	var drain api.DriveDrainArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "drain NAME",
		Short: "Move a drive's data away, and forget the drive",
		Long: `Move a drive's data to a spare, and then forget the drive. It can be unplugged once it
has left ` + "`kkv drive list`" + `. If several regions have a drive of that name, --region chooses.`,
		Example: `  kkv drive drain eu-west-d7 --dry-run
  kkv drive drain eu-west-d7`,
		Args:        arguments(1, 1),
		Annotations: completes("drive"),
	}, func(ctx context.Context, s *session, args []string) error {
		op, err := s.dial(ctx)
		if err != nil {
			return err
		}
		status, err := survey(ctx, op, api.Status)
		if err != nil {
			return err
		}
		drain.Name = args[0]
		region, err := s.regionOfDrive(status, drain.Name)
		if err != nil {
			return err
		}
		plan, err := api.Tell(ctx, op.Caller, region, api.DriveDrain, drain)
		if err != nil {
			return err
		}
		return s.showPlan(newPlanJSON(plan, drain.DryRun))
	})
	dryRunFlag(cmd, &drain.DryRun)
	return cmd
}

func (s *session) regionOfDrive(status api.StatusResult, name string) (string, error) {
	drives, silent := drivesOf(status)
	var regions, names []string
	for _, d := range drives {
		if names = append(names, d.Name); d.Name == name {
			regions = append(regions, d.Region)
		}
	}
	switch {
	case len(regions) == 1:
		return regions[0], nil
	case s.cmd.Flags().Changed("region") && slices.Contains(regions, s.region):
		return s.region, nil
	case len(regions) > 1:
		return "", usageError("%s each have a drive named %q; choose with --region", strings.Join(regions, ", "), name)
	case silent != "":
		return "", fmt.Errorf("no region that answered has a drive named %q; there was no answer from %s", name, silent)
	}
	return "", exitWith(exitNotFound, "no drive is named %q%s", name, suggest("", name, names))
}
