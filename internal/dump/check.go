package dump

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/client"
)

var errLongKey = errors.New("the key is too long for this cluster")

// Check reads a whole export without a cluster, and counts what it holds of the named
// tables, or of all if there are none.
func Check(ctx context.Context, source Source, names []string, progress *Progress) (Header, error) {
	return (&filter{ctx: ctx, names: names, next: counter{progress}}).read(source)
}

// filter passes on the chosen tables, and stops when its context ends.
type filter struct {
	ctx     context.Context
	names   []string
	next    Visitor
	found   []Table
	passing bool
}

func (f *filter) read(source Source) (Header, error) {
	header, err := Read(source, f)
	if err == nil {
		err = allFound(f.names, f.found, source.Name)
	}
	return header, err
}

func (f *filter) Table(t Table, loose bool) error {
	if f.passing = chosen(f.names, t.Name); !f.passing {
		return nil
	}
	f.found = append(f.found, t)
	return f.next.Table(t, loose)
}

func (f *filter) Record(r Record) error {
	if err := context.Cause(f.ctx); err != nil || !f.passing {
		return err
	}
	return f.next.Record(r)
}

type counter struct{ progress *Progress }

func (c counter) Table(Table, bool) error {
	c.progress.Tables.Add(1)
	return nil
}

func (c counter) Record(r Record) error {
	c.progress.add(r)
	return nil
}

// fit refuses what a cluster cannot take, and passes on the rest.
type fit struct {
	tables   map[string]client.TableInfo
	keyLimit int
	next     Visitor
}

func newFit(ctx context.Context, kv *client.Client) (*fit, error) {
	infos, err := kv.Tables(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the tables: %w", err)
	}
	f := &fit{tables: map[string]client.TableInfo{}, keyLimit: kv.KeyLimit()}
	for _, info := range infos {
		f.tables[info.Name] = info
	}
	return f, nil
}

func (f *fit) Table(t Table, loose bool) error {
	switch there, exists := f.tables[t.Name]; {
	case !exists && loose:
		return fmt.Errorf("%w: %q", client.ErrNoTable, t.Name)
	case there.Dropping:
		return fmt.Errorf("%w: the table %s is partly dropped; drop it again to finish", client.ErrConflict, t.Name)
	case exists && !loose && there.Hashed != t.Hashed:
		return fmt.Errorf("%w: the table %s is %s in the export, and %s in the cluster",
			client.ErrConflict, t.Name, t.kind(), Table{Hashed: there.Hashed}.kind())
	}
	return f.next.Table(t, loose)
}

func (f *fit) Record(r Record) error {
	if len(r.Key) > f.keyLimit {
		return fmt.Errorf("%w: it has %d bytes, and the limit is %d", errLongKey, len(r.Key), f.keyLimit)
	}
	return f.next.Record(r)
}
