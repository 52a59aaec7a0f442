// Package drill runs clients against a throwaway cluster while faults strike it, and
// judges whether the store kept its promises.
package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/server"
)

const (
	regions       = 3
	driveCapacity = 1 << 20
	defaultPace   = 4 * time.Second
	// repairTimeout is how long a cluster without faults may take to get well.
	repairTimeout = 2 * time.Minute
)

// policy has drives given up during the longer faults, purges all the time, and
// moves slow enough for faults to meet them.
func policy(pace time.Duration) server.Policy {
	return server.Policy{DeadAfter: max(pace*3/4, time.Second), PurgeAfter: max(3*pace, time.Second), JobRate: 256 << 10}
}

// Options describe a drill.
type Options struct {
	// Binary is the kkv that runs the members and the clients.
	Binary string
	// Dir must be new or empty, and is kept. By default it is a temporary one, which
	// is kept only after a violation.
	Dir string
	// Duration is for how long new faults begin.
	Duration time.Duration
	Seed     uint64
	Standard bool
	// Mode is that of every table. The default is client.Quorum.
	Mode client.Mode
	// Out hears what happens. It may be nil.
	Out io.Writer

	// The rest is for tests.

	// Kinds are the faults to inject: by default all that the network supports.
	Kinds []chaos.Kind
	// MinFaults makes the drill outlast Duration until it has injected so many.
	MinFaults int
	// Pace is about how long a fault lasts.
	Pace time.Duration
	// Network, which the drill closes, is by default proxies on loopback.
	Network chaos.Network
	// Meddle, if set, runs beside the clients, before any fault. Its error is a violation.
	Meddle func(context.Context, *chaos.Rig) error
}

// drill is one run.
type drill struct {
	Options
	rig    *chaos.Rig
	agents []*remote
	log    *journal
	// patience outlasts the workload, for work that must be finished. It ends when
	// the drill is given up.
	patience context.Context
	giveUp   context.CancelFunc

	tables  map[string]replica.TableID
	custody *custody

	lastValue atomic.Uint64
	keys      keyring
	ledger    []*entry
	// ballast and ranges, the most that there have been, belong to the chores.
	ballast []*entry
	ranges  int
}

// weak reports whether the mode acknowledges a write that one copy holds.
func (d *drill) weak() bool { return replica.Mode(d.Mode).Weak() }

func (d *drill) newValue() valueID { return valueID(d.lastValue.Add(1)) }

// dice gives each of the workload's parts its own stream. The schedule has stream 0.
func (d *drill) dice(stream int) *rand.Rand { return rand.New(rand.NewPCG(d.Seed, uint64(stream)+1)) }

// abort reports a violation after which the drill cannot go on.
func (d *drill) abort(err error) {
	if d.patience.Err() == nil {
		d.log.violation("%v", err)
	}
	d.giveUp()
}

// Run runs a drill, which ends early at a violation or with ctx. An error means that
// it could not be set up or cleared away; all else is in the report.
func Run(ctx context.Context, o Options) (*Report, error) {
	o.Pace, o.Out, o.Mode = cmp.Or(o.Pace, defaultPace), cmp.Or(o.Out, io.Discard), cmp.Or(o.Mode, client.Quorum)
	if o.Network == nil {
		o.Network = chaos.NewProxies()
	}
	defer o.Network.Close() //nolint:errcheck // all that used it has ended
	if o.Kinds == nil {
		o.Kinds = slices.DeleteFunc(chaos.Kinds(), func(k chaos.Kind) bool { return !o.Network.Supports(k) })
	}
	temporary := o.Dir == ""
	var err error
	if o.Dir, err = makeDir(o.Dir); err != nil {
		return nil, err
	}
	d := &drill{Options: o, custody: newCustody()}
	running, stop := context.WithCancel(ctx)
	defer stop()
	d.patience, d.giveUp = context.WithCancel(ctx)
	defer d.giveUp()
	d.log = newJournal(o, stop)
	err = d.run(running)

	report := &d.log.report
	report.Verdict, report.Elapsed, report.Dir = Passed, seconds(d.log.now()), o.Dir
	switch {
	case len(report.Violations) > 0:
		report.Verdict = Failed
		return report, nil
	case ctx.Err() != nil:
		report.Verdict = Interrupted
	case err != nil:
		return nil, fmt.Errorf("%w; the logs are in %s", err, o.Dir)
	}
	if temporary {
		report.Dir = ""
		return report, os.RemoveAll(o.Dir)
	}
	return report, nil
}

