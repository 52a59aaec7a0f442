package client

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
)

// maxTables keeps the catalogue well inside one value.
const maxTables = 4096

var tableName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// TableOptions describes a new table.
type TableOptions struct {
	_ [0]func() // not comparable, so that it can gain any field

	// Hashed spreads any keys evenly over the ranges, and gives up their order.
	Hashed bool
	Mode   Mode
	// TTL is how long a value lives if its put does not say; 0 is for ever.
	TTL time.Duration
}

// TableInfo describes a table.
type TableInfo struct {
	Name string
	// ID is never reused, even for the same name.
	ID     uint32
	Hashed bool
	Mode   Mode
	// NextMode is set while an AlterTable is under way, or if one did not finish.
	NextMode Mode
	TTL      time.Duration
	// Dropping means that a DropTable did not finish. Calling it again resumes it.
	Dropping bool
}

func (t *tableEntry) info() TableInfo {
	return TableInfo{
		Name: t.Name, ID: uint32(t.ID), Hashed: t.Hashed, Mode: cmp.Or(Mode(t.Mode), Quorum), NextMode: Mode(t.Next), TTL: t.TTL, Dropping: t.Dropping,
	}
}

// Catalogue is the list of tables at one moment.
type Catalogue struct {
	// Generation rises with every change.
	Generation uint64
	Tables     []TableInfo // by name
}

// Catalogue returns the latest.
func (c *Client) Catalogue(ctx context.Context) (Catalogue, error) {
	latest, _, err := c.readCatalogue(ctx)
	if err != nil {
		return Catalogue{}, publicError(ctx, err)
	}
	tables := make([]TableInfo, len(latest.Tables))
	for i, table := range latest.Tables {
		tables[i] = table.info()
	}
	slices.SortFunc(tables, func(a, b TableInfo) int { return strings.Compare(a.Name, b.Name) })
	return Catalogue{Generation: latest.Generation, Tables: tables}, nil
}

// Tables lists the tables by name.
func (c *Client) Tables(ctx context.Context) ([]TableInfo, error) {
	latest, err := c.Catalogue(ctx)
	return latest.Tables, err
}

// CreateTable makes an empty table, or fails with ErrConflict if the name is
// taken. A name is up to 63 letters, digits, '_', '.' and '-', and starts with a
// letter or digit. Any mode but Quorum takes every region that owns a range, as in AlterTable.
func (c *Client) CreateTable(ctx context.Context, name string, options TableOptions) (TableInfo, error) {
	if !tableName.MatchString(name) {
		return TableInfo{}, fmt.Errorf("%w: table name %q must be 1 to 63 letters, digits, '_', '.' or '-', and start with a letter or digit", ErrInvalid, name)
	}
	if err := checkSettings(name, options.Mode, options.TTL); err != nil {
		return TableInfo{}, err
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
		rules := replica.Rules{Mode: replica.Mode(options.Mode), Since: next.Generation, TTL: options.TTL}
		next.Tables = append(next.Tables, &tableEntry{Name: name, ID: next.LastID, Hashed: options.Hashed, Creator: creator, Rules: rules})
		return nil
	})
	if err != nil {
		return TableInfo{}, publicError(ctx, err)
	}
	entry := latest.Tables[latest.index(name)]
	if entry.Needs() != 0 {
		if err := c.fenceAll(ctx, latest.Generation, false); err != nil {
			return TableInfo{}, publicError(ctx, fmt.Errorf("%w: table %s exists, but some ranges write it by quorums; alter it to finish: %w", replica.ErrUnknown, name, err))
		}
	}
	return entry.info(), nil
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
	needs := false
	if err = c.fenceAll(ctx, marked.Generation, false); err == nil {
		marked, err = c.editCatalogue(ctx, func(next *catalogue) error {
			i := next.index(name)
			if i < 0 || next.Tables[i].ID != id {
				return errUnchanged
			}
			needs, next.Tables = next.Tables[i].Needs() != 0, slices.Delete(next.Tables, i, i+1)
			return nil
		})
	}
	if err == nil && needs {
		// Ranges that miss this only go on caring for a mode that no table has.
		_ = c.fenceAll(ctx, marked.Generation, false)
	}
	if err != nil {
		err = fmt.Errorf("%w: table %s is only partly dropped; drop it again to finish: %w", replica.ErrUnknown, name, err)
	}
	return publicError(ctx, err)
}
