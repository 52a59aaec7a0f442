package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// ScanOptions selects keys; the zero value is the whole table. The selections
// combine. A hashed table has no key order, so it takes no Prefix, Start or End.
type ScanOptions struct {
	Prefix []byte
	// Start is the lowest key, and End the first that is too high, also with Reverse.
	Start, End []byte
	// After resumes a scan past a key that it returned.
	After   []byte
	Reverse bool
	// Limit is the most items to return, or 0 for all.
	Limit int
	// KeysOnly leaves each item's Value nil.
	KeysOnly    bool
	Consistency Consistency
}

// Scan iterates over a table in key order, across ranges and regions. It ends
// after its first error. Each key is read as by Get, so the scan is no snapshot.
func (t *Table) Scan(ctx context.Context, options ScanOptions) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		if err := t.scan(ctx, options, false, func(item Item) bool { return yield(item, nil) }); err != nil {
			yield(Item{}, err)
		}
	}
}

// GetNext returns the item with the lowest key above the given one, which need
// not exist and may be empty. It fails with ErrNotFound at the end of the table.
func (t *Table) GetNext(ctx context.Context, key []byte, options ...ReadOption) (Item, error) {
	return t.neighbour(ctx, ScanOptions{After: key, Consistency: consistencyOf(options)})
}

// GetPrevious is GetNext in the other direction. The empty key gives the last item.
func (t *Table) GetPrevious(ctx context.Context, key []byte, options ...ReadOption) (Item, error) {
	return t.neighbour(ctx, ScanOptions{After: key, Reverse: true, Consistency: consistencyOf(options)})
}

func (t *Table) neighbour(ctx context.Context, options ScanOptions) (found Item, err error) {
	options.Limit = 1
	err = t.scan(ctx, options, true, func(item Item) bool {
		found = item
		return false
	})
	if err == nil && found.Key == nil {
		err = ErrNotFound
	}
	return found, err
}

func (t *Table) scan(ctx context.Context, o ScanOptions, needsOrder bool, yield func(Item) bool) error {
	if err := o.check(t.c); err != nil {
		return err
	}
	needsOrder = needsOrder || len(o.Prefix)+len(o.Start)+len(o.End) > 0
	seen := 0
	return publicError(ctx, t.withEntry(ctx, false, func(table *tableEntry) error {
		if table.Hashed && needsOrder {
			return t.c.refuseOrder(ctx, table)
		}
		if seen > 0 {
			return noTable(table.Name) // the one that the scan began in
		}
		q := replica.Query{Span: o.span(table), Reverse: o.Reverse, KeysOnly: o.KeysOnly, Level: o.Consistency.level()}
		for {
			q.Limit = max(o.Limit-seen, 0)
			op, store := t.c.begin(ctx, table)
			page, err := store.Scan(ctx, q)
			if err != nil {
				return err
			}
			op.countRead(o.Consistency)
			for _, entry := range page.Entries {
				item := itemOf(table.userKey(entry.Key), entry)
				if o.KeysOnly {
					item.Value = nil
				}
				if seen++; !yield(item) || seen == o.Limit {
					return nil
				}
			}
			if q.Span = page.Rest; page.Done {
				return nil
			}
		}
	}))
}

// refuseOrder reads the catalogue first. The call touches no drive, so no fence
// would ever tell this client that the table has been replaced.
func (c *Client) refuseOrder(ctx context.Context, table *tableEntry) error {
	if latest, _, err := c.readCatalogue(ctx); err == nil {
		if now := latest.usable(table.Name); now == nil || now.ID != table.ID {
			return noTable(table.Name)
		}
	}
	return fmt.Errorf("%w: table %s is hashed, so its keys have no order", ErrInvalid, table.Name)
}

func (o ScanOptions) check(c *Client) error {
	switch {
	case o.Limit < 0:
		return fmt.Errorf("%w: the limit is negative", ErrInvalid)
	case len(o.End) > 0 && bytes.Compare(o.Start, o.End) > 0:
		return fmt.Errorf("%w: the start is above the end; the start is the lower bound even in reverse", ErrInvalid)
	}
	return errors.Join(o.Consistency.check(), c.checkLength("prefix", o.Prefix),
		c.checkLength("start", o.Start), c.checkLength("end", o.End), c.checkLength("key", o.After))
}

func (o ScanOptions) span(table *tableEntry) rangetable.Span {
	span := rangetable.Prefix(rangetable.Key(o.Prefix)).Intersect(rangetable.Span{Start: rangetable.Key(o.Start), End: rangetable.Key(o.End)})
	switch {
	case len(o.After) == 0:
		return span
	case o.Reverse:
		return span.Intersect(rangetable.Span{End: table.routing(o.After)})
	}
	return span.Intersect(rangetable.Span{Start: table.routing(o.After) + "\x00"})
}
