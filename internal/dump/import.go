package dump

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// maxBytesInFlight bounds the records that have been read and not yet stored.
	maxBytesInFlight = 16 << 20
	// laneDepth keeps the other lanes busy while one has a run of keys.
	laneDepth = 16
)

// Importer stores exports in a cluster.
type Importer struct {
	Client *client.Client
	// Tables are those to take; none means all.
	Tables []string
	// Parallel is how many writes run at once, at least 1.
	Parallel int
	// KeepExisting leaves a key alone if it has a value, instead of replacing that.
	KeepExisting bool
	// Differs is told of each table that keeps a mode or time to live other than the export's.
	Differs func(there client.TableInfo, exported Table)
}

// Rehearse reads a whole export, and writes nothing. It fails where Import would
// because of the export's contents, and counts what Import would store.
func (im Importer) Rehearse(ctx context.Context, source Source, progress *Progress) error {
	fit, err := newFit(ctx, im.Client)
	if err != nil {
		return err
	}
	fit.next = counter{progress}
	_, err = (&filter{ctx: ctx, names: im.Tables, next: fit}).read(source)
	return err
}

// Import creates the tables that are missing and stores the keys, as it reads them.
// So after an error a part may be stored; repeating it is safe. The client's timeout
// applies to each write.
func (im Importer) Import(ctx context.Context, source Source, progress *Progress) error {
	fit, err := newFit(ctx, im.Client)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	l := &loader{
		Importer: im, ctx: ctx, existing: fit.tables, progress: progress,
		budget: semaphore.NewWeighted(maxBytesInFlight), seed: maphash.MakeSeed(),
	}
	var writers sync.WaitGroup
	for range im.Parallel {
		lane := make(chan write, laneDepth)
		l.lanes = append(l.lanes, lane)
		writers.Go(func() { l.drain(lane, fail) })
	}
	fit.next = l
	_, err = (&filter{ctx: ctx, names: im.Tables, next: fit}).read(source)
	for _, lane := range l.lanes {
		close(lane)
	}
	writers.Wait()
	if cause := context.Cause(ctx); cause != nil {
		return cause
	}
	return err
}

type write struct {
	table client.TableInfo
	Record
}

// loader deals records to lanes by their key, so that the writes of one key keep the
// order of their lines.
type loader struct {
	Importer
	ctx      context.Context
	existing map[string]client.TableInfo
	progress *Progress
	budget   *semaphore.Weighted
	seed     maphash.Seed
	lanes    []chan write
	table    client.TableInfo
}

func (l *loader) Table(t Table, loose bool) (err error) {
	there, exists := l.existing[t.Name]
	if !exists {
		if there, err = l.Client.CreateTable(l.ctx, t.Name, client.TableOptions{Hashed: t.Hashed, Mode: t.Mode, TTL: t.TTL}); err != nil {
			return fmt.Errorf("create the table %s: %w", t.Name, err)
		}
	}
	if !loose && t.Name == client.DefaultTable && tableOf(there) != t {
		if there, err = l.adoptDefault(there, t); err != nil {
			return fmt.Errorf("give the table %s the export's settings: %w", t.Name, err)
		}
	}
	if !loose && tableOf(there) != t {
		l.Differs(there, t)
	}
	l.table = there
	l.progress.Tables.Add(1)
	return nil
}

// adoptDefault stands in for creating the table that is never missing. It alters it
// only if it is empty, and as it came or as an interrupted import left it.
func (l *loader) adoptDefault(there client.TableInfo, t Table) (client.TableInfo, error) {
	asItCame := there.NextMode == "" && there.TTL == 0
	halfway := there.NextMode != "" && there.NextMode == t.Mode && there.TTL == t.TTL
	if there.Mode != client.Quorum || (!asItCame && !halfway) {
		return there, nil
	}
	if _, err := l.Client.GetNext(l.ctx, nil); !errors.Is(err, client.ErrNotFound) {
		return there, err
	}
	altered, err := l.Client.AlterTable(l.ctx, t.Name, client.TableChange{Mode: &t.Mode, TTL: &t.TTL})
	if errors.Is(err, client.ErrDenied) {
		return there, nil // the credential may still store the keys
	}
	return altered, err
}

func (l *loader) Record(r Record) error {
	if err := l.budget.Acquire(l.ctx, r.size()); err != nil {
		return err
	}
	l.lanes[maphash.Bytes(l.seed, r.Key)%uint64(len(l.lanes))] <- write{l.table, r}
	return nil
}

// drain empties its lane even after a failure, so that Record never blocks for good.
func (l *loader) drain(lane <-chan write, fail context.CancelCauseFunc) {
	for w := range lane {
		if l.ctx.Err() == nil {
			if err := l.store(w); err != nil {
				fail(fmt.Errorf("store the key %.80q in the table %s: %w", w.Key, w.table.Name, err))
			}
		}
		l.budget.Release(w.size())
	}
}

func (l *loader) store(w write) error {
	if !w.Expires.IsZero() && !w.Expires.After(time.Now()) {
		l.progress.Expired.Add(1)
	} else if err := l.put(w); errors.Is(err, client.ErrConflict) {
		l.progress.Kept.Add(1)
	} else if err != nil {
		return err
	}
	l.progress.add(w.Record)
	return nil
}

// put fails with client.ErrConflict if the key is to be kept.
func (l *loader) put(w write) error {
	table := l.Client.Table(w.table.Name)
	options := []client.WriteOption{client.ExpiresAt(w.Expires)} // even if zero, or the table's time to live would apply
	switch {
	case !l.KeepExisting:
	case weak(w.table.Mode) || weak(w.table.NextMode):
		// Such a table has no conditions, so another client's write may come in between.
		if _, err := table.Get(l.ctx, w.Key, client.Strong); !errors.Is(err, client.ErrNotFound) {
			return cmp.Or(err, client.ErrConflict)
		}
	default:
		options = append(options, client.IfAbsent())
	}
	_, err := table.Put(l.ctx, w.Key, w.Value, options...)
	return err
}
