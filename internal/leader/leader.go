// Package leader is what a server does for one term as its region's leader. It
// gives package jobs real drives, peers and clocks: it watches the region's
// drives, keeps in step with the other regions, and runs the jobs.
//
// What it knows beyond the Raft state is observation, which the next leader
// gathers anew.
package leader

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// tick is how often drives are probed and peers are called. For hurryFor after
	// a change, peers are called every hurriedTick, to see it through.
	tick        = time.Second
	hurriedTick = 40 * time.Millisecond
	hurryFor    = time.Second
	// minPass keeps a burst of changes from running the checkers back to back.
	minPass = 5 * time.Millisecond

	driveTimeout = 10 * time.Second
	callTimeout  = 3 * time.Second
)

// Ledger is the region's Raft group.
type Ledger interface {
	State() *fsm.State
	// Changed returns a channel that closes when the state next changes.
	Changed() <-chan struct{}
	// Commit has its own deadline. It returns the state after the command.
	Commit(ctx context.Context, cmd fsm.Command) (*fsm.State, error)
}

// Config is what a leader works with.
type Config struct {
	Name     string
	Ledger   Ledger
	Caller   *api.Caller
	Access   fleet.Access
	KeyLimit int
	Settings jobs.Settings
	// Election is the longest that a healthy region goes without a leader.
	Election time.Duration
	// Unwatched means that the region was without one for longer, so its drives may
	// have been away unseen.
	Unwatched bool
	// Servers returns the region's servers, and Owner is gossip's hint for a key.
	Servers func() []api.ServerInfo
	Owner   func(key string) (region string, ok bool)
	// Tables reads the catalogue, as jobs.World does.
	Tables func(context.Context) (map[replica.TableID]jobs.Table, error)
	Log    *slog.Logger
}

// Leader is one term's work. Its methods answer calls while it runs.
type Leader struct {
	cfg Config
	*fleet.Fleet
	Ledger
	tasks *tasks

	wake       chan struct{}
	probing    chan struct{} // a token for each probe that is not urgent
	hurryUntil atomic.Int64  // Unix nanoseconds
	view       atomic.Pointer[jobs.View]
	inherited  atomic.Int64 // evicted regions whose rows this term has taken over

	tails     jobs.Tails
	following following

	issuing sync.Mutex // orders changes to credentials

	mu       sync.Mutex
	watches  map[rangetable.DriveID]*watch
	refusals map[string]string // by slot: why no drive could be enrolled there
	peers    map[string]*peer
	runners  map[fsm.JobID]*running
	needs    []jobs.Need
	accesses map[access]fsm.Access
	counted  time.Time
	stormed  time.Time // when most drives were last silent
}

// Start begins a term, which lasts until Stop. The ledger must be initialised.
func Start(ctx context.Context, cfg Config) *Leader {
	l := &Leader{
		cfg: cfg, Ledger: cfg.Ledger, tasks: newTasks(ctx), wake: make(chan struct{}, 1), counted: time.Now(),
		probing: make(chan struct{}, maxProbes), tails: jobs.Tails{Lease: replica.Lease},
		watches: map[rangetable.DriveID]*watch{}, refusals: map[string]string{}, peers: map[string]*peer{},
		runners: map[fsm.JobID]*running{}, accesses: map[access]fsm.Access{},
	}
	l.Fleet = fleet.New(fleet.Config{
		Identity: fleet.AdminIdentity, Key: cfg.Access.Secret.DriveKey(fleet.AdminIdentity), TLS: cfg.Access.TLS, Timeout: driveTimeout,
		Dial:     cfg.Access.Dial,
		Distance: func(string) float64 { return 0 }, // jobs choose their own drives
	})
	for _, d := range l.State().Drives {
		l.watches[d.ID] = &watch{absent: d.Use == fsm.Holding && (cfg.Unwatched || d.Health != fsm.Up)}
	}
	l.view.Store(&jobs.View{})
	l.tasks.start("main", l.run)
	return l
}

