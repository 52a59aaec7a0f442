package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const defaultGrace, defaultAbandon = 5 * time.Minute, time.Hour

// CollectOptions tunes Collect. No choice endangers a stored object.
type CollectOptions struct {
	_ [0]func() // not comparable, so that it can gain any field

	// Grace is how long chunks stay for readers once they are found unused. The default is
	// 5 minutes, and a negative one is none.
	Grace time.Duration
	// Abandon is how long a write may stall before it is taken for dead, and made to fail.
	// The default is an hour, and a negative one is no time at all.
	Abandon time.Duration
	// Uploads, if positive, aborts the multipart uploads that began longer ago.
	Uploads time.Duration
}

// Collected is what a Collect did. A chunk has up to 1 MiB.
type Collected struct {
	// Deleted chunks are gone, and Waiting ones go in a pass after their grace.
	Deleted, Waiting int64
	// Writes and Uploads count those that it ended.
	Writes, Uploads int64
}

// Collect deletes the chunks that nothing refers to, and what dead writers and deleted
// buckets left behind. It reads every record and every chunk's key, while all else goes
// on. If another pass starts meanwhile, this one fails with ErrConflict.
func (s *Store) Collect(ctx context.Context, o CollectOptions) (Collected, error) {
	return s.collect(ctx, o, always)
}

// pass is one run of the collector. No scan is a snapshot, so it rests on their order:
//
//  1. List the chunks. Only these can be deleted, and each one's intent was stored before it.
//  2. Scan the intents. One that has ended committed before step 4, or never will.
//  3. Renew the turn, and delete the intents that had ended.
//  4. Scan the records.
//  5. Scan the intents again. A reference that moved behind the scan of step 4 was declared
//     while its source still had it, and such an intent stays until a pass's step 3.
//  6. Renew the turn. That fails if another pass has reached its step 3 since ours.
//
// Chunks that none of those refer to cannot be referred to again.
type pass struct {
	s *Store
	CollectOptions
	Collected
	turn   turn
	unused chunkSet
	// writing has the blobs of intents.
	writing map[id]bool
	// buckets and uploads say whether each one met so far exists.
	buckets map[id]bool
	uploads map[string]bool
}

// collect takes the turn from the version base of its record.
func (s *Store) collect(ctx context.Context, o CollectOptions, base client.Version) (Collected, error) {
	o.Grace, o.Abandon = cmp.Or(o.Grace, defaultGrace), cmp.Or(o.Abandon, defaultAbandon)
	p := &pass{
		s: s, CollectOptions: o, turn: turn{s: s, version: base, began: time.Now()},
		unused: chunkSet{}, writing: map[id]bool{}, buckets: map[id]bool{}, uploads: map[string]bool{},
	}
	for _, step := range []func(context.Context) error{
		p.turn.renew, p.listChunks, p.sweepCondemned, p.settleIntents, p.markRecords, p.markIntents, p.turn.renew, p.condemn, p.turn.renew,
	} {
		if err := step(ctx); err != nil {
			return p.Collected, fmt.Errorf("collect: %w", err)
		}
	}
	return p.Collected, nil
}

// older is true of any time if age is negative, whatever the clocks say.
func older(t time.Time, age time.Duration) bool { return age < 0 || time.Since(t) >= age }

// each is the function of that name, and keeps the turn meanwhile.
func (p *pass) each(ctx context.Context, t table, o client.ScanOptions, visit func(client.Item) error) error {
	return each(ctx, t, o, func(item client.Item) error {
		if err := p.turn.keep(ctx); err != nil {
			return err
		}
		return visit(item)
	})
}

func (p *pass) listChunks(ctx context.Context) error {
	return p.each(ctx, p.s.data, client.ScanOptions{KeysOnly: true}, func(item client.Item) error {
		c, err := parseChunk(item.Key)
		p.unused.add(c)
		return err
	})
}

