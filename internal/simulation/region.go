package simulation

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// election is the longest that a region usually goes without a leader.
const election = 100 * ms

var errNotLeader = errors.New("not the leader")

// region is a Raft group, reduced to its state and who may change it.
type region struct {
	w     *world
	name  string
	site  int
	state *fsm.State
	past  []*fsm.State // what a lagging follower may still answer from
	disks []*disk

	term    int
	leader  *leader // nil during an election
	deposed *leader // the last that went on running
	// off means that no server runs.
	off bool
	// news counts the changes to what the region would tell a peer.
	news int
	// supplied is when the operator last added a drive.
	supplied time.Duration
}

// apply is the log taking a command.
func (r *region) apply(cmd fsm.Command) (*fsm.State, error) {
	old := r.state
	next, err := old.Apply(cmd)
	if err != nil {
		return next, err
	}
	r.state, r.past, r.news = next, append(r.past, old), r.news+1
	r.w.observe(r, old, cmd)
	if r.leader != nil {
		r.leader.kick()
	}
	return next, nil
}

// lagging returns the state as some server of the region has it.
func (r *region) lagging() *fsm.State {
	if r.w.faulty(r.w.plan.staleRows) {
		return r.past[max(0, len(r.past)-1-r.w.rng.IntN(12))]
	}
	return r.state
}

func (r *region) elect(unwatched bool) {
	if r.leader == nil && !r.off {
		r.term, r.news = r.term+1, r.news+1
		r.leader = newLeader(r, unwatched)
	}
}

// unseat ends the leader's term. One that lingers has not noticed: it goes on
// working, and its commits fail.
func (r *region) unseat(lingers bool) {
	w, l := r.w, r.leader
	if l == nil {
		return
	}
	r.leader, l.dead = nil, !lingers
	if lingers {
		if r.deposed = l; w.chance(0.7) {
			l.frozen = r.state
		}
		w.after(w.between(0, 800*ms), func() { l.dead = true })
		w.note("deposed leaders", l.name)
	} else {
		for _, job := range r.state.Jobs {
			w.count(crashAt(job.Kind, job.Step))
		}
		w.note("crashed leaders", l.name)
	}
	gap := w.between(ms, election/2)
	if w.chance(0.1) {
		gap = w.between(election, 4*election)
	}
	w.after(gap, func() { r.elect(gap > election) })
}

func crashAt(kind fsm.Kind, step fsm.Step) string {
	return "crashes at " + string(kind) + "/" + string(step)
}

// Commit may be slow, be lost, or be applied although it reports a failure. An
// entry of a term that has ended can still commit, until the next term begins.
func (l *leader) Commit(ctx context.Context, cmd fsm.Command) (*fsm.State, error) {
	w, r := l.w, l.region
	if r.leader != l {
		w.sleep(ctx, w.between(ms, 50*ms))
		return nil, errNotLeader
	}
	delay, lost := w.between(ms/2, 2*ms), w.faulty(w.plan.badCommits)
	if w.faulty(w.plan.badCommits) {
		delay = w.between(0, 2*requestTimeout)
	}
	var state *fsm.State
	outcome, applied := errNotLeader, &signal{s: w.scheduler}
	w.after(delay, func() {
		if r.term == l.term && (!lost || w.chance(0.5)) {
			if state, outcome = r.apply(cmd); lost && outcome == nil {
				w.count("commits whose reply was lost")
			}
		}
		applied.Notify()
	})
	var timeout time.Duration
	if delay > requestTimeout {
		timeout = requestTimeout
	}
	if ok, err := applied.Wait(ctx, timeout); err != nil {
		return nil, err
	} else if !ok || lost {
		return nil, errTimeout
	}
	return state, outcome
}

// newDisk plugs in a drive from the factory.
func (r *region) newDisk(slot fsm.Slot) *disk {
	w := r.w
	d := &disk{
		w: w, slot: slot, wwn: fmt.Sprint(r.name, len(r.disks)), index: len(w.byWWN), site: r.site,
		extended: w.chance(w.plan.extended), pageKeys: 1 + w.rng.IntN(w.plan.pageKeys),
	}
	d.pusher = w.newProcess(d.wwn, r.site)
	if slot.Name == "" {
		d.slot = fsm.Slot{Name: d.wwn, Addr: d.wwn, Host: d.wwn}
	}
	r.disks, w.byWWN[d.wwn] = append(r.disks, d), d
	return d
}

// found gives the region its first state, with its drives enrolled and empty.
func (r *region) found(regions []fsm.Region, spans []rangetable.Span, drives int) error {
	first := &fsm.Init{Cluster: "simulated", Region: r.name, Regions: regions, Spans: spans}
	for range drives {
		first.Slots = append(first.Slots, r.newDisk(fsm.Slot{}).slot)
	}
	s, err := new(fsm.State).Apply(fsm.Command{Init: first})
	for i, d := range r.disks {
		if err == nil {
			s, err = s.Apply(fsm.Command{Enrol: &fsm.Enrol{Name: d.slot.Name, WWN: d.wwn, Capacity: r.w.plan.capacity}})
		}
		if err == nil {
			d.enrolled, d.epoch = true, s.Drives[i].Epoch
			s, err = s.Apply(fsm.Command{Tidied: &fsm.Tidied{ID: s.Drives[i].ID, Epoch: d.epoch}})
		}
	}
	r.state, r.past = s, []*fsm.State{s}
	return err
}
