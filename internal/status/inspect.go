package status

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// inspectTimeout leaves a leader the time to give up on a frozen drive or server.
	inspectTimeout = 4 * time.Second
	// maxNames is more than the servers and drives of any one host.
	maxNames = 1024
	// maxReasons bounds what a verdict spells out.
	maxReasons = 20
)

// Inspection is a census taken for a health check of some servers and drives.
type Inspection struct {
	census  Census
	names   []string
	regions map[string]api.Inspection
	view    jobs.View
	probes  map[rangetable.DriveID]api.DriveProbe
}

// Inspect has every region's leader probe what the names bear on. It fails if a
// name is certainly unknown.
func Inspect(ctx context.Context, caller *api.Caller, regions []fsm.Region, names []string) (*Inspection, error) {
	if len(names) == 0 || len(names) > maxNames {
		return nil, rpc.Errorf(rpc.CodeInvalid, "a health check takes from 1 to %d names of servers and drives", maxNames)
	}
	ctx, cancel := context.WithTimeout(ctx, inspectTimeout)
	defer cancel()
	answers, failures := askAll(regions, func(region string) (api.Inspection, error) {
		return api.Ask(ctx, caller, region, api.PeerInspect, api.CheckArgs{Names: names})
	})
	in := newInspection(regions, names, answers, failures)
	for _, name := range names {
		if len(in.silent()) == 0 && !in.known(name) {
			return nil, rpc.Errorf(rpc.CodeNotFound, "no server or drive is named %.100q", name)
		}
	}
	return in, nil
}

// askAll asks every region that has not been evicted, all at once.
func askAll[R any](regions []fsm.Region, ask func(region string) (R, error)) (map[string]R, map[string]error) {
	answers, failures := map[string]R{}, map[string]error{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, region := range regions {
		if region.Standing == fsm.Evicted {
			continue
		}
		asking.Go(func() {
			answer, err := ask(region.Name)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures[region.Name] = err
			} else {
				answers[region.Name] = answer
			}
		})
	}
	asking.Wait()
	return answers, failures
}

func newInspection(regions []fsm.Region, names []string, answers map[string]api.Inspection, failures map[string]error) *Inspection {
	in := &Inspection{
		census: Census{regions: regions, surveys: map[string]api.Survey{}, failures: failures},
		names:  names, regions: answers, probes: map[rangetable.DriveID]api.DriveProbe{},
	}
	for name, answer := range answers {
		in.census.surveys[name] = answer.Survey
		for _, probe := range answer.Drives {
			in.probes[probe.ID] = probe
		}
	}
	in.view = in.census.View()
	return in
}

func (in *Inspection) named(name string) bool { return slices.Contains(in.names, name) }

// silent returns the regions that should have answered, and did not.
func (in *Inspection) silent() (names []string) {
	for _, region := range in.census.regions {
		if in.census.failures[region.Name] != nil && !region.Gone() {
			names = append(names, region.Name)
		}
	}
	return names
}

// known reports whether a region that answered, or one that is gone, has the name.
func (in *Inspection) known(name string) bool {
	for _, survey := range in.census.surveys {
		if slices.ContainsFunc(survey.Info.Servers, func(s api.ServerInfo) bool { return s.Name == name }) ||
			slices.ContainsFunc(survey.Info.Drives, func(d api.DriveInfo) bool { return d.Name == name }) {
			return true
		}
	}
	home, ok := in.home(name)
	return ok && home.Gone()
}

// home finds a server's region without its leader's help.
func (in *Inspection) home(server string) (fsm.Region, bool) {
	for _, region := range in.census.regions {
		if slices.ContainsFunc(region.Servers, func(s fsm.Server) bool { return s.Name == server }) {
			return region, true
		}
	}
	return fsm.Region{}, false
}

// unaccounted gives a reason for each name that no leader could speak for.
func (in *Inspection) unaccounted() (reasons []string) {
	for _, name := range in.names {
		if in.known(name) {
			continue
		}
		silent := in.silent()
		if home, ok := in.home(name); ok {
			silent = []string{home.Name}
		}
		for _, region := range silent {
			reasons = append(reasons, fmt.Sprintf("nothing is known of %s: %s", name, in.silence(region)))
		}
	}
	return reasons
}

