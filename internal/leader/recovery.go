package leader

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/snapshot"
)

const (
	// A round reads every other region's whole state, so while rounds find nothing
	// the pause between them doubles up to this.
	slowestRound = 15 * time.Second
	// testimonyTimeout is for one region's state, which can be some megabytes.
	testimonyTimeout = 20 * time.Second
	// maxSightings is how many drives are read at once, and maxLeadDepth how many
	// times one drive's label may lead on to others in a round.
	maxSightings, maxLeadDepth = 128, 16
)

// Recover works until a restored region has accounted for every span and drive, or
// ctx ends. listed are the addresses that the cluster file gives for its drives.
func (l *Leader) Recover(ctx context.Context, listed []string) {
	var due time.Time
	var pause time.Duration
	var last string
	for ctx.Err() == nil {
		changed, s := l.Changed(), l.State()
		if s.Recovery == nil {
			return
		}
		prospects, worthwhile := prospects(s, l.View())
		if prospects != last {
			last, due, pause = prospects, time.Time{}, fillingTick
		}
		if worthwhile && time.Now().After(due) {
			if err := l.recoveryRound(ctx, listed); err != nil && ctx.Err() == nil {
				l.cfg.Log.Warn("a round of the recovery failed", "error", err)
			}
			due, pause = time.Now().Add(pause), min(2*pause, slowestRound)
			continue
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(min(pause, tick)):
		}
	}
}

// prospects sums up what a round's result depends on, so that a change starts one.
func prospects(s *fsm.State, view jobs.View) (summary string, worthwhile bool) {
	answering, reachable := 0, 0
	for _, d := range s.Drives {
		if d.Use == fsm.Held && d.Health == fsm.Up {
			answering++
		}
	}
	for name := range view {
		if view.Reachable(name) {
			reachable++
		}
	}
	return fmt.Sprint(answering, reachable, len(s.Slots), len(s.Jobs), jobs.Witnesses(s), s.Recovery.UndoMoves), s.Recovering() || answering > 0 || !hasHeld(s)
}

func hasHeld(s *fsm.State) bool {
	return slices.ContainsFunc(s.Drives, func(d *fsm.Drive) bool { return d.Use == fsm.Held })
}

func (l *Leader) recoveryRound(ctx context.Context, listed []string) error {
	e := jobs.Evidence{Peers: l.hearPeers(ctx), Drives: map[string]fsm.Sighting{}}
	for _, peer := range e.Peers {
		if _, err := jobs.Absorb(ctx, l, peer.Regions); err != nil {
			return err
		}
		if err := l.mergeCredentials(ctx, peer.Credentials); err != nil {
			return err
		}
	}
	s := l.State()
	if s.Recovery == nil {
		return nil // it has learnt that it was evicted
	}
	if !s.Recovering() {
		listed = nil
	}
	l.readDrives(ctx, s, e, listed)
	found := e.Reckon(s)
	if !found.News(l.State()) {
		return nil
	}
	s, err := l.Commit(ctx, fsm.Command{Settle: &found})
	if err == nil && s.Recovering() {
		l.cfg.Log.Warn("the recovery holds some spans back", "spans", len(found.Unsettled), "why", found.Unsettled[0].Why)
	} else if err == nil {
		l.cfg.Log.Info("the recovery has accounted for every range", "drives_held", hasHeld(s))
	}
	return err
}

func (l *Leader) hearPeers(ctx context.Context) map[string]*fsm.State {
	ctx, cancel := context.WithTimeout(ctx, testimonyTimeout)
	defer cancel()
	peers := map[string]*fsm.State{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	s := l.State()
	if s.Recovery == nil {
		return nil
	}
	for _, region := range jobs.Witnesses(s) {
		asking.Go(func() {
			// A frozen region should not cost each round the time that a download may take.
			if !l.answering(ctx, region) {
				return
			}
			file, err := snapshot.Fetch(ctx, l.cfg.Caller, region)
			if err != nil {
				l.cfg.Log.Warn("the recovery cannot read a region's state", "peer", region, "error", err)
				return
			}
			mu.Lock()
			defer mu.Unlock()
			peers[region] = file.State
		})
	}
	asking.Wait()
	return peers
}

// readDrives follows the evidence's leads until they give no new ones.
func (l *Leader) readDrives(ctx context.Context, s *fsm.State, e jobs.Evidence, listed []string) {
	tried := map[string]bool{}
	var mu sync.Mutex
	for range maxLeadDepth {
		before := len(tried)
		var reading errgroup.Group
		reading.SetLimit(maxSightings)
		for _, addr := range append(e.Leads(s), listed...) {
			if tried[addr] {
				continue
			}
			tried[addr] = true
			reading.Go(func() error {
				if v, err := l.sight(ctx, addr); err == nil {
					mu.Lock()
					defer mu.Unlock()
					e.Drives[v.WWN] = v
				}
				return nil // status names the drives that do not answer
			})
		}
		if _ = reading.Wait(); len(tried) == before {
			return
		}
	}
}

// Resume lets a recovery go on on an operator's word.
func (l *Leader) Resume(ctx context.Context, args api.ServerResumeArgs) (api.Plan, error) {
	var plan api.Plan
	if args.UndoMoves {
		plan.Steps = append(plan.Steps, "put ranges that were last seen moving back on their old drives, which is stale if they are on drives that are out of sight")
	} else if len(args.Without) == 0 {
		return plan, fmt.Errorf("%w: no region is named", fsm.ErrInvalid)
	}
	for _, name := range args.Without {
		if name != l.State().Region && l.answering(ctx, name) {
			return plan, fmt.Errorf("%w: region %s still answers; give it a leader, or stop its servers first", fsm.ErrStale, name)
		}
		plan.Steps = append(plan.Steps, fmt.Sprintf("recover without region %s, which must stay down and be evicted next", name))
	}
	_, err := l.carryOut(ctx, args.DryRun, fsm.Command{Forgo: &fsm.Forgo{Regions: args.Without, UndoMoves: args.UndoMoves}})
	return plan, err
}
