package status

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// fullShare is how full a software drive is when it refuses new values.
const fullShare = 0.95

// SafeToStop says whether all the named servers and drives can stop together with
// no call failing, and no copy or vote left as the only sound one. What is not known
// to be sound counts as down.
func (in *Inspection) SafeToStop() api.Verdict {
	reasons := in.unaccounted()
	for _, region := range in.census.regions {
		if answer, ok := in.regions[region.Name]; ok && !region.Gone() {
			reasons = slices.Concat(reasons, in.groupNeeds(region.Name, answer), in.leaderNeeds(answer), in.restoreNeeds(answer))
		}
	}
	for _, row := range in.census.table().Rows() {
		reasons = append(reasons, in.rangeNeeds(row)...)
	}
	return verdict(reasons)
}

// groupNeeds says why a Raft group cannot spare the named voters.
func (in *Inspection) groupNeeds(region string, answer api.Inspection) (reasons []string) {
	voters, staying := 0, 0
	for _, server := range answer.Survey.Info.Servers {
		if server.Role != "leader" && server.Role != "voter" {
			continue
		}
		if voters++; in.named(server.Name) {
			continue
		}
		staying++
		if fault := serverFault(answer, server.Name); fault != "" {
			reasons = append(reasons, fmt.Sprintf("server %s, another voter of region %s, is not ready: %s", server.Name, region, fault))
		}
	}
	switch {
	case staying == voters:
		return nil
	case 2*staying <= voters:
		return append(reasons, fmt.Sprintf("region %s would be left with %d of its %d voters, which is no majority", region, staying, voters))
	}
	return reasons
}

// leaderNeeds keeps a leader until it has committed the absences that it has seen.
// Its successor would take those drives for current, and never catch them up.
func (in *Inspection) leaderNeeds(answer api.Inspection) (reasons []string) {
	for _, probe := range answer.Drives {
		if in.named(answer.Survey.Leader) && probe.Unrecorded {
			reasons = append(reasons, fmt.Sprintf("leader %s has yet to record that drive %s %s", answer.Survey.Leader, probe.Name, probe.Fault))
		}
	}
	return reasons
}

// restoreNeeds keeps the drives that may have a copy which no row shows yet.
func (in *Inspection) restoreNeeds(answer api.Inspection) (reasons []string) {
	for _, d := range answer.Survey.Info.Drives {
		if in.named(d.Name) && d.Use == fsm.Held.String() && d.Health == fsm.Up.String() {
			reasons = append(reasons, fmt.Sprintf("drive %s is held since a restore, and it is not known yet what depends on it", d.Name))
		}
	}
	return reasons
}

// rangeNeeds says why a range cannot spare the named drives. A move counts from
// when it has its drives, since it may join at any moment.
func (in *Inspection) rangeNeeds(row *rangetable.Row) (reasons []string) {
	owner, ownerAnswered := in.regions[row.Owner]
	sets := [][]rangetable.Drive{row.Drives, row.Targets}
	for _, move := range owner.Moves {
		if move.Span.Overlaps(row.Span) && len(row.Targets) == 0 {
			sets[1] = move.Targets
		}
	}
	copies := slices.Concat(sets...)
	if !slices.ContainsFunc(copies, in.stopping) {
		return nil
	}
	say := func(format string, args ...any) {
		reasons = append(reasons, fmt.Sprintf("range %v: ", row.Span)+fmt.Sprintf(format, args...))
	}
	if !ownerAnswered {
		say("its row may be out of date, since %s", in.silence(row.Owner))
	}
	sound, roomy := false, false // whether what stops is worth anything now
	for _, ref := range copies {
		if in.stopping(ref) && in.copyFault(row, ref) == "" {
			sound, roomy = true, roomy || !in.full(ref)
		}
	}
	for _, ref := range copies {
		if ref.ID == 0 || in.stopping(ref) { // without an id, it is yet to be borrowed
			continue
		}
		if fault := in.copyFault(row, ref); fault != "" {
			say("its copy on drive %s %s", ref.Name, fault)
		} else if roomy && in.full(ref) {
			say("its copy on drive %s is full", ref.Name)
		}
	}
	for i, which := range []string{"its", "its move's"} {
		if names := in.stoppingNames(sets[i]); len(names) > 0 && 2*(len(sets[i])-len(names)) <= len(sets[i]) {
			say("without %s, %d of %s %d copies would be left, which is no majority", strings.Join(names, " and "), len(sets[i])-len(names), which, len(sets[i]))
		}
	}
	if len(reasons) == 0 && sound && slices.ContainsFunc(owner.Uneven, row.Span.Overlaps) {
		say("some writes may be on only two copies until a catch-up ends; see `kkv jobs`")
	}
	return reasons
}

// stopping is false of a lost copy, whose drive's name may be another's by now.
func (in *Inspection) stopping(ref rangetable.Drive) bool {
	return ref.ID != 0 && !ref.Lost && in.named(ref.Name)
}

func (in *Inspection) stoppingNames(set []rangetable.Drive) (names []string) {
	for _, ref := range set {
		if in.stopping(ref) {
			names = append(names, ref.Name)
		}
	}
	return names
}

func (in *Inspection) full(ref rangetable.Drive) bool {
	report, _ := in.view.Report(ref)
	return report.Capacity > 0 && float64(report.Used) >= fullShare*float64(report.Capacity)
}
