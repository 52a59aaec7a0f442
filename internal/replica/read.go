package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Read returns the key's entry.
func (s Store) Read(ctx context.Context, key rangetable.Key, level Level) (Entry, error) {
	data := s.register(key, kindData)
	var record Record
	err := data.step(ctx, func(row *rangetable.Row, attempt int) (err error) {
		record, err = data.readAt(ctx, row, level, attempt)
		return err
	})
	if err != nil {
		return Entry{}, err
	}
	version, err := ParseVersion(record.Version)
	entry := Entry{Key: key, Version: version.asOf(s.Env)}
	if entry.Version.Live() {
		entry.Value = record.Value
	}
	return entry, err
}

// ReadRecord is a strong read for a Store's Delegate.
func (s Store) ReadRecord(ctx context.Context, key rangetable.Key) (Record, error) {
	record, _, err := s.register(key, kindData).read(ctx)
	return record, err
}

// readAt asks the drives that the rules name for that level.
func (r register) readAt(ctx context.Context, row *rangetable.Row, level Level, attempt int) (record Record, err error) {
	switch rules := r.rules(); {
	case rules.Near(row, level):
		if level == Usual {
			r.watch(r.at, row, r.key)
		}
		nearest, err := askNearest(ctx, r.Env, row, attempt, r.getter(row))
		return nearest.reply.Record, err
	case rules.loose(level):
		record, _, err = r.fetch(ctx, row, rules.witnesses(row, level), attempt)
		return record, err
	case rules.leased(row):
		if tail, ok := r.askTail(ctx, row, r.key, r.getter(row)); ok {
			return tail.peers[0].reply.Record, nil
		}
	}
	record, _, err = r.settle(ctx, row, attempt)
	return record, err
}

// getter asks a drive for the value, and takes a damaged one for a failure.
func (r register) getter(row *rangetable.Row) func(int, *peer, func(Reply)) {
	key := r.key
	return func(_ int, p *peer, done func(Reply)) {
		p.drive.Send(Request{Op: OpGet, Epoch: row.Epoch, Key: key}, func(reply Reply) { done(checked(reply)) })
	}
}

// read is settle, repeated until it succeeds.
func (r register) read(ctx context.Context) (record Record, seen view, err error) {
	err = r.step(ctx, func(row *rangetable.Row, attempt int) (err error) {
		record, seen, err = r.settle(ctx, row, attempt)
		return err
	})
	return record, seen, err
}

// settle returns a record that a quorum holds, with a chain's tail, or has since replaced.
func (r register) settle(ctx context.Context, row *rangetable.Row, attempt int) (record Record, seen view, err error) {
	must, mode := r.rules().witnesses(row, Usual), Quorum
	if record, seen, err = r.fetch(ctx, row, must, attempt); err != nil || seen.settled(record.Version) {
		return record, seen, err
	}
	if r.Delegate != nil {
		if record, err = r.Delegate(ctx, row, r.Table, r.at.Key); err != nil {
			err = &QuorumError{Row: row, Causes: []error{fmt.Errorf("the copies differ, and no server raised them: %w", err)}}
		}
		return record, seen, err
	}
	if must != 0 {
		mode = Chain
	}
	back := record
	back.Value = bytes.Clone(record.Value) // the caller gets the original
	err = r.raiseBy(ctx, mode, row, raising{key: r.key, record: back, seen: seen}, attempt)
	if failure, ok := errors.AsType[*QuorumError](err); ok && failure.Has(ErrNoSpace) {
		// Full drives cannot take an unfinished write, but may agree on the one before it.
		seen = newView(r.Env, row)
		if seen.must = must; r.fetchAll(ctx, seen, attempt, &record, seen.settled) == nil {
			return record, seen, nil
		}
	}
	return record, seen, err
}

// fetch is a collect that returns the value too. In the usual case only the
// nearest drive sends it, and the next confirms its version.
func (r register) fetch(ctx context.Context, row *rangetable.Row, must driveSet, attempt int) (Record, view, error) {
	seen := newView(r.Env, row)
	seen.must = must
	err := gather(ctx, r.Env, seen, question{first: seen.fewest(), attempt: attempt, ask: func(i int, p *peer, done func(Reply)) {
		if i == 1 {
			p.drive.Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: r.key}, done)
		} else {
			seen.get(p, r.key, done)
		}
	}})
	if err != nil {
		return Record{}, seen, err
	}
	if _, err := ParseVersion(seen.highest()); err != nil {
		return Record{}, seen, err
	}
	if record, ok := seen.valueOf(seen.highest()); ok {
		return record, seen, nil
	}
	var record Record
	seen = newView(r.Env, row)
	seen.must = must
	err = r.fetchAll(ctx, seen, attempt, &record, func([]byte) bool { return true })
	return record, seen, err
}

