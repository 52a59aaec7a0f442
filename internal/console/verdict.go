package console

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// verdict is the page's first line: the worst thing that is so, and what to do about it.
type verdict struct {
	Level            level
	Headline, Advice string
	Command          string // that the advice leads up to, if any
}

// judge agrees with `kkv status` on whether all is well, and only picks what to say first.
func judge(s Snapshot) verdict {
	switch warnings := len(s.Status.Warnings); {
	case s.Status.Healthy && warnings == 0:
		return verdict{Level: fine, Headline: "All is well.", Advice: "Nothing needs doing."}
	case s.Status.Healthy:
		return verdict{Level: fine, Headline: "All is well, with " + show.Count(warnings, "warning") + ".", Advice: "Nothing is urgent; see below."}
	}
	for _, check := range []func(Snapshot) (verdict, bool){cutOff, unavailable, regionDown, driveDown, serverDown, catchingUp} {
		if v, found := check(s); found {
			return v
		}
	}
	v := verdict{Level: bad, Headline: "Not healthy."}
	if len(s.Status.Problems) > 0 {
		v.Headline, v.Advice = "Not healthy:", remark(s.Status.Problems[0]) // these say what to do themselves
	}
	return v
}

func cutOff(s Snapshot) (verdict, bool) {
	return verdict{
		Level: bad, Headline: "No region's leader answers this server.",
		Advice: "Open another server's console. If it says the same, start the servers that are down and check the network between them.",
	}, len(s.Status.Leaders) == 0
}

func unavailable(s Snapshot) (verdict, bool) {
	var drives, regions []string
	for _, info := range s.Ranges {
		if s.View.Majority(info.Row.Drives) {
			continue
		}
		for _, ref := range info.Row.Drives {
			if !s.View.Reachable(ref.Region) {
				regions = append(regions, ref.Region)
			} else if !s.View.Up(ref) {
				drives = append(drives, ref.Name)
			}
		}
	}
	v := verdict{Level: bad, Headline: fmt.Sprintf("%d of %s may be unavailable.", s.Status.Unavailable, show.Count(s.Status.Ranges, "range"))}
	switch {
	case len(regions) == 0:
		v.Headline = fmt.Sprintf("%d of %s cannot be read or written.", s.Status.Unavailable, show.Count(s.Status.Ranges, "range"))
		v.Advice = "Bring back " + named("drive", drives) + " now, with the data intact."
	case len(drives) == 0:
		v.Advice = "Bring back the servers of " + named("region", regions) + " now: without a leader there, the drives' state is unknown."
	default:
		v.Advice = "Bring back " + named("drive", drives) + " and the servers of " + named("region", regions) + " now."
	}
	return v, s.Status.Unavailable > 0
}

func regionDown(s Snapshot) (verdict, bool) {
	return verdict{
		Level: bad, Headline: "No leader answers in " + named("region", s.Jobs.Unreachable) + ".",
		Advice: "Start a majority of the servers there, or mend the network. If they are lost for good, rebuild from a survivor or evict the region: see", Command: "kkv server rebuild --help",
	}, len(s.Jobs.Unreachable) > 0
}

func driveDown(s Snapshot) (verdict, bool) {
	var down []api.DriveInfo
	var names []string
	spareless := ""
	for _, region := range s.Status.Regions {
		hasSpare := slices.ContainsFunc(region.Drives, func(d api.DriveInfo) bool {
			return d.Health == fsm.Up.String() && (d.Use == fsm.Spare.String() || d.Use == fsm.Reserved.String() || d.Use == fsm.Dirty.String())
		})
		for _, d := range region.Drives {
			if driveState(d).Level == bad {
				if down, names = append(down, d), append(names, d.Name); !hasSpare {
					spareless = region.Name
				}
			}
		}
	}
	if len(down) == 0 {
		return verdict{}, false
	}
	v := verdict{Level: warn, Headline: fmt.Sprintf("%d drives with copies are down; every range still serves.", len(down)), Advice: "Check " + some(names) + ", and the network to them."}
	if len(down) == 1 {
		v.Headline = fmt.Sprintf("Drive %s is %s; its range still serves.", name(down[0].Name), name(down[0].Health))
		v.Advice = "Check the drive at " + name(down[0].Addr) + "."
	}
	switch {
	case running(s, fsm.Recover):
		v.Advice += " Recovery has begun: see Jobs."
	case spareless != "":
		v.Advice += " Region " + name(spareless) + " has no spare, so add one:"
		v.Command = "kkv drive add ADDR --region " + name(spareless)
	case len(down) == 1:
		v.Advice += " If it stays away, a spare takes its place."
	}
	return v, true
}

func serverDown(s Snapshot) (verdict, bool) {
	var names []string
	for _, region := range s.Status.Regions {
		for _, server := range region.Servers {
			if region.Reachable && region.Standing != fsm.Retired.String() && (!server.Alive || server.Error != "") {
				names = append(names, server.Name)
			}
		}
	}
	return verdict{
		Level: warn, Headline: "Trouble with " + named("server", names) + "; every region still has a leader.",
		Advice: "Check the process, its disk and its network, and stop no other server in that region meanwhile.",
	}, len(names) > 0
}

func catchingUp(s Snapshot) (verdict, bool) {
	return verdict{
		Level: warn, Headline: fmt.Sprintf("Copies are missing or behind in %d of %s.", s.Status.UnderReplicated, show.Count(s.Status.Ranges, "range")),
		Advice: "Repair is under way: watch Jobs, and stop no drive until it ends.",
	}, s.Status.UnderReplicated > 0 && (running(s, fsm.Recover) || running(s, fsm.CatchUp) || running(s, fsm.Backup))
}

// running reports whether a job of that kind is getting on without anyone's help.
func running(s Snapshot, kind fsm.Kind) bool {
	return slices.ContainsFunc(s.Jobs.Jobs, func(j api.JobInfo) bool { return j.Kind == kind && j.Ended == 0 && !j.Paused && j.Waiting == "" })
}

// named puts a noun before the distinct names.
func named(noun string, names []string) string {
	if names = slices.Compact(slices.Sorted(slices.Values(names))); len(names) > 1 {
		noun += "s"
	}
	return noun + " " + some(names)
}
