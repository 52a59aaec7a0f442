package leader

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// strangerTick is how often a region is called that shares no row with this one.
// It keeps the calls in a cluster of many regions from growing with their square.
const strangerTick = 5 * time.Second

// peer is what this term has heard from another region's leader.
type peer struct {
	view    jobs.RegionView
	called  time.Time
	digest  uint64    // of the shared rows and the credentials at that call
	failing time.Time // since when; zero after a success
	err     error
	// doubted means that it was cut off, which the state does not say yet.
	doubted bool
}

// callPeers starts the exchanges that are due. A changed row goes out at once,
// because its range cannot be used until enough regions have fenced it.
func (l *Leader) callPeers(s *fsm.State) {
	involved, hinted := map[string][]*rangetable.Row{}, map[string][]*rangetable.Row{}
	for _, row := range s.Table.Rows() {
		for _, region := range regionsOf(row) {
			involved[region] = append(involved[region], row)
		}
		// If this region missed a handover, all the regions that it knows of may have left the range.
		if owner, ok := l.cfg.Owner(string(row.Span.Start)); ok && row.Owner != s.Region && !row.Involves(owner) {
			hinted[owner] = append(hinted[owner], row)
		}
	}
	lending, credentials := map[string]bool{}, s.CredentialsDigest()
	for _, job := range s.Jobs {
		for _, t := range job.Plan {
			lending[t.Drive.Region] = true
		}
	}
	for _, region := range s.Regions {
		if region.Name == s.Region || region.Standing == fsm.Evicted || s.Standing(s.Region) == fsm.Evicted {
			continue
		}
		digest, near := jobs.Digest(involved[region.Name])^credentials, len(involved[region.Name]) > 0 || lending[region.Name]
		if l.due(region.Name, digest, near, len(s.Unplaced) > 0) {
			l.tasks.start("peer "+region.Name, func(ctx context.Context) { l.exchange(ctx, region.Name, digest, hinted[region.Name]) })
		}
	}
}

func regionsOf(row *rangetable.Row) []string {
	regions := []string{row.Owner}
	seen := map[string]bool{row.Owner: true}
	for _, ref := range row.All() {
		if !seen[ref.Region] {
			regions, seen[ref.Region] = append(regions, ref.Region), true
		}
	}
	return regions
}

func (l *Leader) due(region string, digest uint64, near, founding bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	p, every := l.peers[region], strangerTick
	switch {
	case p == nil || p.digest != digest:
		return true
	case founding && p.err != nil:
		every = fillingTick
	case near && l.hurried():
		every = hurriedTick
	case near, founding:
		every = tick
	}
	return time.Since(p.called) >= every
}

func (l *Leader) exchange(ctx context.Context, region string, digest uint64, hinted []*rangetable.Row) {
	began := time.Now()
	report, err := jobs.Exchange(ctx, l, region, hinted, func(args api.SyncArgs) (api.SyncResult, error) {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		result, err := api.Ask(ctx, l.cfg.Caller, region, api.PeerSync, args)
		if err == nil && result.Credentials != l.State().CredentialsDigest() {
			err = l.tradeCredentials(ctx, region)
		}
		return result, err
	})
	if ctx.Err() != nil {
		return
	}
	l.mu.Lock()
	known := l.peers[region]
	l.mu.Unlock()
	was := *cmp.Or(known, new(peer)) // only this task replaces it
	now := peer{view: jobs.NewRegionView(report), called: began, digest: digest, err: err}
	if err != nil {
		if now.view, now.failing = was.view, was.failing; was.err == nil {
			now.failing = began
			l.cfg.Log.Warn("region does not answer", "peer", region, "error", err)
		}
		if len(l.State().Unplaced) > 0 {
			time.AfterFunc(fillingTick, l.kick)
		}
	} else if was.err != nil {
		l.cfg.Log.Info("region answers", "peer", region)
	}
	// Of a failure that was there when the term began, the length is not known.
	now.doubted = was.doubted || (err != nil && known == nil && len(jobs.Shared(l.State(), region)) > 0) ||
		(was.err != nil && began.Sub(was.failing) > l.cfg.Election)
	if now.doubted && err == nil {
		_, failure := l.Commit(ctx, fsm.Command{Doubt: &fsm.Doubt{Region: region}})
		now.doubted = failure != nil
	}
	l.mu.Lock()
	l.peers[region] = &now
	l.mu.Unlock()
	// A row that changed during the call must not wait for the next tick.
	if err == nil && (l.hurried() || !sameView(was.view, now.view)) {
		l.kick()
	}
}

