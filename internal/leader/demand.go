package leader

import (
	"context"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// commitsPerHalfLife sets how often counters are committed. Every commit is a sync
// on each server, so reports are summed here first.
const commitsPerHalfLife = 10

// access is one counter: a range's start and the region that used it. Only owned
// ranges and known regions get one, which bounds them.
type access struct {
	start  rangetable.Key
	region string
}

// Count takes a client's report.
func (l *Leader) Count(_ context.Context, args api.ReportArgs) (api.Empty, error) {
	s := l.State()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, reported := range args.Accesses {
		row := s.Table.Lookup(rangetable.Position{Key: reported.Key})
		if _, known := s.FindRegion(reported.Region); known && row != nil && row.Owner == s.Region {
			key := access{row.Span.Start, reported.Region}
			sum := l.accesses[key]
			l.accesses[key] = fsm.Access{Key: key.start, Demand: reported.Plus(sum.Demand), Littered: reported.Littered || sum.Littered}
		}
	}
	return api.Empty{}, nil
}

func (l *Leader) commitAccesses(s *fsm.State) {
	l.mu.Lock()
	defer l.mu.Unlock()
	elapsed := time.Since(l.counted)
	if elapsed < l.cfg.Settings.HalfLife/commitsPerHalfLife {
		return
	}
	count := fsm.Count{Keep: uint64(fsm.KeepAll * math.Exp2(-elapsed.Seconds()/l.cfg.Settings.HalfLife.Seconds()))}
	count.Accesses = slices.Collect(maps.Values(l.accesses))
	idle := len(count.Accesses) == 0
	for _, notes := range s.Ranges {
		idle = idle && len(notes.Counters) == 0
	}
	if idle || l.tasks.start("count", func(ctx context.Context) { l.propose(ctx, fsm.Command{Count: &count}) }) {
		l.counted = time.Now()
		clear(l.accesses)
	}
}

// demand sums the counters of all owned ranges, by the region that they count.
func demand(s *fsm.State) (bySource []fsm.Demand) {
	sums := map[uint16]fsm.Demand{}
	for _, notes := range s.Ranges {
		for _, c := range notes.Counters {
			sum := sums[c.Region]
			sums[c.Region] = fsm.Demand{Nearest: sum.Nearest + uint64(c.Nearest), Strong: sum.Strong + uint64(c.Strong), Writes: sum.Writes + uint64(c.Writes)}
		}
	}
	for _, region := range s.Regions {
		if sum, ok := sums[region.ID]; ok {
			sum.Region = region.Name
			bySource = append(bySource, sum)
		}
	}
	return bySource
}
