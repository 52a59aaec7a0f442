package simulation

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file counts and traces what happens. Tracing must not change a run.

func (w *world) count(what string) { w.counts[what]++ }

func (w *world) note(what, which string) {
	w.count(what)
	w.logf("%s: %s", what, which)
}

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%9.3f %s\n", w.now.Seconds()*1000, fmt.Sprintf(format, args...))
	}
}

var resultNames = func() (names [verbs][outcomes]string) {
	for v := range names {
		for o := range names[v] {
			names[v][o] = verbNames[v] + ": " + outcomeNames[o]
		}
	}
	return names
}()

func (w *world) finish(op *operation, result outcome) {
	op.outcome, op.ended = result, w.history.tick()
	w.count(resultNames[op.verb][result])
	w.logf("%v", op)
}

// observe is told of every command that a region's log has taken.
func (w *world) observe(r *region, old *fsm.State, cmd fsm.Command) {
	if w.trace != nil {
		w.logf("%s commits %s", r.name, describe(cmd))
	}
	for _, row := range r.state.Table.Rows() {
		if row.Epoch > old.Clock && w.regions[uint16(row.Epoch)-1] == r {
			w.countTail(old.Table.Lookup(rangetable.Position{Key: row.Span.Start}), row)
			if w.issuedRows = append(w.issuedRows, row); w.trace != nil {
				w.logf("%s issues %s", r.name, describeRow(row))
			}
		}
	}
	for _, d := range r.state.Drives {
		if d.Health >= fsm.Dead {
			w.byWWN[d.WWN].forfeit = true
		}
	}
	for _, job := range r.state.Jobs {
		if was := old.Job(job.ID); was == nil || was.Step != job.Step {
			w.ambush(r)
		}
	}
	if ended := r.state.History; len(old.Jobs) > len(r.state.Jobs) && cmd.MergeRegions == nil {
		w.countEnd(ended[len(ended)-1])
	}
	switch {
	case cmd.Unseal != nil && len(cmd.Unseal.Keys) > 0:
		w.count("purges")
	case cmd.Tidied != nil:
		// A drive that was erased while it held nothing, and that a late enrolment gave
		// its keys back, is as good as any other spare once it has been emptied.
		if d := r.state.Drive(cmd.Tidied.ID); d != nil && d.Use == fsm.Spare && w.byWWN[d.WWN].admits(d.Epoch) == nil {
			delete(w.wiped, d.ID)
		}
	case cmd.Advance != nil && cmd.Advance.From == fsm.Seed:
		// So is one that was erased before it joined, since the copy step is still to come.
		for _, t := range r.state.Job(cmd.Advance.Job).Plan {
			if t.New() && w.byWWN[t.Drive.WWN].admits(t.SeededEpoch) == nil {
				delete(w.wiped, t.Drive.ID)
			}
		}
	case cmd.Checkpoint != nil:
		w.count("checkpoints")
	case cmd.Adopt != nil:
		w.count("adoptions")
	case cmd.MergeRegions != nil:
		w.countStandings(r, old)
	case cmd.Reserve != nil && old.Lent(cmd.Reserve.Loan) == nil:
		wwn := r.state.Lent(cmd.Reserve.Loan).WWN
		if w.held[wwn] {
			w.count("reused drives")
		}
		w.held[wwn] = true
	}
	if w.evicted(r) && r.state.Standing(r.name) != fsm.Evicted {
		w.count("commits by evicted regions")
	}
}

func (w *world) countTail(old, row *rangetable.Row) {
	switch {
	case old == nil || old.Tail == row.Tail:
	case row.Tail == rangetable.TailLeased:
		w.count("tails opened")
	case old.Tail == rangetable.TailLeaving && w.byWWN[old.Last().WWN].epoch < old.Epoch:
		w.count("tails retired unfenced")
	}
}

func (w *world) countEnd(job *fsm.Job) {
	if w.count(string(job.Kind) + " " + string(job.Step)); job.Outcome == fsm.Cancelled {
		w.count("cancelled jobs")
	}
}

func (w *world) countStandings(r *region, old *fsm.State) {
	for _, region := range r.state.Regions {
		switch {
		case region.Standing == old.Standing(region.Name):
		case region.Heir == r.name:
			w.count("evictions")
		case region.Standing == fsm.Retired && region.Name == r.name:
			w.count("retirements")
		}
	}
}

func describe(cmd fsm.Command) string {
	if cmd.Install != nil {
		var rows []string
		for _, row := range cmd.Install.Rows {
			rows = append(rows, fmt.Sprint(row.Span, " ", row.Epoch))
		}
		return fmt.Sprint("Install ", rows)
	}
	var fields map[string]json.RawMessage
	text, _ := json.Marshal(cmd) // commands are plain data
	_ = json.Unmarshal(text, &fields)
	for name, value := range fields {
		if string(value) != "null" { // as only one is
			return name + " " + strings.ReplaceAll(string(value), `"`, "")
		}
	}
	return ""
}

func describeRow(row *rangetable.Row) string {
	names := func(set []rangetable.Drive) (names []string) {
		for _, ref := range set {
			if names = append(names, ref.WWN); ref.Lost {
				names[len(names)-1] += "(lost)"
			}
		}
		return names
	}
	return fmt.Sprintf("%v at %v: owner %s, drives %v, targets %v from %+q, sealed %t, %d purges, floor %x, generation %d, tail %d",
		row.Span, row.Epoch, row.Owner, names(row.Drives), names(row.Targets), string(row.SplitAt), row.Sealed, row.Purges, row.Floor, row.Catalogue, row.Tail)
}

func (r stored) String() string {
	section, key, _ := replica.SplitKey(r.key)
	version, _ := replica.ParseVersion(r.Version)
	kind := []string{"data", "promise", "accept"}[section[len(section)-1]]
	return fmt.Sprintf("%s %d/%+q %s tombstone=%t %q", kind, section.Table(), string(key), version.Token(), version.Tombstone, r.Value)
}
