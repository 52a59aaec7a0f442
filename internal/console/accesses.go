package console

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
)

// flow is the recent accesses from one region to the ranges that one region owns.
// The counters decay, so only their proportions mean anything to a reader.
type flow struct {
	from, to                string
	nearest, strong, writes float64
	share                   float64 // of all accesses
}

func (f flow) total() float64 { return f.nearest + f.strong + f.writes }

// flowsOf returns the flows that are not empty, the largest first.
func flowsOf(demand map[string][]fsm.Demand) (flows []flow) {
	all := 0.0
	for owner, sources := range demand {
		for _, d := range sources {
			if f := (flow{from: name(d.Region), to: name(owner), nearest: float64(d.Nearest), strong: float64(d.Strong), writes: float64(d.Writes)}); f.total() > 0 {
				flows, all = append(flows, f), all+f.total()
			}
		}
	}
	for i := range flows {
		flows[i].share = flows[i].total() / all
	}
	slices.SortFunc(flows, largestFirst)
	return flows
}

func largestFirst(a, b flow) int {
	return cmp.Or(cmp.Compare(b.total(), a.total()), cmp.Compare(a.from, b.from), cmp.Compare(a.to, b.to))
}

// bySource sums the flows from each region. A sum's destination is that of its largest part.
func bySource(flows []flow) map[string]flow {
	sums := map[string]flow{}
	for _, f := range flows {
		sum := sums[f.from]
		sums[f.from] = flow{f.from, cmp.Or(sum.to, f.to), sum.nearest + f.nearest, sum.strong + f.strong, sum.writes + f.writes, sum.share + f.share}
	}
	return sums
}

// accessRow is a source of accesses: its share of all, and its own mix of kinds.
type accessRow struct {
	From, Mostly, Share     string
	Percent                 int
	Writes, Strong, Nearest string
}

func accessRows(flows []flow) (rows []accessRow) {
	for _, f := range slices.SortedFunc(maps.Values(bySource(flows)), largestFirst) {
		rows = append(rows, accessRow{
			From: f.from, Mostly: f.to, Share: share(f.share), Percent: percent(f.share),
			Writes: share(f.writes / f.total()), Strong: share(f.strong / f.total()), Nearest: share(f.nearest / f.total()),
		})
	}
	return rows
}

func share(fraction float64) string {
	if fraction > 0 && fraction < 0.01 {
		return "<1%"
	}
	return fmt.Sprintf("%.0f%%", 100*fraction)
}