// ErrDirInUse means that Options.Dir holds something. A drill destroys data.
var ErrDirInUse = errors.New("a drill needs a new or empty directory")

func makeDir(dir string) (string, error) {
	if dir == "" {
		return os.MkdirTemp("", "kkv-drill-")
	}
	if entries, err := os.ReadDir(dir); len(entries) > 0 {
		return "", fmt.Errorf("%s is not empty: %w", dir, ErrDirInUse)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	return filepath.Abs(dir)
}

func (d *drill) run(ctx context.Context) (err error) {
	d.log.sayf("starting a cluster in %s, with seed %d and mode %s", d.Dir, d.Seed, d.Mode)
	d.rig, err = chaos.Start(ctx, dev.Options{
		Dir: d.Dir, Binary: d.Binary, Standard: d.Standard, Policy: policy(d.Pace),
		Regions: regions, Nodes: 3, Ranges: 1, Drives: regions + spares, DriveCapacity: driveCapacity,
	}, d.Network)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.rig.Close()) }()
	closeLogs, err := d.openLogs()
	if err != nil {
		return err
	}
	defer closeLogs()
	// A drill that is given up ends its calls by ending the agents.
	endAgents := sync.OnceFunc(func() {
		d.log.hush()
		for _, agent := range d.agents {
			agent.close()
		}
	})
	defer endAgents()
	for _, region := range d.rig.Regions {
		agent, err := startAgent(d.rig, d.Binary, region, d.abort)
		if err != nil {
			return err
		}
		d.agents = append(d.agents, agent)
	}
	defer context.AfterFunc(d.patience, endAgents)()
	if err := d.prepare(ctx); err != nil {
		return err
	}
	d.exercise(ctx)
	return nil
}

// openLogs puts the story and the clients' errors beside the members' logs.
func (d *drill) openLogs() (closeLogs func(), err error) {
	story, err := os.Create(filepath.Join(d.Dir, "logs", "drill.log"))
	if err != nil {
		return nil, err
	}
	errs, err := os.Create(filepath.Join(d.Dir, "logs", "client-errors.log"))
	if err != nil {
		return nil, errors.Join(err, story.Close())
	}
	fmt.Fprintf(story, "seed %d; times count from %s\n", d.Seed, d.log.began.Format(time.RFC3339Nano))
	d.log.out, d.log.errs = io.MultiWriter(story, d.Out), errs
	return func() { _ = errors.Join(story.Close(), errs.Close()) }, nil
}

func (d *drill) prepare(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, repairTimeout)
	defer cancel()
	d.log.update(func(r *Report) { r.regions = d.rig.Regions })
	if err := d.makeTables(ctx); err != nil {
		return err
	}
	for _, region := range d.rig.Regions {
		if err := chaos.Await(ctx, func() error { return d.survey(ctx, region) }); err != nil {
			return err
		}
	}
	dice := d.dice(0)
	for range hotKeys {
		d.keys.rotate(dice)
	}
	return d.openLedger(ctx, dice)
}

// exercise runs the workload and the faults, and then the final checks.
func (d *drill) exercise(ctx context.Context) {
	d.log.sayf("%d clients in %d regions are at work; injecting faults for %v", clientsPerRegion*regions, regions, d.Duration)
	working, stop := context.WithCancel(ctx)
	defer stop()
	var workers, watcher sync.WaitGroup
	watcher.Go(func() { d.watchJobs(d.patience) })
	for _, region := range d.rig.Regions {
		if d.weak() {
			watcher.Go(func() { d.watchDrives(d.patience, region) })
		}
	}
	workers.Go(func() { d.rotateKeys(working, d.patience, d.dice(1)) })
	workers.Go(func() { d.keepLedger(working, d.dice(2)) })
	workers.Go(func() { d.doChores(working, d.dice(3)) })
	stopMeasuring := d.log.measureStalls(d.rig.Regions)
	for i := range clientsPerRegion * regions {
		workers.Go(func() { d.runClient(working, d.agents[i%regions], d.dice(4+i)) })
	}
	d.injectFaults(ctx)
	stopMeasuring()
	stop()
	stuck := time.AfterFunc(repairTimeout, func() {
		d.abort(fmt.Errorf("the clients' last operations did not succeed within %v of the last fault", repairTimeout))
	})
	workers.Wait()
	if stuck.Stop(); d.patience.Err() == nil {
		if err := d.conclude(); err != nil {
			d.abort(err)
		}
	}
	d.giveUp()
	watcher.Wait()
}
