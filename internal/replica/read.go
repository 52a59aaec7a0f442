package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Read returns the key's latest entry, linearizably.
func (s Store) Read(ctx context.Context, key rangetable.Key) (Entry, error) {
	record, _, err := s.register(key, kindData).read(ctx)
	if err != nil {
		return Entry{}, err
	}
	return entryOf(key, record)
}

// ReadRecord is Read, for a Store's Delegate.
func (s Store) ReadRecord(ctx context.Context, key rangetable.Key) (Record, error) {
	record, _, err := s.register(key, kindData).read(ctx)
	return record, err
}

func entryOf(key rangetable.Key, record Record) (Entry, error) {
	version, err := ParseVersion(record.Version)
	return Entry{Key: key, Value: record.Value, Version: version}, err
}

// read returns a record that a quorum holds, or has since replaced.
func (r register) read(ctx context.Context) (record Record, seen view, err error) {
	err = r.step(ctx, func(row *rangetable.Row, attempt int) (err error) {
		if record, seen, err = r.fetch(ctx, row, attempt); err != nil || seen.settled(record.Version) {
			return err
		}
		if r.Delegate != nil {
			if record, err = r.Delegate(ctx, row, r.Table, r.at.Key); err != nil {
				return &QuorumError{Row: row, Causes: []error{fmt.Errorf("the copies differ, and no server raised them: %w", err)}}
			}
			return nil
		}
		back := record
		back.Value = bytes.Clone(record.Value) // the caller gets the original
		err = raise(ctx, r.Env, row, raising{key: r.key, record: back, seen: seen}, attempt)
		if failure, ok := errors.AsType[*QuorumError](err); ok && failure.Has(ErrNoSpace) {
			// Full drives cannot take an unfinished write, but may agree on the one before it.
			seen = newView(r.Env, row)
			if r.fetchAll(ctx, seen, attempt, &record, seen.settled) == nil {
				return nil
			}
		}
		return err
	})
	return record, seen, err
}

// fetch is a collect that returns the value too. In the usual case only the
// nearest drive sends it, and the next confirms its version.
func (r register) fetch(ctx context.Context, row *rangetable.Row, attempt int) (Record, view, error) {
	seen := newView(r.Env, row)
	err := gather(ctx, r.Env, seen, question{first: seen.fewest(), attempt: attempt, ask: func(i int, p *peer, done func(Reply)) {
		op := OpGet
		if i == 1 {
			op = OpVersion
		}
		p.drive.Send(Request{Op: op, Epoch: row.Epoch, Key: r.key}, done)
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
	err = r.fetchAll(ctx, seen, attempt, &record, func([]byte) bool { return true })
	return record, seen, err
}

// fetchAll asks every drive for the value, until it has an undamaged record that
// is the highest of some quorum and that accept takes.
func (r register) fetchAll(ctx context.Context, seen view, attempt int, found *Record, accept func(version []byte) bool) error {
	err := gather(ctx, r.Env, seen, question{
		attempt: attempt,
		ask: func(_ int, p *peer, done func(Reply)) {
			p.drive.Send(Request{Op: OpGet, Epoch: seen.row.Epoch, Key: r.key}, done)
		},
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

// ReadNearest returns the key's entry from the nearest drive that answers. It
// may be stale.
func (s Store) ReadNearest(ctx context.Context, key rangetable.Key) (Entry, error) {
	data := s.register(key, kindData)
	var record Record
	err := s.step(ctx, data.at, func(row *rangetable.Row, attempt int) error {
		seen, err := askNearest(ctx, s.Env, row, attempt, func(_ int, p *peer, done func(Reply)) {
			p.drive.Send(Request{Op: OpGet, Epoch: row.Epoch, Key: data.key}, func(reply Reply) { done(checked(reply)) })
		})
		if err == nil {
			record = seen.peers[0].reply.Record
		}
		return err
	})
	if err != nil {
		return Entry{}, err
	}
	return entryOf(key, record)
}

// askNearest returns a view of one drive that answered. A move's targets are
// never asked, and copies that are behind only once the others have failed.
func askNearest(ctx context.Context, env Env, row *rangetable.Row, attempt int, ask func(int, *peer, func(Reply))) (view, error) {
	seen := newView(env, nearestChoices(row, attempt))
	answered := func(p peer) bool { return p.ok() }
	err := gather(ctx, env, seen, question{first: 1, attempt: attempt, ask: ask, enough: func(v view) bool {
		return slices.ContainsFunc(v.peers, answered)
	}})
	if err != nil {
		return view{}, err
	}
	i := slices.IndexFunc(seen.peers, answered)
	return view{row: row, peers: seen.peers[i : i+1]}, nil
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
