package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

type leaderResult struct {
	Drives int `json:"drives"`
	// Survey is how long a new leader takes to hear from every drive.
	Survey float64 `json:"survey_s"`
	Probes float64 `json:"probes_per_s"`
	CPU    float64 `json:"cpu_ms_per_s"`
	// Memory is live heap and stacks. Commits and Log are what Raft would have to store.
	Memory  uint64 `json:"memory_bytes"`
	Commits int    `json:"commits"`
	Log     int    `json:"log_bytes"`
}

// measureLeader runs a real leader in this process, against fake drives and peers in another.
func measureLeader(ctx context.Context, s *settings) error {
	var results []leaderResult
	for _, drives := range []int{s.scale(819, 9), s.scale(8192, 90)} {
		start := func(ctx context.Context, _ *settings, dir string) (*stage, error) {
			return startStage(ctx, dir, drives)
		}
		if err := withCluster(ctx, s, start, func(st *stage) error {
			r, err := st.measure(ctx, s)
			if err == nil {
				results = append(results, r)
				fmt.Fprintf(s.progress, "%d drives: %.0f ms of CPU a second\n", drives, r.CPU)
			}
			return err
		}); err != nil {
			return err
		}
	}
	fmt.Fprintf(s.report, "A real leader over %v, with a socket to each fake drive, no TLS, and its Raft state in memory. Each drive holds\n"+
		"a different range. It owns a third, and %d regions report on each of those every 2 s.\n\n", idleWindow(s), worldRegions)
	table := show.NewTable(s.report, "DRIVES", "ALL HEARD", "CHECKS/S", "CPU MS/S", "LIVE MEMORY", "COMMITS", "THEIR SIZE")
	for _, r := range results {
		table.Row(strconv.Itoa(r.Drives), fmt.Sprintf("%.1f s", r.Survey), fmt.Sprintf("%.0f", r.Probes), fmt.Sprintf("%.0f", r.CPU),
			show.Bytes(r.Memory), strconv.Itoa(r.Commits), show.Bytes(uint64(r.Log)))
	}
	table.Flush()
	return writeJSON(s, "leader", results)
}

// stage is a world whose fakes are running.
type stage struct {
	children
	world
	dir  string
	pool *rpc.Pool
}

func startStage(ctx context.Context, dir string, drives int) (*stage, error) {
	st := &stage{dir: dir, pool: rpc.NewPool()}
	self, err := os.Executable()
	if err == nil {
		err = st.spawn(dir, fakesCommand, fakesCommand, self, fakesCommand, dir, strconv.Itoa(drives))
	}
	if err == nil {
		err = await(ctx, "the fake drives", func(context.Context) error {
			text, err := os.ReadFile(filepath.Join(dir, worldFile))
			if err != nil {
				return err
			}
			return json.Unmarshal(text, &st.world)
		})
	}
	if err != nil {
		return nil, errors.Join(err, st.Close())
	}
	return st, nil
}

func (st *stage) Close() error {
	st.pool.Close()
	st.kill()
	return nil
}

func (st *stage) probes(ctx context.Context) (probeCount, error) {
	return rpc.Call[probeCount](ctx, st.pool, st.Peers, probesMethod, api.Empty{})
}

func (st *stage) surveyed(ctx context.Context, l *leader.Leader) error {
	count, err := st.probes(ctx)
	if err == nil && count.Drives < int64(len(st.Drives)) {
		return fmt.Errorf("it has checked %d of %d drives", count.Drives, len(st.Drives))
	}
	return errors.Join(err, atRest(l))
}

func (st *stage) measure(ctx context.Context, s *settings) (r leaderResult, err error) {
	r.Drives = len(st.Drives)
	log, err := os.Create(filepath.Join(st.dir, "leader.log"))
	if err != nil {
		return r, err
	}
	defer func() { _ = log.Close() }() // read only after a failure
	ctx, fail := context.WithCancelCause(ctx)
	defer func() {
		err = cmp.Or(context.Cause(ctx), err)
		fail(nil)
	}()
	bare := liveMemory()
	book := &ledger{changed: make(chan struct{}), fail: fail}
	if book.state, err = st.state(0); err != nil {
		return r, err
	}
	caller, began := api.NewCaller(worldID), time.Now()
	defer caller.Close()
	caller.Learn(book.state.Regions...)
	l := leader.Start(ctx, leaderConfig(s, book, caller, log))
	defer l.Stop()
	if err := await(ctx, "the leader", func(ctx context.Context) error { return st.surveyed(ctx, l) }); err != nil {
		return r, err
	}
	r.Survey = time.Since(began).Seconds()
	err = st.watch(ctx, s, l, &r)
	r.Memory = max(liveMemory(), bare) - bare
	r.Commits, r.Log = book.written()
	return r, errors.Join(err, atRest(l))
}

