package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// settleLimit is longer than a job rests after the failures that one run can give it.
const settleLimit = 5 * time.Minute

// await waits until nothing is amiss.
func (w *world) await(amiss func() error) error {
	for began := w.now; ; w.sleep(forever, tick+(w.now-began)/8) {
		if err := amiss(); err == nil {
			return nil
		} else if w.now-began > settleLimit {
			return fmt.Errorf("%w: %w", ErrUnsettled, err)
		}
	}
}

var errNotPlaced = errors.New("the first ranges have no drives")

func (w *world) placed() error {
	for _, r := range w.regions {
		if len(r.state.Unplaced) > 0 || slices.ContainsFunc(r.state.Jobs, func(job *fsm.Job) bool { return job.Kind == fsm.Place }) {
			return errNotPlaced
		}
	}
	return nil
}

// stopFaults mends the network and restarts what crashed. Drives get room, and the
// operator asks for three copies. Clocks stay wrong, and what was destroyed stays so.
func (w *world) stopFaults() {
	w.logf("the faults stop")
	w.calm, w.cut, w.muted = true, [maxRegions][maxRegions]time.Duration{}, [maxRegions][maxRegions]time.Duration{}
	w.quietAt = max(w.quietAt, w.now+maxSlow+requestTimeout)
	w.settings.Deferred, w.settings.SplitAt = false, 2
	for _, r := range w.regions {
		if r.off && w.evicted(r) {
			continue
		}
		r.off = false
		r.elect(true)
		for _, d := range r.disks {
			d.down = false
		}
	}
}

// audit has the cluster settle, and adds a last read and swap of each key to the history.
func (w *world) audit() error {
	if err := w.await(w.settled); err != nil && w.stranded() {
		w.count("evictions that stranded a range")
		return nil
	} else if err != nil {
		return err
	}
	if err := w.await(w.converged); err != nil {
		return err
	}
	// Only a scrub is bound to find a third copy that a lost message left behind.
	for _, row := range w.owned() {
		if w.compare(row) != nil {
			w.order(row, jobs.Order{Kind: fsm.Scrub})
			w.sleep(forever, 10*ms)
		}
	}
	if err := w.await(w.settled); err != nil {
		return err
	}
	var unequal error
	for _, row := range w.owned() {
		unequal = errors.Join(unequal, w.compare(row))
	}
	for _, key := range w.history.keys {
		if err := w.checkKept(key); err != nil {
			return err
		}
	}
	if err := errors.Join(unequal, w.leftovers(), w.lastWords()); err != nil {
		return fmt.Errorf("%w: %w", ErrUnsettled, err)
	}
	return nil
}

// stranded reports whether the eviction took most of some range's copies, which is
// outside the fault model. Evict refuses that, but a region that still runs can
// make such a row just after Evict has looked.
func (w *world) stranded() bool {
	if w.victim == nil || !w.evicted(w.victim) {
		return false
	}
	var rows []*rangetable.Row
	for _, r := range w.regions {
		if r != w.victim {
			rows = append(rows, r.state.Table.Rows()...)
		}
	}
	return slices.ContainsFunc(jobs.Highest(rows).Rows(), func(row *rangetable.Row) bool {
		return !row.Quorum(func(id rangetable.DriveID) bool {
			return row.All()[rangetable.Index(row.All(), id)].Region != w.victim.name
		})
	})
}

// lastWords shows what each key holds, and that nothing left behind blocks a swap.
func (w *world) lastWords() error {
	c := w.newClient(w.region(w.owned()[0].Owner).site)
	for _, key := range w.history.keys {
		err := c.readAndSwap(key)
		if errors.Is(err, replica.ErrConflict) {
			err = c.readAndSwap(key) // the first finished a swap whose outcome was unknown
		}
		if err != nil {
			return fmt.Errorf("key %v: %w", key, err)
		}
	}
	return nil
}

func (c *client) readAndSwap(key *register) error {
	ctx := c.w.timeout(10 * time.Second)
	delete(c.known, key)
	if err := c.get(ctx, key); err != nil || c.weak || !slices.ContainsFunc(key.ops, func(op *operation) bool { return op.verb.swaps() }) {
		return err
	}
	if (c.known[key] == state{}) {
		return c.write(ctx, key, putIfAbsent)
	}
	return c.write(ctx, key, putIfVersion)
}

var errBusy = errors.New("a client is still busy, or a request is still under way")