func (in *Inspection) silence(region string) string {
	if err := in.census.failures[region]; err != nil {
		return fmt.Sprintf("region %s has no leader that answers (%v)", region, err)
	}
	return fmt.Sprintf("region %s gave no account of it", region)
}

// serverFault says why a server is not known to be ready, if it is not.
func serverFault(region api.Inspection, name string) string {
	for _, peer := range region.Peers {
		if peer.Server == name {
			return peer.Fault
		}
	}
	return "it was not asked"
}

// copyFault says why a copy cannot be relied on, if it cannot. A planned copy is
// one that a move is still seeding, and only has to be there.
func (in *Inspection) copyFault(row *rangetable.Row, ref rangetable.Drive) string {
	report, reported := in.view.Report(ref)
	probe, probed := in.probes[ref.ID]
	switch planned := rangetable.Index(row.All(), ref.ID) < 0; {
	case ref.Lost:
		return "is lost"
	case !in.view.Reachable(ref.Region):
		return "cannot be checked: " + in.silence(ref.Region)
	case reported && report.Health != fsm.Up:
		return "is " + report.Health.String()
	case !reported || !probed:
		return "has changed since it was probed"
	case probe.Fault != "":
		return probe.Fault
	case planned:
		return ""
	case !in.view.Current(row, ref):
		return "has been away, and has not caught up"
	case row.Sealed || report.Epoch != row.Epoch:
		return "is changing its epoch"
	}
	return ""
}

// Ready says whether the named servers are ready, and the named drives answer
// their leader and have missed nothing.
func (in *Inspection) Ready() api.Verdict {
	reasons := in.unaccounted()
	for _, region := range in.census.regions {
		answer, answered := in.regions[region.Name]
		for _, server := range region.Servers {
			if in.named(server.Name) && !answered && region.Gone() {
				reasons = append(reasons, fmt.Sprintf("server %s is in region %s, which is %v", server.Name, region.Name, region.Standing))
			}
		}
		for _, server := range answer.Survey.Info.Servers {
			if fault := serverFault(answer, server.Name); in.named(server.Name) && fault != "" {
				reasons = append(reasons, fmt.Sprintf("server %s is not ready: %s", server.Name, fault))
			}
		}
		reasons = append(reasons, in.absentDrives(answer)...)
	}
	for _, row := range in.census.table().Rows() {
		for _, ref := range row.All() {
			if fault := in.copyFault(row, ref); in.named(ref.Name) && !ref.Lost && fault != "" {
				reasons = append(reasons, fmt.Sprintf("drive %s %s", ref.Name, fault))
			}
		}
	}
	return verdict(reasons)
}

// absentDrives goes by name, since a drive that was replaced leaves its name to the next.
func (in *Inspection) absentDrives(region api.Inspection) (reasons []string) {
	for _, d := range region.Survey.Info.Drives {
		if !in.named(d.Name) {
			continue
		}
		switch i := slices.IndexFunc(region.Drives, func(p api.DriveProbe) bool { return p.Name == d.Name }); {
		case i >= 0 && region.Drives[i].Fault == "":
		case i >= 0:
			reasons = append(reasons, fmt.Sprintf("drive %s %s", d.Name, region.Drives[i].Fault))
		case d.Use == "pending":
			reasons = append(reasons, fmt.Sprintf("drive %s is not enrolled", d.Name))
		case d.Health == fsm.Up.String():
			reasons = append(reasons, fmt.Sprintf("drive %s has changed since it was probed", d.Name))
		default:
			reasons = append(reasons, fmt.Sprintf("drive %s is %s", d.Name, d.Health))
		}
	}
	return reasons
}

func verdict(reasons []string) api.Verdict {
	reasons = appendNew([]string{}, reasons)
	if more := len(reasons) - maxReasons; more > 0 {
		reasons = append(reasons[:maxReasons], fmt.Sprintf("and %d more", more))
	}
	return api.Verdict{OK: len(reasons) == 0, Reasons: reasons}
}
