package simulation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	tick = 40 * ms
	// recheck is how often the checkers run although nothing has changed.
	recheck = 250 * ms
)

// leader is one term, as package leader would run it. It is a jobs.World.
//
// It skips the probes and calls whose answers could not have changed. That takes
// knowledge that no real leader has, but only saves time.
type leader struct {
	*process
	region *region
	term   int
	frozen *fsm.State // set if it has been cut off from its group

	kicked  bool
	watches []*watch
	peers   [maxRegions]peer
	runners []runner

	// seen is the state of the last pass, and stale means that the view is behind.
	seen  *fsm.State
	view  jobs.View
	stale bool

	tails               jobs.Tails
	followed            time.Duration
	retiring, following bool

	checking, enrolling, inheriting bool
	checked, purged, count          time.Duration // when each was last done
	inherited                       int
	accesses                        []fsm.Access
}

type runner struct {
	id  fsm.JobID
	ctx *scope
}

func newLeader(r *region, unwatched bool) *leader {
	l := &leader{process: r.w.newProcess(fmt.Sprintf("%s/term%d", r.name, r.term), r.site), region: r, term: r.term}
	l.tails.Lease = lease
	if l.pace = r.w.plan.leaderPace; r.w.plan.briskJobs {
		l.loss, l.slow = 0, 0
	}
	for _, d := range r.state.Drives {
		l.watch(d).absent = unwatched && d.Use == fsm.Holding
	}
	var beat func()
	beat = func() {
		if !l.dead {
			l.pass()
			l.w.after(tick, beat)
		}
	}
	l.w.after(0, beat)
	return l
}

func (l *leader) State() *fsm.State {
	if l.frozen != nil {
		return l.frozen
	}
	return l.region.state
}

func (l *leader) View() jobs.View {
	if l.stale || l.view == nil {
		l.view, l.stale = l.buildView(), false
	}
	return l.view
}

func (l *leader) Admin(ref *rangetable.Drive) jobs.Admin { return l.link(l.w.byWWN[ref.WWN]) }

// Label stores nothing, since no simulated region loses its state.
func (l *leader) Label(context.Context, *rangetable.Drive, rangetable.Epoch, fsm.Label) error {
	return nil
}

func (l *leader) Tables(ctx context.Context) (map[replica.TableID]jobs.Table, error) {
	l.w.sleep(ctx, l.transit(l.site))
	tables := map[replica.TableID]jobs.Table{firstTable: {Loose: l.w.rules().Mode.Weak()}, secondTable: {}}
	if !l.w.dropped {
		tables[doomedTable] = jobs.Table{Dropping: l.w.dropping}
	}
	return tables, ctx.Err()
}

func (l *leader) Together(work []func()) {
	left, finished := len(work), &signal{s: l.w.scheduler}
	for _, one := range work {
		l.start(func() {
			one()
			left--
			finished.Notify()
		})
	}
	for left > 0 {
		_, _ = finished.Wait(forever, 0) // that context has no error
	}
}

func (l *leader) start(task func()) { l.w.spawn(l.process, task) }

// propose commits a command that is proposed again if it is still wanted.
func (l *leader) propose(cmd fsm.Command) { _, _ = l.Commit(forever, cmd) }

func (l *leader) kick() {
	if !l.kicked {
		l.kicked = true
		l.w.at(l.w.now+ms, l)
	}
}

// changed notes that something was observed.
func (l *leader) changed() {
	l.stale, l.checked = true, -recheck
	l.kick()
}

func (l *leader) happen() {
	if l.kicked = false; !l.dead {
		l.pass()
	}
}

// pass starts whatever is due.
func (l *leader) pass() {
	s := l.State()
	if s != l.seen {
		l.seen, l.stale, l.checked = s, true, -recheck
		l.digestRows(s)
		l.runJobs(s)
	}
	l.tendDrives(s)
	l.callPeers(s)
	l.check(s)
	l.checkTails(s)
	l.follow(s)
	l.commitAccesses()
	l.inherit(s)
}

func (l *leader) check(s *fsm.State) {
	w := l.w
	if l.checking || w.now < l.checked+recheck {
		return
	}
	l.checked = w.now
	owns := slices.ContainsFunc(s.Table.Rows(), func(row *rangetable.Row) bool { return row.Owner == s.Region })
	if !owns && len(s.Unplaced) == 0 && s.Standing(s.Region) != fsm.Retiring {
		return
	}
	proposal := jobs.NewChecker(s, l.View(), w.settings, l.Now()).Check()
	w.supply(proposal.Needs)
	commands := slices.DeleteFunc(proposal.Commands, l.putsOff)
	if l.checking = len(commands) > 0; l.checking {
		l.start(func() {
			for _, cmd := range commands {
				l.propose(cmd)
			}
			l.checking = false
		})
	}
}

// putsOff spaces purges out. The checker does so only to the second, and would
// run them back to back at the ages that a short history needs.
func (l *leader) putsOff(cmd fsm.Command) bool {
	if cmd.StartJob == nil || cmd.StartJob.Kind != fsm.Purge {
		return false
	}
	w := l.w
	if w.calm || w.plan.purgeEvery == 0 {
		return true
	}
	if w.now < l.purged+w.plan.purgeEvery {
		l.checked = -recheck
		return true
	}
	l.purged = w.now
	return false
}

func (l *leader) runJobs(s *fsm.State) {
	l.runners = slices.DeleteFunc(l.runners, func(r runner) bool {
		ended := s.Job(r.id) == nil
		if ended {
			r.ctx.end(context.Canceled)
		}
		return ended
	})
	for _, job := range s.Jobs {
		if !slices.ContainsFunc(l.runners, func(r runner) bool { return r.id == job.ID }) {
			r := runner{job.ID, newScope()}
			l.runners = append(l.runners, r)
			l.start(func() { jobs.NewRunner(l, l.w.settings, r.id).Run(r.ctx) })
		}
	}
}

func (l *leader) commitAccesses() {
	if len(l.accesses) == 0 || l.w.now < l.count+l.w.plan.countEvery {
		return
	}
	count := &fsm.Count{Keep: fsm.KeepAll / 2, Accesses: l.accesses}
	l.accesses, l.count = nil, l.w.now
	l.start(func() { l.propose(fsm.Command{Count: count}) })
}

func (l *leader) inherit(s *fsm.State) {
	if l.w.victim == nil || l.inheriting {
		return
	}
	estates := 0
	for _, region := range s.Regions {
		if s.HeirOf(region.Name) == s.Region {
			estates++
		}
	}
	if l.inheriting = estates != l.inherited; l.inheriting {
		l.start(func() {
			if _, err := jobs.Inherit(forever, l, l.canvass); err == nil {
				l.inherited = estates
			} else {
				l.w.logf("%s cannot inherit: %v", l.name, err)
				l.w.sleep(forever, 2*tick)
			}
			l.inheriting = false
		})
	}
}