func sameView(a, b jobs.RegionView) bool {
	for id, report := range a.Drives {
		if b.Drives[id] != report {
			return false
		}
	}
	return a.Spares == b.Spares && a.VolatileSpares == b.VolatileSpares && len(a.Drives) == len(b.Drives) && (a.Drives == nil) == (b.Drives == nil)
}

func (l *Leader) refreshView(s *fsm.State) jobs.View {
	view := jobs.View{s.Region: jobs.NewRegionView(jobs.Report(s, s.Region, l.observed))}
	l.mu.Lock()
	for name, p := range l.peers {
		region := p.view
		if p.err != nil && time.Since(p.failing) > l.cfg.Election {
			region = jobs.RegionView{Unreachable: time.Since(p.failing)}
		}
		if s.Standing(name) != fsm.Evicted {
			view[name] = region
		}
	}
	l.mu.Unlock()
	l.view.Store(&view)
	return view
}

// Sync answers another leader's exchange.
func (l *Leader) Sync(ctx context.Context, args api.SyncArgs) (api.SyncResult, error) {
	result, err := jobs.Answer(ctx, l, args)
	if s := l.State(); err == nil && args.Jobs.Region != "" {
		result.Report = jobs.Report(s, args.Jobs.Region, l.observed)
	}
	result.Credentials = l.State().CredentialsDigest()
	return result, err
}

// Lend answers another leader's request for a spare drive.
func (l *Leader) Lend(ctx context.Context, args api.BorrowArgs) (fsm.Target, error) {
	return jobs.Lend(ctx, l, args.Reserve)
}

// Canvass answers the heir of an evicted region.
func (l *Leader) Canvass(ctx context.Context, args api.EvictArgs) (api.EvictResult, error) {
	s, err := jobs.Absorb(ctx, l, args.Regions)
	if err != nil {
		return api.EvictResult{}, err
	}
	if s.Recovering() { // the highest row may be one that it has yet to find
		return api.EvictResult{}, fmt.Errorf("region %s has not finished recovering from a restore; see `kkv status`", s.Region)
	}
	return api.EvictResult{Regions: s.Regions, Rows: s.Table.Rows()}, nil
}

func (l *Leader) canvasser(ctx context.Context) jobs.Canvass {
	return func(region string, regions []fsm.Region) (api.EvictResult, error) {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		return api.Ask(ctx, l.cfg.Caller, region, api.PeerEvict, api.EvictArgs{Regions: regions})
	}
}

// inherit finishes evictions that name this region as heir. Each term does so
// once, since it cannot tell how far the last one got.
func (l *Leader) inherit(s *fsm.State) {
	var estates int64
	for _, region := range s.Regions {
		if s.HeirOf(region.Name) == s.Region {
			estates++
		}
	}
	if estates == l.inherited.Load() {
		return
	}
	l.tasks.start("inherit", func(ctx context.Context) {
		if _, err := jobs.Inherit(ctx, l, l.canvasser(ctx)); err != nil {
			l.cfg.Log.Warn("cannot finish an eviction yet", "error", err)
			_, _ = l.NewSignal().Wait(ctx, strangerTick)
			return
		}
		l.inherited.Store(estates)
	})
}
