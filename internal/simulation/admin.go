package simulation

import (
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file makes a link a jobs.Admin.

// command runs do when the request reaches the drive, which may be late or twice.
func (l *link) command(ctx context.Context, do func(*disk) error) error {
	return (&message{from: l.from, site: l.to.site, link: l, serve: func(m *message) { m.answer(replica.Reply{Err: do(l.to)}) }}).call(ctx)
}

func (l *link) fenced(ctx context.Context, epoch rangetable.Epoch, do func(*disk)) error {
	return l.command(ctx, func(d *disk) error {
		err := d.admits(epoch)
		if err == nil {
			do(d)
		}
		return err
	})
}

// CanPush takes no round trip, since a connection's greeting tells.
func (l *link) CanPush(context.Context) (bool, error) { return l.to.extended, l.to.answers() }

func (l *link) Epoch(ctx context.Context) (epoch rangetable.Epoch, err error) {
	err = l.command(ctx, func(d *disk) error {
		epoch = d.epoch
		return d.answers()
	})
	return epoch, err
}

func (l *link) SetEpoch(ctx context.Context, from, to rangetable.Epoch) error {
	return l.command(ctx, func(d *disk) error {
		if d.epoch == to {
			return d.answers()
		}
		err := d.admits(from)
		if err == nil {
			if d.epoch = to; d.w.trace != nil {
				d.w.logf("%s goes from %v to %v for %s", d.wwn, from, to, l.from.name)
			}
		}
		return err
	})
}

func (l *link) Grant(ctx context.Context, epoch rangetable.Epoch, pushers ...int64) error {
	return l.fenced(ctx, epoch, func(d *disk) { d.pushers = pushers })
}

func (l *link) Flush(ctx context.Context, epoch rangetable.Epoch) error {
	return l.fenced(ctx, epoch, func(d *disk) {
		for i := range d.records {
			d.records[i].volatile = false
		}
	})
}

// DeleteKeys goes in two parts, so that a fault can fall between them.
func (l *link) DeleteKeys(ctx context.Context, epoch rangetable.Epoch, keys [][]byte) error {
	cut := l.from.w.rng.IntN(len(keys) + 1)
	for _, part := range [][][]byte{keys[:cut], keys[cut:]} {
		if err := l.delete(ctx, epoch, func(r stored) bool {
			return slices.ContainsFunc(part, func(key []byte) bool { return bytes.Equal(key, r.key) })
		}); err != nil {
			return err
		}
	}
	return nil
}

func (l *link) DeleteRange(ctx context.Context, epoch rangetable.Epoch, start, end []byte) error {
	return l.delete(ctx, epoch, func(r stored) bool {
		return bytes.Compare(r.key, start) >= 0 && (len(end) == 0 || bytes.Compare(r.key, end) < 0)
	})
}

func (l *link) delete(ctx context.Context, epoch rangetable.Epoch, doomed func(stored) bool) error {
	return l.fenced(ctx, epoch, func(d *disk) {
		for _, r := range d.records {
			if d.w.trace != nil && doomed(r) {
				d.w.logf("%s at %v deletes %s for %s", d.wwn, d.epoch, r, l.from.name)
			}
		}
		d.remove(doomed)
	})
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (l *link) Verify(ctx context.Context, epoch rangetable.Epoch, start, end []byte) (damaged [][]byte, err error) {
	err = l.fenced(ctx, epoch, func(d *disk) {
		for _, r := range d.between(start, end) {
			if binary.BigEndian.Uint32(r.Tag) != crc32.Checksum(r.Value, castagnoli) {
				damaged = append(damaged, r.key)
			}
		}
	})
	return damaged, err
}

// Push has the source read the records and send them on, whatever becomes of the caller.
func (l *link) Push(ctx context.Context, epoch rangetable.Epoch, push jobs.Push) ([]error, error) {
	source, peer := l.to, l.from.w.byWWN[push.To.WWN]
	results := make([]error, len(push.Keys))
	err := (&message{from: l.from, site: source.site, link: l, serve: func(m *message) {
		if err := source.admitsPush(epoch, push); err != nil {
			m.answer(replica.Reply{Err: err})
			return
		}
		records := make([]stored, len(push.Keys))
		for i, key := range push.Keys {
			records[i] = stored{key: key, Record: source.get(key), volatile: push.Pusher != 0}
		}
		(&message{from: source.pusher, site: peer.site, link: source.pusher.link(peer), done: m.answer, serve: func(onward *message) {
			outcomes := peer.receive(records, push)
			if m.done != nil && onward.done != nil {
				copy(results, outcomes)
			}
			onward.answer(replica.Reply{})
		}}).send()
	}}).call(ctx)
	if err != nil {
		return slices.Repeat([]error{err}, len(push.Keys)), err
	}
	return results, nil
}

func (d *disk) admitsPush(epoch rangetable.Epoch, push jobs.Push) error {
	if push.Pusher != 0 && !slices.Contains(d.pushers, push.Pusher) {
		return errDenied
	}
	return d.admits(epoch)
}

func (d *disk) receive(records []stored, push jobs.Push) []error {
	results := make([]error, len(records))
	for i, r := range records {
		if r.Version == nil {
			continue
		}
		if results[i] = d.admitsPush(push.ToEpoch, push); results[i] == nil {
			results[i] = d.put(r, nil, push.Pusher == 0)
		}
		if results[i] == nil && push.Pusher == 0 {
			d.w.count("extended pushes")
		} else if results[i] == nil {
			d.w.count("standard pushes")
		}
	}
	return results
}
