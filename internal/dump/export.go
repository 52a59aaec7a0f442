package dump

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/client"
)

// Progress counts what has been done. It may be read while the work goes on.
type Progress struct {
	Tables, Keys atomic.Int64
	// Bytes counts keys and values, not their JSON.
	Bytes atomic.Int64
	// Kept counts the keys that an import left as they were. They are among Keys.
	Kept atomic.Int64
}

func (p *Progress) add(r Record) {
	p.Keys.Add(1)
	p.Bytes.Add(r.size())
}

// Select returns the cluster's tables of these names, or all of them if there are none.
// A table that is being dropped counts as gone.
func Select(ctx context.Context, kv *client.Client, names []string) ([]Table, error) {
	infos, err := kv.Tables(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the tables: %w", err)
	}
	var tables []Table
	for _, info := range infos {
		if !info.Dropping && chosen(names, info.Name) {
			tables = append(tables, Table{Name: info.Name, Hashed: info.Hashed})
		}
	}
	return tables, allFound(names, tables, "the cluster")
}

func chosen(names []string, name string) bool { return len(names) == 0 || slices.Contains(names, name) }

func allFound(names []string, tables []Table, where string) error {
	for _, name := range names {
		if !slices.ContainsFunc(tables, func(t Table) bool { return t.Name == name }) {
			return fmt.Errorf("%w in %s: %q", client.ErrNoTable, where, name)
		}
	}
	return nil
}

// Export scans the tables into w, and finishes it only if every scan did. Like a scan,
// it is no snapshot. The client's timeout applies to each page.
func Export(ctx context.Context, kv *client.Client, tables []Table, consistency client.Consistency, w *Writer, progress *Progress) error {
	for _, table := range tables {
		if err := w.Table(table); err != nil {
			return err
		}
		progress.Tables.Add(1)
		for item, err := range kv.Table(table.Name).Scan(ctx, client.ScanOptions{Consistency: consistency}) {
			if err != nil {
				return fmt.Errorf("read the table %s: %w", table.Name, err)
			}
			record := Record{Key: item.Key, Value: item.Value}
			if err := w.Record(record); err != nil {
				return err
			}
			progress.add(record)
		}
	}
	return w.Finish()
}
