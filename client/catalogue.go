package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// DefaultTable is the ordered table that every cluster has.
const DefaultTable = "default"

// The catalogue is one record in a reserved table, changed by compare-and-swap.
// Until the first change there is no record, and firstCatalogue applies.
const (
	catalogueTable                 = replica.CatalogueTable
	catalogueKey    rangetable.Key = "catalogue"
	catalogueFormat                = 1
)

type catalogue struct {
	Format     int             `msgpack:"format"`
	Generation uint64          `msgpack:"generation"`
	LastID     replica.TableID `msgpack:"last_id"`
	Tables     []*tableEntry   `msgpack:"tables"`
}

type tableEntry struct {
	Name   string          `msgpack:"name"`
	ID     replica.TableID `msgpack:"id"`
	Hashed bool            `msgpack:"hashed,omitempty"`
	// Creator is random, so that a client can tell whether its own attempt got through.
	Creator uint64 `msgpack:"creator,omitempty"`
	// Dropping keeps the name taken until no client can still write to this id.
	Dropping bool `msgpack:"dropping,omitempty"`
	replica.Rules
	// Switched is the generation that last set Next.
	Switched uint64 `msgpack:"switched,omitempty"`
}

func firstCatalogue() *catalogue {
	return &catalogue{Format: catalogueFormat, LastID: 1, Tables: []*tableEntry{{Name: DefaultTable, ID: 1}}}
}

func (c *catalogue) index(name string) int {
	return slices.IndexFunc(c.Tables, func(t *tableEntry) bool { return t.Name == name })
}

func (c *catalogue) usable(name string) *tableEntry {
	if i := c.index(name); i >= 0 && !c.Tables[i].Dropping {
		return c.Tables[i]
	}
	return nil
}

func (t *tableEntry) routing(key []byte) rangetable.Key {
	if t.Hashed {
		return replica.Hashed(key)
	}
	return rangetable.Key(key)
}

func (t *tableEntry) userKey(routing rangetable.Key) []byte {
	if t.Hashed {
		return replica.Unhashed(routing)
	}
	return []byte(routing)
}

func unreadable(t *tableEntry) bool { return t == nil || !t.Mode.Known() || !t.Next.Known() }

func noTable(name string) error { return fmt.Errorf("%w: %q", ErrNoTable, name) }

func (c *Client) resolve(ctx context.Context, name string) (*tableEntry, error) {
	if table := c.tables.Load().usable(name); table != nil {
		return table, nil
	}
	latest, _, err := c.readCatalogue(ctx)
	if err != nil {
		return nil, err
	}
	if table := latest.usable(name); table != nil {
		return table, nil
	}
	return nil, noTable(name)
}

// readCatalogue returns the latest catalogue and the condition for replacing it.
func (c *Client) readCatalogue(ctx context.Context) (*catalogue, replica.Condition, error) {
	if err := c.permit(ctx, catalogueTable, false); err != nil {
		return nil, replica.Condition{}, err
	}
	op, store := c.begin(ctx, nil)
	entry, err := store.Read(ctx, catalogueKey, replica.Strong)
	if err != nil {
		return nil, replica.Condition{}, fmt.Errorf("reading the table catalogue: %w", err)
	}
	if !entry.Version.Live() {
		// Taking a lost catalogue for the first would have every table reclaimed.
		if op.row.Catalogue > 0 {
			return nil, replica.Condition{}, fmt.Errorf("%w: the table catalogue is missing", ErrCorrupt)
		}
		return firstCatalogue(), replica.Condition{}, nil
	}
	latest := new(catalogue)
	if err := rpc.Unmarshal(entry.Value, latest); err != nil || latest.Format != catalogueFormat || slices.ContainsFunc(latest.Tables, unreadable) {
		return nil, replica.Condition{}, because(fmt.Errorf("%w: the table catalogue is in format %d", replica.ErrFormat, latest.Format), err)
	}
	c.cacheCatalogue(latest)
	return latest, replica.Condition{Token: entry.Version.Token()}, nil
}

func (c *Client) cacheCatalogue(latest *catalogue) {
	for {
		known := c.tables.Load()
		if known.Generation >= latest.Generation || c.tables.CompareAndSwap(known, latest) {
			return
		}
	}
}

// errUnchanged is how an edit says that the catalogue is already as it should be.
var errUnchanged = errors.New("unchanged")

// editCatalogue applies edit to a copy of the latest catalogue until that is
// stored. Edits recognise their own effect, so an unknown outcome is just retried.
// ctx must have a deadline.
func (c *Client) editCatalogue(ctx context.Context, edit func(*catalogue) error) (*catalogue, error) {
	if err := c.permit(ctx, catalogueTable, true); err != nil {
		return nil, err
	}
	var unknown error
	for attempt := 0; ; attempt++ {
		latest, cond, err := c.readCatalogue(ctx)
		if err != nil {
			return nil, because(err, unknown)
		}
		next := *latest
		next.Generation, next.Tables = latest.Generation+1, slices.Clone(latest.Tables)
		if err := edit(&next); errors.Is(err, errUnchanged) {
			return latest, nil
		} else if err != nil {
			return nil, err
		}
		value, err := rpc.Marshal(&next)
		if err != nil {
			return nil, err
		}
		op, store := c.begin(ctx, nil)
		_, err = store.Swap(ctx, catalogueKey, cond, replica.Change{Value: value})
		c.accesses.add(op.row, fsm.Access{Demand: fsm.Demand{Writes: 1}, Littered: true})
		switch {
		case err == nil:
			c.cacheCatalogue(&next)
			return &next, nil
		case errors.Is(err, replica.ErrUnknown):
			unknown = err
		case !errors.Is(err, replica.ErrConflict):
			return nil, because(err, unknown)
		}
		pause(ctx, attempt)
	}
}
