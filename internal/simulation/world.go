package simulation

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxEvents ends a run in which something spins.
const maxEvents = 2_000_000

// The ways in which a run fails.
var (
	// ErrUnsafe means that clients saw what no single copy of the data could have shown.
	ErrUnsafe = errors.New("safety violated")
	// ErrUnsettled means that the cluster did not repair itself once the faults had stopped.
	ErrUnsettled = errors.New("the cluster did not settle")
)

// Simulator runs one seed after another. The zero Simulator is ready; it is not safe
// for concurrent use.
type Simulator struct {
	// Counts says how often each thing has happened, in all runs so far.
	Counts map[string]int
	// Trace, if set, gets a line for each operation, fault, commit and change to a drive.
	Trace io.Writer
	// Only, if set, passes over the seeds that have no table in this mode.
	Only replica.Mode

	scheduler scheduler
}

// Run simulates one seed.
func (s *Simulator) Run(seed uint64) error {
	if s.Counts == nil {
		s.Counts = map[string]int{}
	}
	w := &world{
		scheduler: &s.scheduler, rng: rand.New(rand.NewPCG(seed, 0)), counts: s.Counts, trace: s.Trace,
		byWWN: map[string]*disk{}, wiped: map[rangetable.DriveID]bool{}, held: map[string]bool{},
		catalogue: catalogue{{Mode: replica.Quorum}}, history: history{eras: []era{always}},
	}
	if w.makePlan(); s.Only != "" && !slices.Contains(w.plan.modes, s.Only) {
		return nil
	}
	w.run()
	s.Counts["events"] += int(w.issued)
	s.scheduler.reset()
	// A history is worth checking however the run ended.
	anyForfeit := slices.ContainsFunc(w.regions, func(r *region) bool {
		return slices.ContainsFunc(r.disks, func(d *disk) bool { return d.forfeit })
	})
	for _, key := range w.history.keys {
		eras := []era{always}
		if key.table == firstTable {
			eras = w.history.eras
		}
		for _, e := range eras {
			if err := key.check(e, anyForfeit); err != nil {
				return errors.Join(err, w.failure)
			}
		}
	}
	return w.failure
}

// Close ends the simulator's coroutines.
func (s *Simulator) Close() {
	for _, c := range s.scheduler.all {
		c.stop()
	}
	s.scheduler = scheduler{}
}

// world is one run.
type world struct {
	*scheduler
	rng      *rand.Rand
	plan     plan
	settings jobs.Settings

	regions []*region
	byWWN   map[string]*disk
	clients []*client
	// By site: the one-way delay, until when nothing passes, and until when leaders' calls do not.
	latency, cut, muted [maxRegions][maxRegions]time.Duration
	// quietAt is when the last straggler lands.
	quietAt time.Duration

	// calm means that the faults have stopped.
	calm                        bool
	wiped                       map[rangetable.DriveID]bool
	victim                      *region // of the eviction, once it is chosen
	retiring, dropping, dropped bool

	catalogue  catalogue
	publishing int // generations that are not fenced everywhere yet

	history    history
	issuedRows []*rangetable.Row
	held       map[string]bool // the drives that have had a copy, by name
	counts     map[string]int
	trace      io.Writer
	over       bool
	failure    error
}

func (w *world) run() {
	defer func() {
		if cause := recover(); cause != nil {
			w.fail(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
		}
	}()
	w.logf("%+v %+v", w.plan, w.settings)
	w.makeKeys()
	if err := w.found(); err != nil {
		w.fail(fmt.Errorf("founding the cluster: %w", err))
	}
	operator := &process{w: w}
	w.spawn(operator, func() { w.fail(w.direct(operator)) })
	for !w.over && w.step() {
		if w.issued > maxEvents {
			w.fail(fmt.Errorf("%w: it is still busy after %d events", ErrUnsettled, maxEvents))
		}
	}
}

// fail ends the run, with the first error that it is given.
func (w *world) fail(err error) { w.over, w.failure = true, cmp.Or(w.failure, err) }

// direct is the course of a run.
func (w *world) direct(operator *process) error {
	if err := w.await(w.placed); err != nil {
		return err
	}
	if len(w.plan.modes) > 0 {
		if w.plan.modes[0].Weak() {
			w.history.eras = nil
		}
		// The table is made in this mode, and used before its ranges have heard of it.
		w.catalogue[0] = replica.Rules{Mode: w.plan.modes[0], Since: 1}
		w.spawn(operator, func() {
			if w.publish(w.catalogue[0]); len(w.plan.modes) > 1 {
				w.switchModes()
			}
		})
	}
	for range w.plan.clients {
		w.startClient()
	}
	if w.plan.evicts {
		w.after(w.between(0, w.plan.duration/2), func() { w.spawn(operator, w.evict) })
	}
	if w.plan.drops {
		w.spawn(operator, w.dropTable)
	}
	w.upsetUntil(w.now + w.plan.duration)
	w.stopFaults()
	return w.audit()
}

// routingKeys lie on and around the bounds of the first ranges.
var routingKeys = []rangetable.Key{"\x10", "\x10\x00", "\x55\x55\x55\x55", "\x7f\xff", "\x80", "\xc0", "\xff\xff"}

func (w *world) makeKeys() {
	chosen, twoTables := w.rng.Perm(len(routingKeys))[:w.plan.keys], w.chance(0.3)
	slices.Sort(chosen)
	for _, i := range chosen {
		key := &register{table: firstTable, key: routingKeys[i], values: map[string]string{}, landed: map[string]bool{}}
		if twoTables {
			key.table = oneOf[replica.TableID](w, firstTable, secondTable)
		}
		w.history.keys = append(w.history.keys, key)
	}
}

func (w *world) found() error {
	var listed []fsm.Region
	for site := range w.plan.regions {
		r := &region{w: w, name: string(rune('a' + site)), site: site}
		w.regions = append(w.regions, r)
		listed = append(listed, fsm.Region{Name: r.name, ID: uint16(site + 1), Latitude: 120*w.rng.Float64() - 60, Longitude: 360*w.rng.Float64() - 180})
		w.latency[site][site] = ms / 5
		for other := range site {
			w.latency[site][other] = w.between(ms/2, 3*ms)
			w.latency[other][site] = w.latency[site][other]
		}
	}
	var spans [maxRegions][]rangetable.Span
	for i := range w.plan.ranges {
		owner := w.rng.IntN(w.plan.regions)
		spans[owner] = append(spans[owner], rangetable.Share(i, w.plan.ranges))
	}
	for _, r := range w.regions {
		if err := r.found(listed, spans[r.site], w.plan.ranges+w.plan.spares); err != nil {
			return err
		}
		r.elect(false)
	}
	return nil
}

func (w *world) region(name string) *region { return w.regions[name[0]-'a'] }

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

// faulty is a chance that ends with the faults.
func (w *world) faulty(p float64) bool { return p > 0 && !w.calm && w.chance(p) }

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.rng.Int64N(int64(most-least)+1))
}

func pick[T any](w *world, from []T) T { return from[w.rng.IntN(len(from))] }

// weighted returns an index, or -1 if all weights are 0.
func (w *world) weighted(weights []int) int {
	chosen, sum := -1, 0
	for i, weight := range weights {
		if sum += weight; weight > 0 && w.rng.IntN(sum) < weight {
			chosen = i
		}
	}
	return chosen
}