// watch measures the work of a leader at rest.
func (st *stage) watch(ctx context.Context, s *settings, l *leader.Leader, r *leaderResult) (err error) {
	if s.profile {
		stop, failed := startProfiles(ctx, s, fmt.Sprint("leader-", r.Drives), nil)
		if failed != nil {
			return failed
		}
		defer func() { err = errors.Join(err, stop()) }()
	}
	before, failed := st.probes(ctx)
	began := time.Now()
	used, err := spent(nil, func() error { return visit(ctx, l, idleWindow(s)) })
	seconds := time.Since(began).Seconds()
	after, failedAfter := st.probes(ctx)
	r.Probes, r.CPU = float64(after.Checks-before.Checks)/seconds, milliseconds(used[clientKind])/seconds
	return errors.Join(failed, err, failedAfter)
}

// leaderConfig has a server's defaults if the window is the default minute. Counters are
// committed once in it.
func leaderConfig(s *settings, book *ledger, caller *api.Caller, log io.Writer) leader.Config {
	return leader.Config{
		Name: regionName(0) + "-s1", Ledger: book, Caller: caller, Access: fleet.Access{Secret: worldSecret}, KeyLimit: 4000, Election: 10 * time.Second,
		Settings: jobs.Settings{
			SplitAt: 0.8, Placement: placement.Optimal, HalfLife: 10 * idleWindow(s),
			DeadAfter: 10 * time.Minute, ScrubEvery: 7 * 24 * time.Hour, PurgeAfter: time.Hour,
		},
		Servers: func() []api.ServerInfo { return nil },
		Owner:   func(string) (string, bool) { return "", false },
		Tables: func(context.Context) (map[replica.TableID]jobs.Table, error) {
			return nil, errors.New("there is no catalogue")
		},
		Log: slog.New(slog.NewTextHandler(log, nil)),
	}
}

// atRest passes if the leader has seen every copy of its ranges, and runs no job.
func atRest(l *leader.Leader) error {
	s, view := l.State(), l.View()
	for _, row := range s.Owned() {
		for _, ref := range row.Drives {
			if view[ref.Region].Drives[ref.ID].Epoch != row.Epoch {
				return fmt.Errorf("the leader has no report of %s", ref.Name)
			}
		}
	}
	if s.LastJob > 0 {
		return errors.New("the leader has started a job")
	}
	return nil
}

// visit makes the calls that a leader gets: each second one from every region that
// shares its rows, and every other second each region's counts of accesses.
func visit(ctx context.Context, l *leader.Leader, window time.Duration) error {
	s, began := l.State(), time.Now()
	var report api.ReportArgs
	for _, row := range s.Owned() {
		report.Accesses = append(report.Accesses, fsm.Access{Key: row.Span.Start, Demand: fsm.Demand{Nearest: 100, Strong: 100, Writes: 100}})
	}
	for second := 1; time.Since(began) < window; second++ {
		for i, region := range s.Regions {
			var err error
			if 0 < i && i < worldHolders {
				err = overWire(ctx, l.Sync, api.SyncArgs{Regions: s.Regions, Jobs: fsm.Release{Region: region.Name}})
			}
			if (i+second)%2 == 0 && err == nil {
				for j := range report.Accesses {
					report.Accesses[j].Region = region.Name
				}
				_, err = l.Count(ctx, report)
			}
			if err != nil {
				return err
			}
		}
		if err := pause(ctx, time.Until(began.Add(time.Duration(second)*time.Second))); err != nil {
			return err
		}
	}
	return nil
}

// overWire makes a call, and encodes its result as a server would.
func overWire[A, R any](ctx context.Context, handler func(context.Context, A) (R, error), args A) error {
	result, err := handler(ctx, args)
	if err == nil {
		_, err = rpc.Marshal(&result)
	}
	return err
}

func liveMemory() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc + stats.StackInuse
}
