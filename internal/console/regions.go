package console

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// inFlight is how many log entries a follower that keeps up may lack without remark.
const inFlight = 16

type regionRow struct {
	Name      string
	State     state
	Members   []member
	Reachable bool
	Ranges    int
	Usage     gauge
	tally

	latitude, longitude float64
	gone                bool // retired or evicted, so nothing is expected of it
}

// tally counts a region's parts. Spares and bytes are those of drives that are up.
type tally struct {
	ServersUp, Servers, DrivesUp, Drives, Spares int
	used, capacity                               uint64
}

// member is a server of a region's Raft group.
type member struct {
	Name, Addr string
	State      state
	Leads      bool
}

func regionRows(status api.StatusResult) (rows []regionRow) {
	for _, r := range status.Regions {
		row := regionRow{
			Name: name(r.Name), Reachable: r.Reachable, Ranges: r.Ranges, tally: count(r), latitude: r.Latitude, longitude: r.Longitude,
			gone: r.Standing == fsm.Retired.String() || r.Standing == fsm.Evicted.String(),
		}
		for _, server := range r.Servers {
			m := member{Name: name(server.Name), Addr: name(server.Addr), State: serverState(server), Leads: server.Name == status.Leaders[r.Name]}
			if row.gone {
				m.State.Level = idle
			}
			row.Members = append(row.Members, m)
		}
		slices.SortFunc(row.Members, func(a, b member) int { return cmp.Compare(a.Name, b.Name) })
		row.Usage, row.State = usage(row.used, row.capacity), row.judge(r)
		rows = append(rows, row)
	}
	slices.SortStableFunc(rows, func(a, b regionRow) int { return troubleFirst(a.State.Level, b.State.Level) })
	return rows
}

func count(r api.RegionInfo) tally {
	t := tally{Servers: len(r.Servers), Drives: len(r.Drives)}
	for _, server := range r.Servers {
		if server.Alive {
			t.ServersUp++
		}
	}
	for _, d := range r.Drives {
		if d.Health != fsm.Up.String() {
			continue
		}
		if t.DrivesUp, t.used, t.capacity = t.DrivesUp+1, t.used+d.Used, t.capacity+d.Capacity; d.Use == fsm.Spare.String() {
			t.Spares++
		}
	}
	return t
}

func (row regionRow) judge(r api.RegionInfo) state {
	switch {
	case row.gone:
		return state{idle, name(r.Standing)}
	case !r.Reachable:
		return state{bad, "no leader"}
	case slices.ContainsFunc(row.Members, func(m member) bool { return m.State.Level > fine }),
		slices.ContainsFunc(r.Drives, func(d api.DriveInfo) bool { return driveState(d).Level == bad }):
		return state{warn, "degraded"}
	case r.Standing == fsm.Retiring.String():
		return state{fine, "retiring"}
	}
	return state{fine, "live"}
}

func serverState(s api.ServerInfo) state {
	switch {
	case s.Error != "":
		return state{bad, remark(s.Error)}
	case !s.Alive:
		return state{bad, "down"}
	case s.Role == "unknown":
		return state{warn, "up, role unknown"}
	case s.Role == "joining":
		return state{warn, "no vote yet"}
	case s.Behind > inFlight:
		return state{fine, fmt.Sprintf("%s, %d behind", name(s.Role), s.Behind)}
	}
	return state{fine, name(s.Role)}
}

func tiles(status api.StatusResult, regions []regionRow) []tile {
	var sum tally
	var expected, led int
	for _, r := range regions {
		if r.gone {
			continue
		}
		if expected++; r.Reachable {
			led++
		}
		sum = tally{sum.ServersUp + r.ServersUp, sum.Servers + r.Servers, sum.DrivesUp + r.DrivesUp, sum.Drives + r.Drives,
			sum.Spares + r.Spares, sum.used + r.used, sum.capacity + r.capacity}
	}
	drives := outOf("Drives", sum.DrivesUp, sum.Drives, fmt.Sprintf("up, %d spare", sum.Spares), warn)
	if led < expected {
		drives.Level, drives.Detail = warn, "up; "+show.Count(expected-led, "region")+" unknown"
	}
	ranges := outOf("Ranges", status.Ranges-status.UnderReplicated, status.Ranges, "with three copies", warn)
	if status.Unavailable > 0 {
		ranges.Level, ranges.Detail = bad, fmt.Sprintf("whole; %d without a majority", status.Unavailable)
	}
	return []tile{
		outOf("Regions", led, expected, "with a leader", bad), outOf("Servers", sum.ServersUp, sum.Servers, "up", warn), drives, ranges,
		{Name: "Space", Figure: show.Bytes(sum.used), Detail: "used of " + show.Bytes(sum.capacity)},
		{Name: "Jobs", Figure: fmt.Sprint(status.Jobs), Detail: "running"},
	}
}

func outOf(title string, good, all int, detail string, otherwise level) tile {
	t := tile{Name: title, Figure: fmt.Sprintf("%d of %d", good, all), Detail: detail, Level: fine}
	if good < all || all == 0 {
		t.Level = otherwise
	}
	return t
}