// Stop ends the term's work, and waits for it.
func (l *Leader) Stop() {
	l.tasks.cancel()
	l.Close()
	l.tasks.wait()
}

func (l *Leader) run(ctx context.Context) {
	var last *fsm.State
	for ctx.Err() == nil {
		changed, s := l.Changed(), l.State()
		if last == nil || s.Clock != last.Clock || s.LastJob != last.LastJob || len(s.Jobs) != len(last.Jobs) {
			l.hurry()
		}
		last = s
		l.pass(s)
		wait := tick
		if l.hurried() {
			wait = hurriedTick
		}
		time.Sleep(minPass)
		select {
		case <-ctx.Done():
		case <-changed:
		case <-l.wake:
		case <-time.After(wait):
		}
	}
}

// pass starts whatever is due. Nothing in it waits for the network.
func (l *Leader) pass(s *fsm.State) {
	l.tendDrives(s)
	l.callPeers(s)
	view := l.refreshView(s)
	l.tasks.start("check", func(ctx context.Context) { l.check(ctx, s, view) })
	l.tasks.start("tails", func(ctx context.Context) { l.checkTails(ctx, s, view) })
	l.runJobs(s)
	l.follow(s)
	l.commitAccesses(s)
	l.inherit(s)
}

func (l *Leader) kick() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Leader) hurry() { l.hurryUntil.Store(time.Now().Add(hurryFor).UnixNano()) }

func (l *Leader) hurried() bool { return time.Now().UnixNano() < l.hurryUntil.Load() }

func (l *Leader) check(ctx context.Context, s *fsm.State, view jobs.View) {
	proposal := jobs.NewChecker(s, view, l.cfg.Settings, time.Now()).Check()
	l.mu.Lock()
	l.needs = proposal.Needs
	l.mu.Unlock()
	for _, cmd := range proposal.Commands {
		l.propose(ctx, cmd)
	}
}

// propose commits a command that will be proposed again if it is still wanted.
func (l *Leader) propose(ctx context.Context, cmd fsm.Command) {
	if _, err := l.Commit(ctx, cmd); err != nil && ctx.Err() == nil && !errors.Is(err, fsm.ErrStale) {
		l.cfg.Log.Warn("could not commit", "error", err)
	}
}

// running is a job that this term is working on.
type running struct {
	*jobs.Runner
	cancel context.CancelFunc
}

// runJobs keeps one runner for each job in the state.
func (l *Leader) runJobs(s *fsm.State) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, runner := range l.runners {
		if s.Job(id) == nil {
			runner.cancel()
			delete(l.runners, id)
			l.logEnd(s, id)
		}
	}
	for _, job := range s.Jobs {
		if l.runners[job.ID] == nil {
			ctx, cancel := context.WithCancel(l.tasks.ctx)
			runner := &running{jobs.NewRunner(l, l.cfg.Settings, job.ID), cancel}
			l.runners[job.ID] = runner
			l.reweigh(s.OwnedRow(job.Span))
			l.cfg.Log.Info("job running", "job", job.ID, "kind", job.Kind, "step", job.Step, "range", job.Span, "reason", job.Reason)
			l.tasks.group.Go(func() { runner.Run(ctx) })
		}
	}
}

// reweigh has a row's drives in this region probed on the next pass, so that a new
// job's progress is measured against what they hold now. The caller holds l.mu.
func (l *Leader) reweigh(row *rangetable.Row) {
	if row == nil {
		return
	}
	for _, ref := range row.Drives {
		if w := l.watches[ref.ID]; w != nil && w.failures == 0 {
			w.due = time.Time{}
		}
	}
}

func (l *Leader) logEnd(s *fsm.State, id fsm.JobID) {
	for _, job := range s.History {
		if job.ID == id {
			l.cfg.Log.Info("job "+string(job.Step), "job", id, "kind", job.Kind, "copied", job.Progress.Copied, "outcome", job.Outcome)
		}
	}
}
