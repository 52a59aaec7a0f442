package simulation

import (
	"time"

	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/internal/replica"
)

// roomy is a capacity that no run fills.
const roomy = 1 << 30

// plan is one seed's cluster, workload and faults. Each seed leaves most kinds of
// fault out, so that the others go deep: with all at once, little would ever commit.
type plan struct {
	regions, ranges, spares int
	capacity                uint64
	extended                float64 // the share of drives with extensions
	pageKeys                int

	clients, keys, padding int
	verbs                  [verbs]int // weights
	think, patience        time.Duration

	duration time.Duration
	// Probabilities for each message,
	loss, slow, straggle, duplicate float64
	// for each message of half of the clients,
	flaky float64
	// for each step of a client, each commit, and each step of a job.
	stalls, stallsOnFailure, staleRows, badCommits, stepCrashes float64
	// briskJobs spares the leaders lost and slow messages, so that jobs overtake clients.
	briskJobs  bool
	leaderPace int
	skew       time.Duration
	// upsets has a weight for each of the upsets, one of which comes every so often.
	upsets     []int
	upsetEvery time.Duration
	// No purge starts and no access is counted where these are 0.
	purgeEvery, countEvery time.Duration
	evicts, drops          bool
	// modes has the first table's mode, and any others that it is switched among.
	modes   []replica.Mode
	follows bool
}

// sometimes returns 0 for half of the seeds, and else a probability up to most.
func (w *world) sometimes(most float64) float64 {
	return max(0, 2*w.rng.Float64()-1) * most
}

func oneOf[T any](w *world, choices ...T) T { return pick(w, choices) }

func (w *world) makePlan() {
	w.plan = plan{
		regions: oneOf(w, 3, 3, 3, 4, 4, 5), ranges: oneOf(w, 1, 1, 1, 2, 3), spares: 1 + w.rng.IntN(2),
		capacity: roomy, extended: oneOf(w, 0, 0.5, 1, 1), pageKeys: oneOf(w, 2, 6, 200, 200),
		clients: 2 + w.rng.IntN(3), keys: 1 + w.rng.IntN(5), think: oneOf(w, 40*ms, 100*ms, 200*ms), patience: oneOf(w, 300*ms, 3000*ms),
		duration: w.between(500*ms, 1200*ms),
		loss:     w.sometimes(0.08), slow: w.sometimes(0.15), straggle: w.sometimes(0.03), duplicate: w.sometimes(0.03),
		stalls: w.sometimes(0.06), staleRows: w.sometimes(0.3), badCommits: w.sometimes(0.15), stepCrashes: w.sometimes(0.4),
		flaky: w.sometimes(0.3), stallsOnFailure: w.sometimes(0.4), briskJobs: w.chance(0.5),
		skew: oneOf(w, 0, 20*ms, 2000*ms), leaderPace: oneOf(w, 1, 1, 1, 50),
		upsetEvery: oneOf(w, 60*ms, 150*ms, 300*ms), purgeEvery: oneOf(w, 0, 0, 200*ms), countEvery: oneOf(w, 0, 150*ms), drops: w.chance(0.08),
	}
	w.settings = jobs.Settings{
		Deferred: w.chance(0.15), SplitAt: 0.6, DeadAfter: oneOf(w, 100*ms, 400*ms), Placement: oneOf(w, placement.Paper, placement.Optimal),
		ScrubEvery: time.Hour, PurgeAfter: oneOf(w, 0, 0, 100*ms), HalfLife: 100 * ms, JobRate: oneOf[uint64](w, 0, 0, 0, 4000),
	}
	for v := range w.plan.verbs {
		w.plan.verbs[v] = oneOf(w, 0, 1, 3)
	}
	w.plan.verbs[get]++
	w.plan.verbs[oneOf(w, put, putIfAbsent)]++
	for _, u := range upsets {
		w.plan.upsets = append(w.plan.upsets, u.weight*oneOf(w, 0, 0, 1))
	}
	oneOf(w, themes...)(w, &w.plan)
	if w.chance(0.45) {
		oneOf(w, chained, chained, weak, switching, switching)(w, &w.plan)
	}
}