// settled says what the cluster has still to do, if anything.
func (w *world) settled() error {
	if w.now < w.quietAt || w.plan.drops != w.dropped || w.publishing > 0 || slices.ContainsFunc(w.clients, func(c *client) bool { return c.busy }) {
		return errBusy
	}
	for _, r := range w.regions {
		if len(r.state.Jobs) > 0 && !w.evicted(r) {
			job := r.state.Jobs[0]
			return fmt.Errorf("job %s/%d (%s) is at step %s", r.name, job.ID, job.Kind, job.Step)
		}
	}
	owned := w.owned()
	table := jobs.Highest(owned)
	if len(jobs.Gaps(table)) > 0 || len(table.Rows()) != len(owned) {
		return errors.New("some keys have no owner, or two")
	}
	for _, row := range owned {
		if what := w.rowLacks(row); what != "" {
			return fmt.Errorf("range %v %s", row.Span, what)
		}
	}
	for _, r := range w.regions {
		if what := w.regionLacks(r, table); what != "" && !w.evicted(r) {
			return fmt.Errorf("region %s %s", r.name, what)
		}
	}
	return nil
}

func (w *world) rowLacks(row *rangetable.Row) string {
	switch notes := w.region(row.Owner).state.Notes(row.Span.Start); {
	case len(row.Drives) != jobs.Copies:
		return "does not have three copies"
	case len(row.Targets) > 0 || row.Sealed || row.Sweep != nil:
		return "is in the middle of a move or a purge"
	case row.Needs.Has(rangetable.NeedTail) != (row.Tail != rangetable.NoTail) || row.Tail == rangetable.TailJoining || row.Tail == rangetable.TailLeaving:
		return "has yet to gain or lose its tail"
	case (notes.Uneven && !notes.Quiet) || notes.Reclaimed < row.Catalogue:
		return "is due a catch-up or a reclaim"
	}
	for _, ref := range row.Drives {
		home := w.region(ref.Region)
		switch d := home.state.Drive(ref.ID); {
		case w.destroyed(ref) || w.evicted(home) || d == nil:
			return "has a lost copy on " + ref.WWN
		case ref.Behind || d.Draining || d.Health != fsm.Up || d.Absences > ref.Absences:
			return "has a copy to repair or move on " + ref.WWN
		case w.byWWN[ref.WWN].admits(row.Epoch) != nil:
			return "is not served by " + ref.WWN
		}
	}
	return ""
}

func (w *world) regionLacks(r *region, truth *rangetable.Table) string {
	s := r.state
	if r.leader == nil || s.Standing(r.name) == fsm.Retiring {
		return "has no leader, or is still retiring"
	}
	for _, row := range s.Table.Rows() {
		if latest := truth.Lookup(rangetable.Position{Key: row.Span.Start}); latest.Epoch != row.Epoch {
			return "has an old row"
		}
	}
	for _, d := range s.Drives {
		if (d.Use == fsm.Reserved || d.Use == fsm.Dirty || d.Untrimmed) && !w.destroyed(s.Ref(d)) && d.Health != fsm.Wiped {
			return "has not tidied " + d.WWN
		}
	}
	return ""
}

// compare fails unless a range's copies are equal.
func (w *world) compare(row *rangetable.Row) error {
	first := w.byWWN[row.Drives[0].WWN]
	for _, ref := range row.Drives[1:] {
		if other := w.byWWN[ref.WWN]; !slices.EqualFunc(first.records, other.records, func(a, b stored) bool {
			return bytes.Equal(a.key, b.key) && bytes.Equal(a.Version, b.Version) && bytes.Equal(a.Value, b.Value)
		}) {
			return fmt.Errorf("the copies of %v differ: %s has %v, and %s has %v", row.Span, first.wwn, first.records, other.wwn, other.records)
		}
	}
	return nil
}

// leftovers fails if a drive has a record that it should not have, or could still lose.
func (w *world) leftovers() error {
	for _, r := range w.regions {
		for _, d := range r.state.Drives {
			if w.evicted(r) || w.destroyed(r.state.Ref(d)) || d.Health == fsm.Wiped {
				continue
			}
			for _, record := range w.byWWN[d.WWN].records {
				section, key, _ := replica.SplitKey(record.key)
				if d.Use != fsm.Holding || !d.Span.Contains(key) || section.Table() == doomedTable {
					return fmt.Errorf("drive %s (%v %v) still has %v", d.WWN, d.Use, d.Span, record)
				}
				if record.volatile {
					return fmt.Errorf("drive %s holds a copy, but %v was never flushed", d.WWN, record)
				}
			}
		}
	}
	return nil
}
