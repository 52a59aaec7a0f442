package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

func newStatusCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "status",
		Short: "Say whether all is well",
		Long: `Say whether all is well, what is wrong if not, and how each region is doing.
The exit code is 0 whenever the cluster answered, healthy or not.`,
		Example: `  kkv status
  kkv status -o json | jq -e .healthy`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		status, err := dialAndSurvey(ctx, s, api.Status)
		if err != nil {
			return err
		}
		if status.Leaders == nil {
			status.Leaders = map[string]string{}
		}
		status.Regions, status.Problems, status.Warnings = withoutNulls(status.Regions), orEmpty(status.Problems), orEmpty(status.Warnings)
		return s.result(status, func() { s.printStatus(status) })
	})
}

func withoutNulls(regions []api.RegionInfo) []api.RegionInfo {
	for i, r := range regions {
		regions[i].Servers, regions[i].Drives = orEmpty(r.Servers), orEmpty(r.Drives)
	}
	return orEmpty(regions)
}

func (p *printer) printStatus(status api.StatusResult) {
	switch {
	case !status.Healthy:
		p.linef("Not healthy: %s.", show.Count(len(status.Problems), "problem"))
	case len(status.Warnings) > 0:
		p.linef("Healthy, with %s.", show.Count(len(status.Warnings), "warning"))
	default:
		p.linef("Healthy.")
	}
	for _, problem := range status.Problems {
		p.linef("  problem: %s", problem)
	}
	for _, warning := range status.Warnings {
		p.linef("  warning: %s", warning)
	}
	p.linef("")
	p.linef("Cluster %s: %s, %d under-replicated, %d unavailable; %s running.", status.Cluster,
		show.Count(status.Ranges, "range"), status.UnderReplicated, status.Unavailable, show.Count(status.Jobs, "job"))
	p.linef("")
	table := show.NewTable(p.out, "REGION", "STANDING", "LEADER", "SERVERS UP", "DRIVES UP", "SPARE", "RANGES", "USED")
	for _, r := range status.Regions {
		cells := []string{r.Name, r.Standing, orDash(status.Leaders[r.Name]), serversUp(r), "-", "-", "-", "-"}
		if r.Reachable {
			up, spare, used, capacity := sumDrives(r.Drives)
			copy(cells[4:], []string{fmt.Sprintf("%d/%d", up, len(r.Drives)), fmt.Sprint(spare), fmt.Sprint(r.Ranges), show.Usage(used, capacity)})
		}
		table.Row(cells...)
	}
	table.Flush()
}

func serversUp(region api.RegionInfo) string {
	alive := 0
	for _, server := range region.Servers {
		if server.Alive {
			alive++
		}
	}
	return fmt.Sprintf("%d/%d", alive, len(region.Servers))
}

// sumDrives counts only the drives that are up.
func sumDrives(drives []api.DriveInfo) (up, spare int, used, capacity uint64) {
	for _, d := range drives {
		if d.Health != "up" {
			continue
		}
		if up, used, capacity = up+1, used+d.Used, capacity+d.Capacity; d.Use == "spare" {
			spare++
		}
	}
	return up, spare, used, capacity
}
