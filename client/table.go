package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// MaxValueSize is the most bytes that a value may have.
const MaxValueSize = replica.MaxValueSize

// Table reads and writes one table. A key is any bytes, from one up to the
// cluster's limit. It is safe for concurrent use.
type Table struct {
	_ [0]func() // not comparable, so that it can gain any field

	c    *Client
	name string
}

// Item is a key with its value.
type Item struct {
	Key     []byte
	Value   []byte
	Version Version
	// Expires is when the key will start to read as absent, or zero for never.
	Expires time.Time
}

// Table returns the table of that name. If there is none, its methods fail with
// ErrNoTable.
func (c *Client) Table(name string) *Table { return &Table{c: c, name: name} }

// Get returns a key's value, or ErrNotFound.
func (t *Table) Get(ctx context.Context, key []byte, options ...ReadOption) (Item, error) {
	consistency := consistencyOf(options)
	if err := consistency.check(); err != nil {
		return Item{}, err
	}
	var entry replica.Entry
	err := t.run(ctx, key, false, func(op *operation, store replica.Store, routing rangetable.Key) (err error) {
		entry, err = store.Read(ctx, routing, consistency.level())
		op.countRead(consistency)
		return err
	})
	if err != nil {
		return Item{}, err
	}
	if !entry.Version.Live() {
		return Item{}, ErrNotFound
	}
	return itemOf(key, entry), nil
}

func (op *operation) countRead(c Consistency) {
	demand := fsm.Demand{Strong: 1}
	if op.row != nil && op.rules.Near(op.row, c.level()) {
		demand = fsm.Demand{Nearest: 1}
	}
	op.c.accesses.add(op.row, fsm.Access{Demand: demand})
}

func itemOf(key []byte, entry replica.Entry) Item {
	if entry.Value == nil {
		entry.Value = []byte{}
	}
	item := Item{Key: key, Value: entry.Value, Version: Version(entry.Version.Token())}
	if entry.Version.Expiry != 0 {
		item.Expires = time.Unix(0, int64(entry.Version.Expiry))
	}
	return item
}

// Put stores a value, and returns once it is durable on as many drives as the table's
// Mode asks: by default a majority. It keeps neither key nor value.
func (t *Table) Put(ctx context.Context, key, value []byte, options ...WriteOption) (Version, error) {
	if len(value) > MaxValueSize {
		return "", fmt.Errorf("%w: the value has %d bytes, and the limit is %d", ErrInvalid, len(value), MaxValueSize)
	}
	version, err := t.write(ctx, key, replica.Change{Value: value}, options)
	if err != nil {
		return "", err
	}
	return Version(version.Token()), nil
}

// Delete removes a key. Without a condition, it is no error if there is none.
func (t *Table) Delete(ctx context.Context, key []byte, options ...WriteOption) error {
	_, err := t.write(ctx, key, replica.Change{Delete: true}, options)
	return err
}

func (t *Table) write(ctx context.Context, key []byte, change replica.Change, options []WriteOption) (version replica.Version, err error) {
	var o writeOptions
	for _, option := range options {
		option.applyWrite(&o)
	}
	cond, err := o.condition(change)
	if err = cmp.Or(err, o.shape(&change)); err != nil {
		return version, err
	}
	err = t.run(ctx, key, true, func(op *operation, store replica.Store, routing rangetable.Key) (err error) {
		if cond != nil {
			version, err = op.swap(ctx, store, routing, *cond, change)
		} else {
			version, err = store.Write(ctx, routing, change)
		}
		t.c.accesses.add(op.row, fsm.Access{Demand: fsm.Demand{Writes: 1}, Littered: cond != nil || change.Delete || version.Expiry != 0})
		return err
	})
	return version, err
}

// swap checks a refusal by the table's mode against the latest catalogue. It touched no
// drive, so no fence would tell this client that the mode has changed.
func (op *operation) swap(ctx context.Context, store replica.Store, key rangetable.Key, cond replica.Condition, change replica.Change) (replica.Version, error) {
	version, err := store.Swap(ctx, key, cond, change)
	if !errors.Is(err, replica.ErrNoSwaps) || errors.Is(err, replica.ErrUnknown) {
		return version, err
	}
	if _, _, err := op.c.readCatalogue(ctx); err != nil {
		return version, err
	}
	return store.Swap(ctx, key, cond, change)
}

// run does one operation on a key. If the table turns out to have been dropped
// and made again, and nothing was written, it starts over in the new one.
func (t *Table) run(ctx context.Context, key []byte, write bool, do func(*operation, replica.Store, rangetable.Key) error) error {
	if len(key) == 0 {
		return fmt.Errorf("%w: the key is empty", ErrInvalid)
	}
	if err := t.c.checkLength("key", key); err != nil {
		return err
	}
	return publicError(ctx, t.withEntry(ctx, write, func(table *tableEntry) error {
		op, store := t.c.begin(ctx, table)
		return do(op, store, table.routing(key))
	}))
}

func (t *Table) withEntry(ctx context.Context, write bool, use func(*tableEntry) error) error {
	do := func(table *tableEntry) error {
		if err := t.c.permit(ctx, table.ID, write); err != nil {
			return err
		}
		return use(table)
	}
	table, err := t.c.resolve(ctx, t.name)
	if err != nil {
		return err
	}
	if t.c.permit(ctx, table.ID, write) != nil && t.name != DefaultTable {
		// The credential may be for a later table of this name than the one that is cached.
		if latest, _, err := t.c.readCatalogue(ctx); err == nil {
			table = cmp.Or(latest.usable(t.name), table)
		}
	}
	if err = do(table); err != nil {
		if class, _ := classOf(err); class == ErrNoTable { //nolint:errorlint // classes are never wrapped
			if again := t.c.tables.Load().usable(t.name); again != nil {
				return do(again)
			}
		}
	}
	return err
}

func (c *Client) checkLength(what string, key []byte) error {
	if len(key) > c.keyLimit {
		return fmt.Errorf("%w: the %s has %d bytes, and the limit is %d", ErrInvalid, what, len(key), c.keyLimit)
	}
	return nil
}