// themes bend a plan towards one part of the protocol.
var themes = []func(*world, *plan){
	func(*world, *plan) {},
	contention, contention, purges, purges, purges, moves, moves, moves, filling, eviction, eviction,
}

func contention(w *world, p *plan) {
	p.ranges, p.keys, p.clients, p.think, p.duration = 1, 1, 3+w.rng.IntN(2), 15*ms, p.duration/3
	p.slow = max(p.slow, 0.05)
	p.verbs[oneOf(w, put, putIfVersion)] += 4
}

func purges(w *world, p *plan) {
	p.ranges, p.keys, p.clients, p.think, p.patience = 1, oneOf(w, 1, 1, 2), 4, 80*ms, 5000*ms
	p.briskJobs, p.flaky, p.stallsOnFailure = w.chance(0.8), 0.1+0.2*w.rng.Float64(), 0.2+0.5*w.rng.Float64()
	p.purgeEvery, p.countEvery, p.skew, p.stalls = 60*ms, 40*ms, oneOf(w, 0, 20*ms), w.sometimes(0.1)
	p.upsetEvery, p.stepCrashes, p.pageKeys, w.settings.PurgeAfter, w.settings.JobRate = 4*p.upsetEvery, p.stepCrashes/2, 200, 0, 0
	p.verbs[get] += 2
	p.verbs[remove] += 4
	p.verbs[oneOf(w, put, putIfAbsent)] += 3
}

func moves(w *world, p *plan) {
	p.keys, p.upsetEvery = max(p.keys, 3), min(p.upsetEvery, 150*ms)
	p.favour(oneOf(w, "splits", "splits", "drains", "handovers", "destroyed drives"))
	p.verbs[put] += 2
	p.flaky, p.think = max(p.flaky, 0.1), min(p.think, 100*ms)
}

func filling(w *world, p *plan) {
	p.capacity, p.ranges, p.keys, p.padding, p.think = 500+w.rng.Uint64N(600), oneOf(w, 1, 2), 6, 80, 60*ms
	p.verbs[put] += 3
	p.stepCrashes, w.settings.Deferred = 0.4*w.rng.Float64(), w.chance(0.4)
}

func eviction(w *world, p *plan) {
	p.evicts, p.duration, w.settings.Deferred = true, p.duration+300*ms, w.chance(0.05)
	if p.favour(oneOf(w, "splits", "drains", "handovers")); w.chance(0.4) {
		p.purgeEvery, p.countEvery, w.settings.PurgeAfter = 60*ms, 40*ms, 0
		p.verbs[remove] += 2
	}
}

func chained(w *world, p *plan) {
	p.modes, p.think = oneOf(w, []replica.Mode{replica.Chain}, []replica.Mode{replica.Chain, replica.Quorum}), min(p.think, 60*ms)
	if p.verbs[get] += 4; w.chance(0.6) {
		p.favour("cut-off tails")
		p.clients, p.duration, p.upsetEvery, w.settings.DeadAfter = 5, max(p.duration, 700*ms), 300*ms, 600*ms
	}
}

func weak(w *world, p *plan) {
	p.modes, p.follows, w.settings.DeadAfter = []replica.Mode{oneOf(w, replica.Primary, replica.Eventual)}, w.chance(0.5), oneOf(w, 100*ms, time.Second)
	p.verbs[put] += 3
}

func switching(w *world, p *plan) {
	weak(w, p)
	p.modes, p.duration = nil, max(p.duration, 800*ms)
	for _, i := range w.rng.Perm(len(replica.Modes))[:2+w.rng.IntN(2)] {
		p.modes = append(p.modes, replica.Modes[i])
	}
	p.verbs[get] += 3
	p.clients, p.flaky = 4, max(p.flaky, 0.25) // so that copies differ when a switch begins
}

func (p *plan) favour(name string) {
	for i, u := range upsets {
		if u.name == name {
			p.upsets[i] += 10
		}
	}
}
