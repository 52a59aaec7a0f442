package simulation

import (
	"math"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxRanges keeps ordered splits from making a run long.
const maxRanges = 4

// command has a region's leader commit something, if there is one. Like a person,
// the operator does not always learn what came of it.
func (r *region) command(cmd fsm.Command) {
	if l := r.leader; l != nil {
		l.start(func() { l.propose(cmd) })
	}
}

// owned returns the rows that their owners have, but for an evicted region's.
func (w *world) owned() (rows []*rangetable.Row) {
	for _, r := range w.regions {
		if !w.evicted(r) {
			rows = append(rows, r.state.Owned()...)
		}
	}
	return rows
}

func (w *world) evicted(r *region) bool {
	return r == w.victim && slices.ContainsFunc(w.regions, func(o *region) bool { return o.state.Standing(r.name) == fsm.Evicted })
}

// orderAny orders a job on some range, also in a region that has been evicted unawares.
func (w *world) orderAny(kind fsm.Kind) {
	var rows []*rangetable.Row
	for _, r := range w.regions {
		rows = append(rows, r.state.Owned()...)
	}
	if len(rows) == 0 || (kind == fsm.Split && len(rows) >= maxRanges) {
		return
	}
	row, order := pick(w, rows), jobs.Order{Kind: kind, To: pick(w, w.regions).name}
	if kind == fsm.Split {
		order.At = pick(w, w.history.keys).key + oneOf[rangetable.Key](w, "", "", "\x00")
	}
	if kind != fsm.Split || row.Span.Contains(order.At) {
		w.order(row, order)
	}
}

func (w *world) order(row *rangetable.Row, order jobs.Order) {
	l := w.region(row.Owner).leader
	if l == nil {
		return
	}
	s := l.State()
	job, err := jobs.NewChecker(s, l.View(), w.settings, l.Now()).Order(row, order)
	if err != nil {
		return
	}
	l.start(func() {
		if busy := s.JobOn(row.Span); busy != nil && !busy.Kind.Moves() {
			l.propose(fsm.Command{Abort: &fsm.Abort{Job: busy.ID, Why: "made way for an operator's order", Now: l.Now().Unix()}})
		}
		l.propose(fsm.Command{StartJob: job})
	})
}

func (w *world) cancelJob() {
	for _, r := range w.regions {
		if l := r.leader; l != nil && len(r.state.Jobs) > 0 {
			r.command(fsm.Command{Abort: &fsm.Abort{Job: pick(w, r.state.Jobs).ID, Why: fsm.Cancelled, Now: l.Now().Unix()}})
		}
	}
}

func (w *world) drain() {
	d := w.anyDisk()
	w.regions[d.site].command(fsm.Command{Drain: &fsm.Drain{Name: d.slot.Name}})
}

func (w *world) retire() {
	if w.plan.evicts || w.retiring || !w.chance(0.3) {
		return
	}
	r := pick(w, w.regions)
	self, _ := r.state.FindRegion(r.name)
	self.Standing, w.retiring = fsm.Retiring, true
	r.command(fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{self}}})
}

// supply adds a drive wherever a job asks for one and none is on its way.
func (w *world) supply(needs []jobs.Need) {
	for _, need := range needs {
		if r := w.region(need.Region); !need.Soon && r.leader != nil && w.now >= r.supplied+supplyEvery {
			r.supplied = w.now
			r.command(fsm.Command{AddDrive: &r.newDisk(fsm.Slot{}).slot})
		}
	}
}

const supplyEvery = 250 * ms

// evict cuts a region off, and has another evict it. Mostly it goes on running,
// with its clients, and may still reach the other regions' drives or leaders.
func (w *world) evict() {
	// Half of the time it waits for a move or a purge to be at its most delicate.
	patience := w.now + oneOf(w, 0, 300*ms)
	early := func() bool {
		latest := w.issuedRows[len(w.issuedRows)-1]
		return w.now < patience && len(latest.Targets) == 0 && !latest.Sealed
	}
	for early() || slices.ContainsFunc(slices.Concat(w.copySets()...), w.destroyed) {
		if w.sleep(forever, 4*ms); w.calm {
			return
		}
	}
	latest := w.issuedRows[len(w.issuedRows)-1]
	victim := w.region(oneOf(w, latest.Owner, latest.Owner, pick(w, latest.All()).Region))
	heir := pick(w, slices.DeleteFunc(slices.Clone(w.regions), func(r *region) bool { return r == victim }))
	w.victim = victim
	for _, d := range victim.disks {
		d.forfeit = true
	}
	w.isolate(victim, heir)
	for w.sleep(forever, w.between(0, oneOf(w, 10*ms, 200*ms))); !w.calm && !w.evicted(victim); w.sleep(forever, 3*tick) {
		if l := heir.leader; l != nil {
			l.start(func() {
				_, err := jobs.Evict(forever, l, []string{victim.name}, false, l.canvass)
				w.logf("%s evicts %s: %v", l.name, victim.name, err)
			})
		}
	}
}

func (w *world) isolate(victim, heir *region) {
	links, until := oneOf(w, &w.cut, &w.muted), oneOf(w, math.MaxInt64, w.now+w.between(200*ms, 600*ms))
	fromAll := w.chance(0.6)
	for _, r := range w.regions {
		if r == heir || (r != victim && fromAll) {
			links[victim.site][r.site], links[r.site][victim.site] = until, until
		}
	}
	w.note("isolated regions", victim.name)
	if victim.off = w.chance(0.2); victim.off {
		victim.unseat(false)
		for _, d := range victim.disks {
			d.crash()
		}
	}
}

// dropTable fills the doomed table, and drops it the way that a client does.
func (w *world) dropTable() {
	c := w.newClient(0)
	for _, key := range w.history.keys[:min(2, len(w.history.keys))] {
		// Whether or not it is applied, the record must be gone in the end.
		_, _ = c.store(doomedTable).Write(w.timeout(200*ms), key.key, replica.Change{Value: []byte("doomed")})
	}
	w.dropping = true
	w.publish(w.rules())
	w.dropped = true
}

// upsetUntil brings one upset after another.
func (w *world) upsetUntil(end time.Duration) {
	for w.sleep(forever, w.between(0, 2*w.plan.upsetEvery)); w.now < end; w.sleep(forever, min(end-w.now, w.between(0, 2*w.plan.upsetEvery))) {
		if i := w.weighted(w.plan.upsets); i >= 0 {
			upsets[i].do(w)
		}
	}
}
