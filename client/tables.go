package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxTables keeps the catalogue well inside one value.
const maxTables = 4096

var tableName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// TableOptions describes a new table.
type TableOptions struct {
	// Hashed spreads any keys evenly over the ranges, and gives up their order.
	Hashed bool
}

// TableInfo describes a table.
type TableInfo struct {
	Name string
	// ID is never reused, even for the same name.
	ID     uint32
	Hashed bool
	// Dropping means that a DropTable did not finish. Calling it again resumes it.
	Dropping bool
}

func (t *tableEntry) info() TableInfo {
	return TableInfo{Name: t.Name, ID: uint32(t.ID), Hashed: t.Hashed, Dropping: t.Dropping}
}

// Tables lists the tables by name.
func (c *Client) Tables(ctx context.Context) ([]TableInfo, error) {
	latest, _, err := c.readCatalogue(ctx)
	if err != nil {
		return nil, publicError(ctx, err)
	}
	tables := make([]TableInfo, len(latest.Tables))
	for i, table := range latest.Tables {
		tables[i] = table.info()
	}
	slices.SortFunc(tables, func(a, b TableInfo) int { return strings.Compare(a.Name, b.Name) })
	return tables, nil
}

// CatalogueGeneration returns a number that rises with every change to the tables.
func (c *Client) CatalogueGeneration(ctx context.Context) (uint64, error) {
	latest, _, err := c.readCatalogue(ctx)
	if err != nil {
		return 0, publicError(ctx, err)
	}
	return latest.Generation, nil
}

// CreateTable makes an empty table, or fails with ErrConflict if the name is
// taken. A name is up to 63 letters, digits, '_', '.' and '-', and starts with a
// letter or digit.
func (c *Client) CreateTable(ctx context.Context, name string, options TableOptions) (TableInfo, error) {
	if !tableName.MatchString(name) {
		return TableInfo{}, fmt.Errorf("%w: table name %q must be 1 to 63 letters, digits, '_', '.' or '-', and start with a letter or digit", ErrInvalid, name)
	}
	ctx, cancel := c.bound(ctx)
	defer cancel()
	creator := rand.Uint64()
	latest, err := c.editCatalogue(ctx, func(next *catalogue) error {
		switch i := next.index(name); {
		case i >= 0 && next.Tables[i].Creator == creator:
			return errUnchanged
		case i >= 0 && next.Tables[i].Dropping:
			return fmt.Errorf("%w: table %s is still being dropped; drop it again to finish", ErrConflict, name)
		case i >= 0:
			return fmt.Errorf("%w: table %s already exists", ErrConflict, name)
		case len(next.Tables) >= maxTables || next.LastID == math.MaxUint32:
			return fmt.Errorf("%w: a cluster has at most %d tables", ErrInvalid, maxTables)
		}
		next.LastID++
		next.Tables = append(next.Tables, &tableEntry{Name: name, ID: next.LastID, Hashed: options.Hashed, Creator: creator})
		return nil
	})
	if err != nil {
		return TableInfo{}, publicError(ctx, err)
	}
	return latest.Tables[latest.index(name)].info(), nil
}

// DropTable removes a table and its keys. Once it has returned, no client can
// use the table, however old its caches are. That takes every region that owns a
// range; without one it ends with ErrOutcomeUnknown, and can be called again.
func (c *Client) DropTable(ctx context.Context, name string) error {
	if name == DefaultTable {
		return fmt.Errorf("%w: the default table cannot be dropped", ErrInvalid)
	}
	ctx, cancel := c.bound(ctx)
	defer cancel()
	var id replica.TableID
	marked, err := c.editCatalogue(ctx, func(next *catalogue) error {
		i := next.index(name)
		switch {
		case id != 0 && (i < 0 || next.Tables[i].ID != id):
			return errUnchanged // another client has finished the drop
		case i < 0:
			return noTable(name)
		}
		entry := *next.Tables[i]
		if id = entry.ID; entry.Dropping {
			return errUnchanged
		}
		entry.Dropping, next.Tables[i] = true, &entry
		return nil
	})
	if err != nil {
		return publicError(ctx, err)
	}
	if err = c.fenceAll(ctx, marked.Generation); err == nil {
		_, err = c.editCatalogue(ctx, func(next *catalogue) error {
			i := next.index(name)
			if i < 0 || next.Tables[i].ID != id {
				return errUnchanged
			}
			next.Tables = slices.Delete(next.Tables, i, i+1)
			return nil
		})
	}
	if err != nil {
		err = fmt.Errorf("%w: table %s is only partly dropped; drop it again to finish: %w", replica.ErrUnknown, name, err)
	}
	return publicError(ctx, err)
}

// fenceAll returns once the whole routing space is fenced at the generation.
func (c *Client) fenceAll(ctx context.Context, generation uint64) error {
	open := []rangetable.Span{{}}
	for attempt := 0; ; attempt++ {
		var (
			mu       sync.Mutex
			failures []error
			asking   sync.WaitGroup
		)
		for _, region := range c.atlas.nearestFirst() {
			asking.Go(func() {
				ask, cancel := context.WithTimeout(ctx, lookupTimeout)
				defer cancel()
				result, err := api.Ask(ask, c.caller, region, api.FenceCatalogue, api.CatalogueArgs{Generation: generation})
				mu.Lock()
				defer mu.Unlock()
				failures = append(failures, err)
				for _, fenced := range result.Fenced {
					open = without(open, fenced)
				}
			})
		}
		if asking.Wait(); len(open) == 0 {
			return nil
		}
		if pause(ctx, attempt); attempt == stubbornAttempts {
			c.atlas.refresh(ctx) // a new region may own the rest
		}
		if ctx.Err() != nil {
			return because(fmt.Errorf("range %v is not fenced yet", open[0]), errors.Join(failures...))
		}
	}
}

func without(spans []rangetable.Span, gone rangetable.Span) (rest []rangetable.Span) {
	for _, span := range spans {
		rest = append(rest, span.Without(gone)...)
	}
	return rest
}
