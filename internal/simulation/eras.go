package simulation

import (
	"bytes"
	"fmt"
	"math"
	"slices"

	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file checks a table that is weak for some or all of a run.

// era is a stretch of the history's clock in which the table promises linearizability.
type era struct{ from, to int64 }

var always = era{0, math.MaxInt64}

func (h *history) weaken() {
	if n := len(h.eras); n > 0 && h.eras[n-1].to == always.to {
		h.eras[n-1].to = h.tick()
	}
}

func (h *history) strengthen() {
	if n := len(h.eras); n == 0 || h.eras[n-1].to != always.to {
		h.eras = append(h.eras, era{h.tick(), always.to})
	}
}

// copied is a data record as some disk took it.
type copied struct {
	version []byte
	disk    *disk
}

// forfeit reports whether a write may be lost, or turn up late, with a drive that was
// destroyed or declared dead.
func (r *register) forfeit(op *operation) bool {
	return op.weak && slices.ContainsFunc(r.copies, func(c copied) bool { return c.disk.forfeit && !stampOf(c.version).Less(op.stamp) })
}

func stampOf(raw []byte) replica.Stamp {
	version, _ := replica.ParseVersion(raw) // a bad one fails whoever reads it
	return version.Stamp
}

// latecomers says what may yet arrive from before an era, of the writes that nobody
// could tell apart. As operations they would make the search exponential.
type latecomers struct{ deletes, unseen bool }

func (l latecomers) step(s state, op *operation) (bool, state) {
	ok, after := step(s, op)
	// An unknown if-absent passes anywhere by missing, but the search can as well put that last.
	mayFollowDelete := op.outcome == unknown && op.verb.swaps() && state{}.matches(op.expect)
	if l.deletes && (!ok || mayFollowDelete) {
		ok, after = step(state{}, op)
	}
	if !ok && l.unseen {
		ok, after = step(state{value: "unseen", token: "unseen"}, op)
	}
	return ok, after
}

// during returns the operations that count in an era.
func (r *register) during(e era, anyForfeit bool) (ops []*operation, late latecomers) {
	seen := map[string]bool{}
	for _, op := range r.ops {
		if op = r.within(e, op, anyForfeit); op != nil {
			ops, seen[op.expect.value] = append(ops, op), true
			seen[op.value] = seen[op.value] || op.verb == get || op.verb == scan
		}
	}
	return slices.DeleteFunc(ops, func(op *operation) bool {
		switch {
		case op.began > e.from:
			return false
		case op.value == "":
			late.deletes = true
		case !seen[op.value]:
			late.unseen = true
		}
		return op.value == "" || !seen[op.value]
	}), late
}

// within returns an operation as it counts in an era, or nil. What was written before
// is in the era's first state, unless it may still have been on its way.
func (r *register) within(e era, op *operation, anyForfeit bool) *operation {
	reads := op.verb == get || op.verb == scan
	// A client that slept through a switch learns of it from any drive but a dead one.
	unfenced := op.weak && anyForfeit
	switch {
	case op.began > e.from && op.ended < e.to && !unfenced:
		return op
	case reads || op.began > e.to || op.outcome == notApplied || op.outcome == conflicted:
		return nil
	case op.outcome == succeeded && op.ended < e.from && !r.forfeit(op):
		return nil
	}
	unsure := *op
	unsure.outcome = unknown
	return &unsure
}

// checkKept fails unless a quorum holds each acknowledged write, or something above it.
func (w *world) checkKept(key *register) error {
	row := jobs.Highest(w.issuedRows).Lookup(rangetable.Position{Key: key.key})
	if owned := jobs.Highest(w.owned()).Lookup(rangetable.Position{Key: key.key}); owned != nil {
		row = owned
	}
	for _, op := range key.ops {
		purgeable := func(c copied) bool {
			version, _ := replica.ParseVersion(c.version)
			return (version.Tombstone || version.Expiry == uint64(longAgo.UnixNano())) && !version.Less(op.stamp)
		}
		lacking := slices.DeleteFunc(slices.Clone(row.Drives), func(ref rangetable.Drive) bool {
			return w.destroyed(ref) || !stampOf(w.byWWN[ref.WWN].dataOf(key)).Less(op.stamp)
		})
		if op.outcome == succeeded && 2*len(lacking) > len(row.Drives) && !key.forfeit(op) && !slices.ContainsFunc(key.copies, purgeable) {
			return fmt.Errorf("%w: an acknowledged write was lost: %v, of\n%s", ErrUnsafe, op, key.listing())
		}
	}
	return nil
}

// checkSettled ends the run if a switch has left a write where quorums would miss it.
func (w *world) checkSettled() {
	for _, key := range w.history.keys {
		if err := w.checkKept(key); err != nil && w.victim == nil {
			w.fail(err)
		}
	}
}

func (d *disk) dataOf(key *register) []byte {
	for _, r := range d.records {
		if section, routing, _ := replica.SplitKey(r.key); routing == key.key && section.Table() == key.table && isData(section) {
			return r.Version
		}
	}
	return nil
}

// converged fails until the copies of a weak table agree, which takes no scrub.
func (w *world) converged() error {
	for _, row := range w.owned() {
		for _, key := range w.history.keys {
			if key.table != firstTable || !w.rules().Mode.Weak() || !row.Span.Contains(key.key) {
				continue
			}
			for _, ref := range row.Drives[1:] {
				if !bytes.Equal(w.byWWN[ref.WWN].dataOf(key), w.byWWN[row.Drives[0].WWN].dataOf(key)) {
					return fmt.Errorf("the copies of %v have not converged", key)
				}
			}
		}
	}
	return nil
}