// fetchAll asks every drive for the value, until it has an undamaged record that
// is the highest of some quorum and that accept takes.
func (r register) fetchAll(ctx context.Context, seen view, attempt int, found *Record, accept func(version []byte) bool) error {
	err := gather(ctx, r.Env, seen, question{
		attempt: attempt,
		ask:     func(_ int, p *peer, done func(Reply)) { seen.get(p, r.key, done) },
		enough: func(v view) bool {
			for i := range v.peers {
				version := v.peers[i].reply.Record.Version
				atMost := func(p *peer) bool { return p.ok() && bytes.Compare(p.reply.Record.Version, version) <= 0 }
				if !v.peers[i].ok() || !v.quorum(atMost) || !accept(version) {
					continue
				}
				if record, ok := v.peers[i].reply.Record.whole(); ok {
					*found = record
					return true
				}
			}
			return false
		},
	})
	if err == nil {
		return nil
	}
	for i := range seen.peers {
		if p := &seen.peers[i]; p.ok() {
			p.reply = checked(p.reply)
		}
	}
	return seen.failure()
}

// get asks for a value. Where no drive can stand in for another, one that cannot read
// the value may still vouch for its version.
func (v view) get(p *peer, key []byte, done func(Reply)) {
	drive, req := p.drive, Request{Op: OpGet, Epoch: v.row.Epoch, Key: key}
	if v.must == 0 {
		drive.Send(req, done)
		return
	}
	drive.Send(req, func(reply Reply) {
		if errors.Is(reply.Err, ErrCorrupt) {
			drive.Send(Request{Op: OpVersion, Epoch: req.Epoch, Key: key}, done)
		} else {
			done(reply)
		}
	})
}

// valueOf returns an undamaged record of that version, if a drive sent one.
func (v view) valueOf(version []byte) (Record, bool) {
	for i := range v.peers {
		if p := &v.peers[i]; p.ok() && bytes.Equal(p.reply.Record.Version, version) {
			if record, ok := p.reply.Record.whole(); ok {
				return record, true
			}
		}
	}
	return Record{}, false
}

// checked turns the reply to an OpGet into a failure if its value is damaged.
func checked(reply Reply) Reply {
	if reply.Err != nil {
		return reply
	}
	record, ok := reply.Record.whole()
	if !ok {
		return Reply{Err: ErrCorrupt}
	}
	return Reply{Record: record}
}

// sparePeers has the peers of nearest reads, which keep only one of them.
var sparePeers = sync.Pool{New: func() any { return new([]peer) }}

// askNearest returns one drive that answered. A move's targets are never asked, and
// copies that are behind only once the others have failed. Ask must not keep its peer.
func askNearest(ctx context.Context, env Env, row *rangetable.Row, attempt int, ask func(int, *peer, func(Reply))) (peer, error) {
	spare := sparePeers.Get().(*[]peer)
	seen := newViewIn(*spare, env, nearestChoices(row, attempt))
	defer func() {
		clear(seen.peers)
		*spare = seen.peers[:0]
		sparePeers.Put(spare)
	}()
	if err := gather(ctx, env, seen, question{first: 1, attempt: attempt, ask: ask, enough: view.anyOK}); err != nil {
		return peer{}, err
	}
	return seen.peers[slices.IndexFunc(seen.peers, func(p peer) bool { return p.ok() })], nil
}

func nearestChoices(row *rangetable.Row, attempt int) *rangetable.Row {
	behind := func(d rangetable.Drive) bool { return d.Behind }
	avoid := attempt%3 < 2 && slices.ContainsFunc(row.Drives, behind)
	if !avoid && len(row.Targets) == 0 {
		return row
	}
	current := *row
	current.Targets = nil
	if fresh := slices.DeleteFunc(slices.Clone(row.Drives), behind); avoid && len(fresh) > 0 {
		current.Drives = fresh
	}
	return &current
}
