package jobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// A seal stops its range, so its batch is small.
	maxSweepKeys, maxSweepBytes = 512, 128 << 10
	// sealLimit is how long the drives may take to reach a seal and answer under it.
	// After that the range is given back with nothing purged.
	sealLimit = time.Second
	sealRetry = 2 * time.Millisecond
)

// litter is the batch that a purge is putting together. It is lost with the
// leader, and a later purge finds those keys again.
type litter struct {
	keys  [][]byte
	bytes int
}

func (l *litter) full() bool { return len(l.keys) >= maxSweepKeys || l.bytes >= maxSweepBytes }

// gatherLitter adds a page, whose copies have just been made alike, to the batch,
// and seals the range when that is full or the walk is over.
func (r *Runner) gatherLitter(ctx context.Context, job *fsm.Job, row *rangetable.Row, page replica.Compared, b batch) error {
	before := r.w.Now().Add(-r.settings.PurgeAfter)
	for _, record := range page.Records {
		key, old := record.OldLitter(before)
		if old && r.litter.full() {
			b.next = record.Key
			break
		}
		if old {
			r.litter.keys, r.litter.bytes = append(r.litter.keys, key), r.litter.bytes+len(key)
		} else {
			r.findings.littered = r.findings.littered || record.Litter()
		}
	}
	if b.next != nil && !r.litter.full() {
		return r.finished(ctx, job, b)
	}
	// Looking first spares the range a seal that would find nothing.
	keys := r.litter.keys
	swept, _, err := replica.Vet(ctx, r.w, replica.Vetting{Row: row, Keys: keys, Before: before, Patience: sealLimit})
	r.litter, r.findings.littered = litter{}, r.findings.littered || len(swept) < len(keys)
	switch {
	case err != nil:
		return err
	case len(swept) == 0 && b.next == nil:
		return r.advance(ctx, job, r.findings.conclusion())
	case b.next == nil:
		_, b.next = replica.AllSections() // the walk goes on from there, and ends at once
	}
	if err := r.finished(ctx, job, b); err != nil || len(swept) == 0 {
		return err
	}
	if _, err = r.w.Commit(ctx, fsm.Command{SealRange: &fsm.SealRange{Job: job.ID, Epoch: row.Epoch, Progress: r.Status().Progress}}); err != nil {
		r.findings.littered = true
		return err
	}
	for _, one := range swept {
		r.litter.keys = append(r.litter.keys, one.Key)
	}
	return nil
}

// unseal looks at the batch again now that nothing can change, and publishes it.
// Whatever goes wrong, it does not keep the range waiting.
func (r *Runner) unseal(ctx context.Context, job *fsm.Job, row *rangetable.Row) error {
	began, keys := r.w.Now(), r.litter.keys
	r.litter = litter{}
	c := fsm.Unseal{Job: job.ID, Epoch: row.Epoch}
	v := replica.Vetting{Row: row, Before: began.Add(-r.settings.PurgeAfter), Patience: sealLimit}
	// One key is enough to wait with, until every drive has reached the seal.
	for v.Keys = keys[:min(len(keys), 1)]; len(keys) > 0; {
		_, _, err := replica.Vet(ctx, r.w, v)
		if err == nil {
			v.Keys = keys
			c.Keys, c.Floor, _ = replica.Vet(ctx, r.w, v)
		}
		fenced, ok := errors.AsType[*replica.FencedError](err)
		if !ok || fenced.Drive > row.Epoch || r.w.Now().Sub(began).Abs() > sealLimit || sleep(ctx, r.w, sealRetry) != nil {
			break
		}
	}
	c.Hashes = replica.SweptHashes(c.Keys)
	c.Littered = len(keys) == 0 || len(c.Keys) < len(keys)
	if _, err := r.w.Commit(ctx, fsm.Command{Unseal: &c}); err != nil {
		return err
	}
	if r.findings.purged += len(c.Keys); len(c.Keys) == 0 && r.w.Now().Sub(began) >= sealLimit {
		return &doomed{error: errors.New("a drive did not answer under the seal")}
	}
	return nil
}

// reclaim deletes the dropped tables' keys. It needs no seal, since a table leaves
// the catalogue only after every range is fenced against its clients.
func (r *Runner) reclaim(ctx context.Context, job *fsm.Job, row *rangetable.Row) error {
	// The drives are listed first, so that a table made meanwhile is not taken for dropped.
	sections := make([][]replica.Section, len(row.Drives))
	for i := range row.Drives {
		if err := eachSection(ctx, r.w, &row.Drives[i], row.Epoch, func(s replica.Section) error {
			sections[i] = append(sections[i], s)
			return nil
		}); err != nil {
			return fmt.Errorf("drive %s: %w", row.Drives[i].Name, err)
		}
	}
	tables, err := r.w.Tables(ctx)
	if err != nil {
		return fmt.Errorf("the table catalogue: %w", err)
	}
	for i := range row.Drives {
		for _, section := range sections[i] {
			if _, exists := tables[section.Table()]; exists || section.Table() == replica.CatalogueTable {
				continue
			}
			start, end := section.Bounds(rangetable.Span{})
			if err := r.w.Admin(&row.Drives[i]).DeleteRange(ctx, row.Epoch, start, end); err != nil {
				return fmt.Errorf("drive %s: %w", row.Drives[i].Name, err)
			}
		}
	}
	if slices.ContainsFunc(slices.Concat(sections...), func(s replica.Section) bool { return tables[s.Table()].Dropping }) {
		return &doomed{error: errors.New("a table's drop has not finished")}
	}
	return r.advance(ctx, job, fsm.Advance{Catalogue: row.Catalogue})
}
