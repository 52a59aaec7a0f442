package jobs

import (
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// clockMargin lets a client's clock run an eighth slower than its owner's.
const clockMargin = 8

// Tails takes tails out of their chains, whatever job their ranges are in. What it
// remembers goes with the term, so a new leader waits the leases out again.
type Tails struct {
	// Lease is the clients' replica.Lease.
	Lease time.Duration
	// fenced has, by a row's epoch, when a majority of its drives was first seen there.
	fenced map[rangetable.Epoch]time.Duration
}

// Check returns what to commit, and whether some range is waiting for leases to run
// out. now is from a clock that never jumps, read after view was made.
func (t *Tails) Check(s *fsm.State, view View, now time.Duration) (commands []fsm.Command, waiting bool) {
	before := t.fenced
	t.fenced = nil
	for _, row := range s.Table.Rows() {
		if row.Tail == rangetable.NoTail || row.Owner != s.Region {
			continue
		}
		due := !row.Needs.Has(rangetable.NeedTail) || view.Down(*row.Last())
		switch job := s.JobOn(row.Span); row.Tail {
		case rangetable.TailJoining:
			due = due || job == nil || job.Kind != fsm.CatchUp
		case rangetable.TailLeaving:
			due = t.unleased(row, view, before, now)
			waiting = waiting || len(t.fenced) > 0
		case rangetable.NoTail, rangetable.TailLeased:
		}
		// A new epoch stops the range until a quorum is fenced, so it waits for one.
		if due && view.Majority(row.Drives) {
			commands = append(commands, fsm.Command{RetireTail: &fsm.RetireTail{Span: row.Span, Epoch: row.Epoch}})
		}
	}
	return commands, waiting
}

// unleased reports whether no client can still read the tail at an earlier epoch: the
// tail refuses those, or no majority has confirmed one for longer than a lease.
func (t *Tails) unleased(row *rangetable.Row, view View, before map[rangetable.Epoch]time.Duration, now time.Duration) bool {
	fenced := func(ref rangetable.Drive) bool { return view.reached(ref, row.Epoch) }
	if fenced(*row.Last()) {
		return true
	}
	since, seen := before[row.Epoch]
	if !seen {
		if since = now; !majority(row.Drives, fenced) {
			return false
		}
	}
	if t.fenced == nil {
		t.fenced = map[rangetable.Epoch]time.Duration{}
	}
	t.fenced[row.Epoch] = since
	return now-since >= t.Lease+t.Lease/clockMargin
}
