package ycsb

import (
	"context"
	"errors"

	"github.com/kinetickv/kinetickv/client"
)

// Table is a table of Kinetic KV as a Store.
type Table struct{ Table *client.Table }

// Put implements Store.
func (t Table) Put(ctx context.Context, key, value []byte) error {
	_, err := t.Table.Put(ctx, key, value)
	return err
}

// Get implements Store.
func (t Table) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	var item client.Item
	var err error
	if nearest {
		item, err = t.Table.Get(ctx, key, client.Nearest)
	} else {
		item, err = t.Table.Get(ctx, key)
	}
	if errors.Is(err, client.ErrNotFound) {
		return nil, ErrMissing
	}
	return item.Value, err
}

// Scan implements Store.
func (t Table) Scan(ctx context.Context, r Range, visit func(key, value []byte)) error {
	options := client.ScanOptions{Start: r.Start, End: r.End, Limit: r.Limit}
	if r.Nearest {
		options.Consistency = client.Nearest
	}
	for item, err := range t.Table.Scan(ctx, options) {
		if err != nil {
			return err
		}
		visit(item.Key, item.Value)
	}
	return nil
}
