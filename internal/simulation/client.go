package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Clients use two tables. The third has a record or two, and may be dropped.
const (
	firstTable replica.TableID = iota + 1
	doomedTable
	secondTable
)

var longAgo = time.Unix(1, 0)

// client does one operation after another, and records what it sees.
type client struct {
	router
	// known is the live version of each key that it last saw.
	known map[*register]state
	busy  bool
	// A reader learns of no new row from its writes.
	reader bool
}

func (w *world) newClient(site int) *client {
	c := &client{router: router{process: w.newProcess(fmt.Sprint("client", len(w.clients)), site)}, known: map[*register]state{}}
	c.leases.Term, c.generation = lease, w.catalogue.latest()
	w.clients = append(w.clients, c)
	return c
}

func (w *world) startClient() {
	c := w.newClient(w.rng.IntN(len(w.regions)))
	c.reader = len(w.plan.modes) > 0 && len(w.clients) > 2 && w.chance(0.7)
	if c.busy = true; w.chance(0.5) {
		c.loss = w.plan.flaky
	}
	w.spawn(c.process, func() {
		for w.sleep(forever, w.between(0, w.plan.think)); !w.calm; w.sleep(forever, w.between(0, w.plan.think)) {
			c.operate()
		}
		c.busy, w.quietAt = false, max(w.quietAt, w.now+tick) // its last third copy is still on its way
	})
}

func (c *client) store(table replica.TableID) replica.Store {
	c.table, c.weak = table, false
	return replica.Store{Env: c.process, Router: &c.router, Table: table, Leases: &c.leases}
}

func (w *world) timeout(d time.Duration) *scope {
	ctx := newScope()
	w.after(d, func() { ctx.end(context.DeadlineExceeded) })
	return ctx
}

func (c *client) operate() {
	w := c.w
	key, ctx := pick(w, w.history.keys), w.timeout(w.between(0, w.plan.patience)+20*ms)
	v := verb(w.weighted(w.plan.verbs[:]))
	if c.reader && v != scan {
		v = get
	}
	// Errors are in the history, and most of them are expected.
	switch v {
	case get:
		_ = c.get(ctx, key)
	case scan:
		_ = c.scan(ctx, key.table, c.query())
	default:
		_ = c.write(ctx, key, v)
	}
	if row := c.cache.Lookup(rangetable.Position{Key: key.key}); row != nil && w.plan.countEvery > 0 && !w.calm {
		if l := w.region(row.Owner).leader; l != nil {
			// One operation stands for many, or no range would be worth moving.
			demand := fsm.Demand{Region: w.regions[c.site].name, Strong: 1000}
			l.accesses = append(l.accesses, fsm.Access{Key: key.key, Demand: demand, Littered: v != get && v != scan && v != put})
		}
	}
}

func (c *client) get(ctx context.Context, key *register) error {
	began := c.w.history.tick()
	entry, err := c.store(key.table).Read(ctx, key.key, replica.Usual)
	if err == nil {
		c.saw(key, get, began, entry, false)
	}
	return err
}

func (c *client) saw(key *register, v verb, began int64, entry replica.Entry, keysOnly bool) {
	var found state
	if entry.Version.Live() {
		if found = (state{string(entry.Value), entry.Version.Token()}); keysOnly {
			found.value = key.values[found.token]
		}
		c.known[key] = found
	}
	c.w.finish(key.add(&operation{client: c.name, verb: v, state: found, began: began, weak: c.weak}), succeeded)
}

// write does a put, a delete or a swap. A swap with no version to go by expects none.
func (c *client) write(ctx context.Context, key *register, v verb) error {
	w := c.w
	if (v == putIfVersion || v == deleteIfVersion) && (c.known[key] == state{} || w.chance(0.5)) {
		if err := c.get(ctx, key); err != nil {
			return err
		}
		if (c.known[key] == state{}) {
			v = putIfAbsent
		}
	}
	op := key.add(&operation{client: c.name, verb: v, began: w.history.tick()})
	change := replica.Change{Delete: v == remove || v == deleteIfVersion, Everywhere: w.faulty(0.03)}
	if !change.Delete {
		op.value = fmt.Sprint("v", op.began, strings.Repeat(".", w.rng.IntN(w.plan.padding+1)))
		if change.Value = []byte(op.value); w.chance(0.1) {
			change.Expires = clockStart.AddDate(1, 0, 0)
		}
	} else if w.chance(0.2) {
		// By every clock, this is a delete.
		change.Delete, change.Value, change.Expires = false, []byte("expired"), longAgo
	}
	if v == putIfVersion || v == deleteIfVersion {
		op.expect = c.known[key]
	}
	var version replica.Version
	var err error
	if v.swaps() {
		version, err = c.store(key.table).Swap(ctx, key.key, replica.Condition{Token: op.expect.token}, change)
	} else {
		version, err = c.store(key.table).Write(ctx, key.key, change)
	}
	if op.stamp, op.weak = version.Stamp, c.weak; err == nil && op.value != "" {
		op.token = version.Token()
		c.known[key] = op.state
	}
	w.finish(op, outcomeOf(err))
	return err
}

func outcomeOf(err error) outcome {
	switch {
	case err == nil:
		return succeeded
	case errors.Is(err, replica.ErrUnknown):
		return unknown
	case errors.Is(err, replica.ErrConflict):
		return conflicted
	}
	return notApplied
}

func (c *client) query() replica.Query {
	w := c.w
	q := replica.Query{Level: replica.Usual, Reverse: w.chance(0.4), KeysOnly: w.chance(0.3), Limit: w.rng.IntN(3)}
	if w.chance(0.3) {
		q.Span.Start = pick(w, w.history.keys).key
	}
	if w.chance(0.3) {
		q.Span.End = pick(w, w.history.keys).key
	}
	return q
}

// scan records a read of every key that a page returned or passed over.
func (c *client) scan(ctx context.Context, table replica.TableID, q replica.Query) error {
	for {
		began := c.w.history.tick()
		page, err := c.store(table).Scan(ctx, q)
		if err != nil {
			return err
		}
		covered := slices.DeleteFunc(slices.Clone(c.w.history.keys), func(key *register) bool {
			return key.table != table || !q.Span.Contains(key.key) || (!page.Done && page.Rest.Contains(key.key))
		})
		if q.Reverse {
			slices.Reverse(covered)
		}
		left := page.Entries
		for _, key := range covered {
			var entry replica.Entry
			if len(left) > 0 && left[0].Key == key.key {
				entry, left = left[0], left[1:]
			}
			c.saw(key, scan, began, entry, q.KeysOnly)
		}
		if len(left) > 0 || (q.Limit > 0 && len(page.Entries) > q.Limit) {
			c.w.fail(fmt.Errorf("%w: the scan %+v returned keys out of order or out of bounds: %+v", ErrUnsafe, q, page))
		}
		if q.Span = page.Rest; page.Done {
			return nil
		}
	}
}
