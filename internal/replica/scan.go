package replica

import (
	"bytes"
	"context"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// maxPageKeys bounds a listing, and minPageKeys keeps a short scan from
	// stepping over tombstones one round trip at a time.
	maxPageKeys = 200
	minPageKeys = 16
	// maxPageBytes bounds the values of one page, but for its last.
	maxPageBytes = 4 << 20
)

// Query is a scan. Each key is resolved as a read of its own, so it is no snapshot.
type Query struct {
	Span     rangetable.Span
	Reverse  bool
	Limit    int // 0: as many as make a page
	KeysOnly bool
	Level    Level
}

// Page is the next part of a scan. It may be empty although more follows.
type Page struct {
	Entries []Entry
	Rest    rangetable.Span // what is still to scan, unless Done
	Done    bool
}

// candidate is a listed key that may be live.
type candidate struct {
	Entry
	raw   []byte // the listed version
	whole bool   // the listing brought its value
	// holder has raw. It is nil if the drives disagree, or if the value could not
	// be had from it, and the key then needs a read of its own.
	holder Drive
}

func (c candidate) lacksValue() bool { return c.holder != nil && !c.whole && c.Version.Size > 0 }

// Scan returns the first page of q, from a single range.
func (s Store) Scan(ctx context.Context, q Query) (Page, error) {
	if q.Span.Empty() {
		return Page{Done: true}, nil
	}
	if q.Limit <= 0 || q.Limit > maxPageKeys {
		q.Limit = maxPageKeys
	}
	pages, alone, err := s.list(ctx, q)
	if err != nil {
		return Page{}, err
	}
	found, last, err := s.candidates(pages, alone, q)
	if err != nil {
		return Page{}, err
	}
	if !q.KeysOnly && slices.ContainsFunc(found, candidate.lacksValue) {
		s.fetchValues(ctx, pages.row.Epoch, found)
	}
	page := advance(q, pages.row.Span, last)
	page.Entries, err = s.resolve(ctx, q, found)
	return page, err
}

// list asks for the first keys of q, clamped to the row: a drive may still hold
// keys that have moved away. alone means that one drive's word is enough.
func (s Store) list(ctx context.Context, q Query) (pages view, alone bool, err error) {
	at := rangetable.Position{Key: q.Span.Start}
	if q.Reverse {
		at = rangetable.Position{Key: q.Span.End, Before: true}
	}
	err = s.step(ctx, at, func(row *rangetable.Row, attempt int) (err error) {
		req := Request{Op: OpList, Epoch: row.Epoch, Reverse: q.Reverse, Limit: max(q.Limit, minPageKeys)}
		req.Key, req.End = section(s.Table, kindData).Bounds(q.Span.Intersect(row.Span))
		rules := s.Router.Rules()
		near := rules.Near(row, q.Level)
		ask := func(i int, p *peer, done func(Reply)) {
			req := req
			if !q.KeysOnly && (i == 0 || near) {
				req.ValuesFor = q.Limit
			}
			p.drive.Send(req, done)
		}
		if alone = near; near {
			if q.Level == Usual {
				s.watch(at, row, req.Key)
			}
			nearest, err := askNearest(ctx, s.Env, row, attempt, ask)
			pages = view{row: row, peers: []peer{nearest}}
			return err
		}
		if rules.leased(row) {
			if pages, alone = s.askTail(ctx, row, req.Key, ask); alone {
				return nil
			}
		}
		pages = newView(s.Env, row)
		pages.must = rules.witnesses(row, q.Level)
		return gather(ctx, s.Env, pages, question{first: pages.fewest(), attempt: attempt, ask: ask})
	})
	return pages, alone, err
}

// candidates merges the listings. last is the last drive key that it dealt with,
// or nil if nothing is left in this row.
func (s Store) candidates(pages view, alone bool, q Query) (found []candidate, last []byte, err error) {
	merge, size := newMerger(pages, q.Reverse), 0
	found = make([]candidate, 0, min(q.Limit, len(pages.peers[0].reply.Listed)))
	for key := merge.next(); key != nil; key = merge.next() {
		c := candidate{raw: pages.highest()}
		if c.Version, err = ParseVersion(c.raw); err != nil {
			return nil, nil, err
		}
		if alone || pages.settled(c.raw) {
			if !c.Version.asOf(s.Env).Live() {
				continue
			}
			holder := pages.holder(c.raw)
			if c.holder = holder.drive; holder.reply.Record.matches(c.Version) {
				c.Value, c.whole = holder.reply.Record.Value, true
			}
		}
		c.Key = rangetable.Key(key[sectionSize:])
		found = append(found, c)
		if !q.KeysOnly {
			size += int(c.Version.Size)
		}
		if len(found) == q.Limit || size >= maxPageBytes {
			return found, key, nil
		}
	}
	return found, merge.horizon, nil
}

// advance returns an empty page that resumes after last, or else after the row.
func advance(q Query, row rangetable.Span, last []byte) Page {
	rest := q.Span
	if q.Reverse {
		if rest.End = row.Start; last != nil {
			rest.End = rangetable.Key(last[sectionSize:])
		}
		return Page{Rest: rest, Done: rest.End == "" || rest.Empty()}
	}
	if rest.Start = row.End; last != nil {
		rest.Start = rangetable.Key(last[sectionSize:]) + "\x00"
	}
	return Page{Rest: rest, Done: rest.Start == "" || rest.Empty()}
}

// fetchValues gets the missing values all at once, each from a drive that listed it. It
// gives up on the rest when replies stop coming.
func (s Store) fetchValues(ctx context.Context, epoch rangetable.Epoch, found []candidate) {
	in := &inbox{peers: make([]peer, len(found)), signal: s.Env.NewSignal()}
	data := section(s.Table, kindData)
	for i, c := range found {
		if c.lacksValue() {
			c.holder.Send(Request{Op: OpGet, Epoch: epoch, Key: data.Key(c.Key)}, func(reply Reply) { in.deliver(i, checked(reply)) })
		}
	}
	for i := range found {
		c := &found[i]
		if !c.lacksValue() {
			continue
		}
		reply, ok := in.await(ctx, i, valuePatience*c.holder.Patience())
		if !ok {
			ctx = expired
		}
		if c.Value = reply.Record.Value; !ok || reply.Err != nil || !bytes.Equal(reply.Record.Version, c.raw) {
			c.holder = nil
		}
	}
}

// expired makes a wait return at once.
var expired = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// valuePatience stretches a drive's patience for replies that may be large.
const valuePatience = 8

// resolve reads the keys that the listing did not settle, and drops the dead.
func (s Store) resolve(ctx context.Context, q Query, found []candidate) ([]Entry, error) {
	entries := make([]Entry, len(found))
	for i, c := range found {
		if entries[i] = c.Entry; c.holder != nil {
			continue
		}
		var err error
		if entries[i], err = s.Read(ctx, c.Key, q.Level); err != nil {
			return nil, err
		}
		if q.KeysOnly {
			entries[i].Value = nil
		}
	}
	return slices.DeleteFunc(entries, func(e Entry) bool { return !e.Version.Live() }), nil
}
