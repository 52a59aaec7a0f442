package jobs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file looks after the writes of weak tables, which a single copy may hold.

// indispensable reports whether a copy may hold a write that no other does, and
// has not been declared dead.
func indispensable(s *fsm.State, view View, row *rangetable.Row, ref rangetable.Drive) bool {
	return row.Needs.Has(rangetable.NeedEveryCopy) && rangetable.Index(row.Drives, ref.ID) >= 0 && whyGone(s, view, row, ref) == ""
}

// awaitEveryCopy fails while a copy that is away may hold a write that no other does.
func awaitEveryCopy(s *fsm.State, view View, row *rangetable.Row) error {
	for _, ref := range row.Drives {
		if indispensable(s, view, row, ref) && !view.Up(ref) {
			return fmt.Errorf("drive %s to return or be declared dead, since it may be the only one with some writes", ref.Name)
		}
	}
	return nil
}

// settle returns the catch-up that a switch of modes is waiting for, if it can be had.
// It fences and evens out every copy that could serve or hold anything of the old mode's.
func (c *Checker) settle(row *rangetable.Row) *fsm.Job {
	if !row.Needs.Has(rangetable.NeedSettling) || c.s.Notes(row.Span.Start).Settled >= row.Catalogue ||
		awaitEveryCopy(c.s, c.view, row) != nil || (row.Tail != rangetable.NoTail && !c.view.Up(*row.Last())) {
		return nil
	}
	job := c.newJob(fsm.CatchUp, row, keep(c.upDrives(row)), "a table is changing its mode")
	job.Settles = row.Catalogue
	return job
}

// Followed is what one pass of Follow did.
type Followed struct {
	Records int
	// Even means that every copy now has every write from before the pass.
	Even bool
}

// Follow brings the copies of a row that are up level in the given tables, whose ids
// ascend. It is no job: nothing depends on it, so it commits nothing, and can run
// beside any. It leaves a range that is joined to new drives to the move's own copy step.
func Follow(ctx context.Context, w World, row *rangetable.Row, tables []replica.TableID) (Followed, error) {
	up := slices.DeleteFunc(slices.Clone(row.Drives), func(ref rangetable.Drive) bool { return !w.View().Up(ref) })
	if len(row.Targets) > 0 || row.Sealed || len(up) == 0 {
		return Followed{}, nil
	}
	job := &fsm.Job{Kind: fsm.CatchUp, Span: row.Span, Plan: keep(up)}
	var found findings
	for _, table := range tables {
		for cursor := table.Prefix(); bytes.HasPrefix(cursor, table.Prefix()); {
			p := newPass(w, w.State(), job, row, false)
			var err error
			p.page, err = replica.Compare(ctx, w, replica.Comparison{Span: row.Span, Epoch: row.Epoch, Drives: p.drives, Cursor: cursor, MaxBytes: maxPageBytes, Limit: longPage})
			if err = errors.Join(append(p.page.Failures, err)...); err == nil {
				p.page.Records = slices.DeleteFunc(p.page.Records, func(c replica.Copies) bool { return !bytes.HasPrefix(c.Key, table.Prefix()) })
				_, err = p.raiseAll(ctx, &found)
			}
			if cursor = p.page.Next; err != nil {
				return Followed{Records: found.raised}, err
			}
		}
	}
	return Followed{Records: found.raised, Even: len(up) == len(row.Drives)}, nil
}

// LooseTables returns the ids of the tables that Follow is for.
func LooseTables(ctx context.Context, w World) (ids []replica.TableID, err error) {
	tables, err := w.Tables(ctx)
	for id, table := range tables {
		if table.Loose && !table.Dropping {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids, err
}
