package simulation

import (
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// upset is a fault or an operator's order. It does nothing if it cannot be done now.
type upset struct {
	name   string
	weight int
	do     func(*world)
}

var upsets = []upset{
	{"leader crashes", 2, func(w *world) { pick(w, w.regions).unseat(false) }},
	{"lost elections", 2, func(w *world) { pick(w, w.regions).unseat(true) }},
	{"drive crashes", 3, (*world).crashDrive},
	{"destroyed drives", 3, (*world).destroyDrive},
	{"full drives", 1, (*world).fillDrive},
	{"partitions", 3, (*world).partition},
	{"cut-off tails", 0, (*world).cutOffTail},
	{"clock jumps", 2, (*world).jumpClock},
	{"client crashes", 1, (*world).crashClient},
	{"splits", 2, func(w *world) { w.orderAny(fsm.Split) }},
	{"handovers", 2, func(w *world) { w.orderAny(fsm.Handover) }},
	{"scrubs", 1, func(w *world) { w.orderAny(fsm.Scrub) }},
	{"drains", 2, (*world).drain},
	{"cancellations", 3, (*world).cancelJob},
	{"retirements", 1, (*world).retire},
}

// anyDisk prefers the drives that hold a copy or are about to.
func (w *world) anyDisk() *disk {
	r := pick(w, w.regions)
	used := slices.DeleteFunc(slices.Clone(r.state.Drives), func(d *fsm.Drive) bool { return d.Use != fsm.Holding && d.Use != fsm.Reserved })
	if len(used) > 0 && w.chance(0.9) {
		return w.byWWN[pick(w, used).WWN]
	}
	return pick(w, r.disks)
}

func (w *world) crashDrive() {
	d := w.anyDisk()
	d.crash()
	w.after(w.between(ms, oneOf(w, 30*ms, 500*ms)), func() { d.down = false })
	w.note("crashed drives", d.wwn)
}

func (w *world) fillDrive() {
	d := w.anyDisk()
	d.full = true
	w.after(w.between(ms, 400*ms), func() { d.full = false })
	w.note("filled drives", d.wwn)
}

// copySets returns every set of drives that some region counts on, or plans to.
func (w *world) copySets() (sets [][]rangetable.Drive) {
	for _, r := range w.regions {
		for _, row := range r.state.Table.Rows() {
			sets = append(sets, row.Drives, row.Targets)
		}
		for _, job := range r.state.Jobs {
			var planned []rangetable.Drive
			for _, t := range job.Plan {
				planned = append(planned, t.Drive)
			}
			sets = append(sets, planned)
		}
	}
	return sets
}

func (w *world) destroyed(ref rangetable.Drive) bool {
	return ref.Lost || w.wiped[ref.ID] || (ref.ID != 0 && w.byWWN[ref.WWN].broken)
}

// expendable is the fault model: no set of copies loses more than one of three.
func (w *world) expendable(d *disk) bool {
	if w.victim != nil && slices.ContainsFunc(w.regions, func(r *region) bool { return r != w.victim && r.state.Standing(w.victim.name) != fsm.Evicted }) {
		return false // the region that is about to be lost may yet be given a copy
	}
	lost := func(ref rangetable.Drive) bool {
		return w.destroyed(ref) || (w.victim != nil && ref.Region == w.victim.name)
	}
	return !d.broken && !slices.ContainsFunc(w.copySets(), func(set []rangetable.Drive) bool {
		return slices.ContainsFunc(set, func(ref rangetable.Drive) bool { return ref.WWN == d.wwn }) && (len(set) < 3 || slices.ContainsFunc(set, lost))
	})
}

// destroyDrive erases a drive, breaks it, or swaps it for a new one.
func (w *world) destroyDrive() {
	d := w.anyDisk()
	if !w.expendable(d) {
		return
	}
	r := w.regions[d.site]
	for _, enrolled := range r.state.Drives {
		w.wiped[enrolled.ID] = w.wiped[enrolled.ID] || enrolled.WWN == d.wwn
	}
	switch d.erase(); w.rng.IntN(3) {
	case 0:
		w.note("erased drives", d.wwn)
	case 1:
		d.broken = true
		w.note("broken drives", d.wwn)
	default:
		d.broken, d.replaced = true, true
		r.newDisk(d.slot)
		w.note("replaced drives", d.wwn)
	}
}

func (w *world) parted(a, b int) bool {
	return max(w.cut[a][b], w.cut[b][a], w.muted[a][b], w.muted[b][a]) > w.now
}

// partition cuts a region off from one other or from all, one way or both, for all
// traffic or only for that between leaders.
func (w *world) partition() {
	from, only := pick(w, w.regions), pick(w, w.regions)
	links, until, both := oneOf(w, &w.cut, &w.muted), w.now+w.between(10*ms, 500*ms), w.chance(0.7)
	for _, to := range w.regions {
		if to != from && (only == from || only == to) {
			if links[from.site][to.site] = max(links[from.site][to.site], until); both {
				links[to.site][from.site] = max(links[to.site][from.site], until)
			}
		}
	}
	w.note("partitions", from.name+" from "+only.name)
}

// jumpClock moves a client's clock by up to an hour. A leader's moves less, because
// its jobs also time their work by it, which real ones do by the monotonic clock.
func (w *world) jumpClock() {
	p, most := pick(w, w.clients).process, oneOf(w, 100*ms, 3000*ms, 3_600_000*ms)
	if l := pick(w, w.regions).leader; l != nil && w.chance(0.4) {
		p, most = l.process, 3000*ms
	}
	p.skew += w.between(-most, most)
	w.note("clock jumps", p.name)
}

func (w *world) crashClient() {
	if c := pick(w, w.clients); c.busy {
		c.dead, c.busy = true, false
		w.startClient()
		w.note("crashed clients", c.name)
	}
}

// ambush may end the leader's term in the step that a job has just begun.
func (w *world) ambush(r *region) {
	if l := r.leader; l != nil && w.faulty(w.plan.stepCrashes) {
		w.after(oneOf(w, 0, w.between(0, 10*ms), w.between(0, 50*ms)), func() {
			if r.leader == l && !w.calm {
				r.unseat(w.chance(0.4))
			}
		})
	}
}
