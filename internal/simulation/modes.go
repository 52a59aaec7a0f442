package simulation

import (
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// lease is long enough for a cut-off tail to be read while it is being retired.
	lease       = 200 * ms
	followEvery = 250 * ms
)

// catalogue has the tables' rules in each generation. Only firstTable is ever altered,
// so the others share its ranges as quorum tables.
type catalogue []replica.Rules

func (c catalogue) latest() uint64 { return uint64(len(c) - 1) }

func (w *world) rules() replica.Rules { return w.catalogue[w.catalogue.latest()] }

// publish adds a generation, and waits as a client does until every range is fenced at it.
func (w *world) publish(rules replica.Rules) {
	w.catalogue = append(w.catalogue, rules)
	args := api.CatalogueArgs{Generation: w.catalogue.latest(), Settled: rules.Next != ""}
	w.logf("generation %d is %+v", args.Generation, rules)
	w.publishing++
	for open := []rangetable.Span{{}}; len(open) > 0; w.sleep(forever, tick/2) {
		for _, r := range w.regions {
			l := r.leader
			if r.deposed != nil && !r.deposed.dead && w.chance(0.3) {
				l = r.deposed
			}
			if l == nil || w.evicted(r) {
				continue
			}
			if due, err := jobs.CatalogueDue(l.State(), l.View(), args.Generation); due && err == nil {
				raise := fsm.RaiseCatalogue{Generation: w.catalogue.latest(), Needs: w.rules().Needs(), NoDrops: w.dropping == w.dropped}
				r.command(fsm.Command{RaiseCatalogue: &raise})
			}
			open = rangetable.Subtract(open, jobs.Fenced(l.State(), l.View(), args).Fenced)
		}
	}
	w.publishing--
}

// switchModes alters the table again and again, until the faults stop.
func (w *world) switchModes() {
	for w.sleep(forever, w.between(0, w.plan.duration/2)); !w.calm; w.sleep(forever, w.between(0, w.plan.duration/2)) {
		rules := w.rules()
		from, to := rules.Mode, pick(w, slices.DeleteFunc(slices.Clone(w.plan.modes), func(m replica.Mode) bool { return m == rules.Mode }))
		if rules.Next = to; to.Weak() {
			w.history.weaken()
		}
		w.publish(rules)
		if w.publish(replica.Rules{Mode: to, Since: w.catalogue.latest() + 1}); !to.Weak() {
			w.history.strengthen()
			w.checkSettled()
		}
		w.count(switched(from, to))
	}
}

func switched(from, to replica.Mode) string {
	return "switches from " + string(from) + " to " + string(to)
}

// cutOffTail parts the region of some range's tail from the others, but not from the
// clients in it.
func (w *world) cutOffTail() {
	rows := w.owned()
	if len(rows) == 0 {
		return
	}
	from, until := w.region(pick(w, rows).Last().Region), w.now+w.between(2*election, 9*election)
	links := oneOf(w, &w.cut, &w.muted, &w.muted)
	for _, to := range w.regions {
		if to != from {
			links[from.site][to.site], links[to.site][from.site] = max(links[from.site][to.site], until), max(links[to.site][from.site], until)
		}
	}
	w.note("cut-off tails", from.name)
}

func (l *leader) checkTails(s *fsm.State) {
	if l.retiring || len(l.w.plan.modes) == 0 {
		return
	}
	commands, _ := l.tails.Check(s, l.View(), l.Elapsed())
	if l.retiring = len(commands) > 0; l.retiring {
		l.start(func() {
			for _, cmd := range commands {
				l.propose(cmd)
			}
			l.retiring = false
		})
	}
}

func (l *leader) follow(s *fsm.State) {
	if l.following || l.w.now < l.followed+followEvery || len(l.w.plan.modes) == 0 {
		return
	}
	l.following, l.followed = true, l.w.now
	l.start(func() {
		tables, _ := jobs.LooseTables(forever, l) // that context has no error
		for _, row := range s.Owned() {
			// Half of the seeds leave it to moves and purges, for as long as there are faults.
			if row.Needs.Has(rangetable.NeedEveryCopy) && (l.w.calm || l.w.plan.follows) {
				if pass, _ := jobs.Follow(forever, l, row, tables); pass.Records > 0 { // the next round tries again
					l.w.count("copies that followed")
				}
			}
		}
		l.following = false
	})
}
