package simulation

import (
	"context"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// idleTick is how often a region is called that no job or row of this one's depends on.
const idleTick = 300 * ms

// peer is what a term has heard from another region.
type peer struct {
	view           jobs.RegionView
	heard, calling bool
	failed         bool
	due, failing   time.Duration
	// digest is that of the rows shared with it, and sent the one at the last call.
	digest, sent uint64
	// near means that this region's rows or jobs use its drives.
	near bool
	news int // of both regions, at the last call
}

// ask has a region's leader run answer, or now and then one that was deposed.
func ask[T any](ctx context.Context, l *leader, name string, answer func(*leader) (T, error)) (result T, err error) {
	w, to := l.w, l.w.region(name)
	err = (&message{from: l.process, site: to.site, serve: func(m *message) {
		callee := to.leader
		if to.deposed != nil && !to.deposed.dead && w.chance(0.3) {
			callee = to.deposed
		}
		if callee == nil {
			m.answer(replica.Reply{Err: errNotLeader})
			return
		}
		callee.start(func() {
			found, err := answer(callee)
			if m.done != nil {
				result = found
			}
			m.answer(replica.Reply{Err: err})
		})
	}}).call(ctx)
	return result, err
}

func (l *leader) Borrow(ctx context.Context, region string, loan fsm.Reserve) (fsm.Target, error) {
	if region == l.region.name {
		return jobs.Lend(ctx, l, loan)
	}
	return ask(ctx, l, region, func(lender *leader) (fsm.Target, error) { return jobs.Lend(forever, lender, loan) })
}

func (l *leader) canvass(region string, regions []fsm.Region) (api.EvictResult, error) {
	return ask(forever, l, region, func(survivor *leader) (api.EvictResult, error) {
		s, err := jobs.Absorb(forever, survivor, regions)
		if err != nil {
			return api.EvictResult{}, err
		}
		return api.EvictResult{Regions: s.Regions, Rows: s.Table.Rows()}, nil
	})
}

func (l *leader) digestRows(s *fsm.State) {
	for _, other := range l.w.regions {
		p, shared := &l.peers[other.site], jobs.Shared(s, other.name)
		p.digest = jobs.Digest(shared)
		p.near = len(s.Unplaced) > 0 || slices.ContainsFunc(shared, func(row *rangetable.Row) bool { return row.Owner == s.Region })
		for _, job := range s.Jobs {
			p.near = p.near || slices.ContainsFunc(job.Plan, func(t fsm.Target) bool { return t.Drive.Region == other.name })
		}
	}
}

// callPeers starts the exchanges that are due. A changed row goes out at once.
func (l *leader) callPeers(s *fsm.State) {
	w := l.w
	for _, other := range w.regions {
		p, news := &l.peers[other.site], l.region.news+other.news
		if other == l.region || p.calling || (p.digest == p.sent && w.now < p.due) {
			continue
		}
		idle := p.heard && !p.failed && p.news == news && other.leader != nil && !w.parted(l.site, other.site)
		if idle || s.Standing(other.name) == fsm.Evicted || s.Standing(s.Region) == fsm.Evicted {
			continue
		}
		if p.calling, p.sent, p.news, p.due = true, p.digest, news, w.now+idleTick; p.near {
			p.due = w.now + tick
		}
		l.start(func() {
			l.exchange(s, other, p)
			if p.calling = false; p.digest != p.sent {
				l.kick()
			}
		})
	}
}

func (l *leader) exchange(s *fsm.State, other *region, p *peer) {
	var hinted []*rangetable.Row // as gossip would suggest
	for _, row := range s.Table.Rows() {
		if row.Owner == s.Region || row.Involves(other.name) {
			continue
		}
		if theirs := other.state.Table.Lookup(rangetable.Position{Key: row.Span.Start}); theirs != nil && theirs.Owner == other.name {
			hinted = append(hinted, row)
		}
	}
	began := l.w.now
	report, err := jobs.Exchange(forever, l, other.name, hinted, func(args api.SyncArgs) (api.SyncResult, error) {
		return ask(forever, l, other.name, func(callee *leader) (api.SyncResult, error) {
			if callee != other.leader {
				p.news = -1 // so the true leader is still to be asked
			}
			result, err := jobs.Answer(forever, callee, args)
			if err == nil {
				result.Report = jobs.Report(callee.State(), args.Jobs.Region, callee.observed)
			}
			return result, err
		})
	})
	recovered := err == nil && p.failed
	switch {
	case err != nil && !p.failed:
		p.failing = began
	case err != nil:
		l.changed()
	case recovered || !p.matches(report):
		p.view = jobs.NewRegionView(report)
		l.changed()
	}
	if p.heard, p.failed = true, err != nil; recovered && began-p.failing > election {
		l.propose(fsm.Command{Doubt: &fsm.Doubt{Region: other.name}})
	}
}

func (p *peer) matches(report api.RegionReport) bool {
	v := p.view
	return v.Drives != nil && v.Spares == report.Spares && v.Emptying == report.Emptying && len(v.Drives) == len(report.Drives) &&
		!slices.ContainsFunc(report.Drives, func(d api.DriveReport) bool { return v.Drives[d.ID] != d })
}

func (l *leader) buildView() jobs.View {
	s := l.State()
	view := jobs.View{s.Region: jobs.NewRegionView(jobs.Report(s, s.Region, l.observed))}
	for _, other := range l.w.regions {
		switch p := &l.peers[other.site]; {
		case !p.heard || s.Standing(other.name) == fsm.Evicted:
		case p.failed && l.w.now-p.failing > election:
			view[other.name] = jobs.RegionView{Unreachable: l.w.now - p.failing}
		default:
			view[other.name] = p.view
		}
	}
	return view
}