// sweepCondemned deletes what earlier passes found, if its grace is over.
func (p *pass) sweepCondemned(ctx context.Context) error {
	return p.each(ctx, p.s.meta, under(condemnedKeys), func(item client.Item) error {
		c, err := decodeCondemned(item)
		if err != nil {
			return err
		}
		for group, bits := range c.chunks {
			p.unused.removeBits(group, bits)
		}
		if !older(c.since, p.Grace) {
			p.Waiting += c.chunks.size()
			return nil
		}
		if err = p.sweep(ctx, c.chunks); err != nil {
			return err
		}
		return p.s.meta.delete(ctx, string(item.Key), always)
	})
}

func (s chunkSet) size() (n int64) {
	for _, set := range s {
		n += int64(bits.OnesCount64(set))
	}
	return n
}

func (p *pass) sweep(ctx context.Context, chunks chunkSet) (err error) {
	deletes := newCrew(ctx, deleteWindow)
	for c := range chunks.all() {
		if err = p.turn.keep(ctx); err == nil {
			err = deletes.start(func(ctx context.Context) error { return p.s.data.delete(ctx, c.key(), always) })
		}
		if err != nil {
			break
		}
	}
	if err = deletes.wait(err); err == nil {
		p.Deleted += chunks.size()
	}
	return err
}

func (p *pass) settleIntents(ctx context.Context) error {
	var ended []string
	err := p.each(ctx, p.s.meta, under(intentKeys), func(item client.Item) error {
		in, err := decodeIntent(item)
		if err != nil {
			return err
		}
		over, err := p.settle(ctx, item, in)
		if over {
			ended = append(ended, string(item.Key))
		} else {
			p.markIntent(item, in)
		}
		return err
	})
	if err == nil {
		err = p.turn.renew(ctx)
	}
	deletes := newCrew(ctx, deleteWindow)
	for i := 0; i < len(ended) && err == nil; i++ {
		err = deletes.start(func(ctx context.Context) error { return p.s.meta.delete(ctx, ended[i], always) })
	}
	return deletes.wait(err)
}

// settle ends an intent that has stalled, and reports whether it can no longer commit.
func (p *pass) settle(ctx context.Context, item client.Item, in *intent) (over bool, err error) {
	switch {
	case in.state == intentDone:
		return true, nil
	case in.state == intentOpen && !older(in.renewed, p.Abandon):
		return false, nil
	case in.state == intentOpen:
		in.state = intentRevoked
		if _, err = p.s.meta.put(ctx, string(item.Key), in.encode(), item.Version); err != nil {
			return false, unlessConflict(err)
		}
		p.Writes++
	}
	// Whoever wins this swap, the intent's base is gone after it.
	target, err := p.s.meta.get(ctx, in.key)
	if err == nil && target.Version == in.base {
		_, err = p.s.meta.put(ctx, in.key, target.Value, in.base)
	}
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrConflict) {
		return true, nil
	}
	return false, err
}

func (p *pass) markIntent(item client.Item, in *intent) {
	p.writing[id(item.Key[1:])] = true
	p.unused.removeExtents(in.shared, int64(p.s.chunkSize))
}

func (p *pass) markIntents(ctx context.Context) error {
	return p.each(ctx, p.s.meta, under(intentKeys), func(item client.Item) error {
		in, err := decodeIntent(item)
		if err == nil {
			p.markIntent(item, in)
		}
		return err
	})
}

// condemn deals with what is still unused.
func (p *pass) condemn(ctx context.Context) error {
	maps.DeleteFunc(p.unused, func(group chunk, _ uint64) bool { return p.writing[group.blob] })
	if p.Grace < 0 {
		return p.sweep(ctx, p.unused)
	}
	batch, left := chunkSet{}, len(p.unused)
	for group, bits := range p.unused {
		if batch[group], left = bits, left-1; len(batch) < maxCondemnedGroups && left > 0 {
			continue
		}
		if _, err := p.s.meta.put(ctx, condemnedKeys+newID().raw(), condemned{now(), batch}.encode(), always); err != nil {
			return err
		}
		p.Waiting += batch.size()
		clear(batch)
	}
	return nil
}
