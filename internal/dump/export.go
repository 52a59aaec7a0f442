package dump

import (
	"cmp"
	"context"
	"errors"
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
	// Expired counts those that it skipped because their time had passed. So are they.
	Expired atomic.Int64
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
			tables = append(tables, tableOf(info))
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

// Exporter reads tables from a cluster.
type Exporter struct {
	Client *client.Client
	// Consistency is by default Strong. That takes certain copies of a weak table, so
	// if they do not answer, the default goes on at the table's own level.
	Consistency client.Consistency
	// Weakened is told of each table for which that happens, and why.
	Weakened func(table string, cause error)
}

// Export scans the tables into w, and finishes it only if every scan did. Like a scan,
// it is no snapshot. The client's timeout applies to each page.
func (ex Exporter) Export(ctx context.Context, tables []Table, w *Writer, progress *Progress) error {
	for _, table := range tables {
		if err := w.Table(table); err != nil {
			return err
		}
		progress.Tables.Add(1)
		options := client.ScanOptions{Consistency: cmp.Or(ex.Consistency, client.Strong)}
		last, err := ex.scan(ctx, table.Name, options, w, progress)
		if ex.Consistency == "" && weak(table.Mode) && errors.Is(err, client.ErrUnavailable) && ctx.Err() == nil {
			ex.Weakened(table.Name, err)
			_, err = ex.scan(ctx, table.Name, client.ScanOptions{After: last}, w, progress)
		}
		if err != nil {
			return err
		}
	}
	return w.Finish()
}

// scan returns the last key that it wrote, also after an error.
func (ex Exporter) scan(ctx context.Context, table string, options client.ScanOptions, w *Writer, progress *Progress) (last []byte, err error) {
	for item, err := range ex.Client.Table(table).Scan(ctx, options) {
		if err != nil {
			return last, fmt.Errorf("read the table %s: %w", table, err)
		}
		record := Record{Key: item.Key, Value: item.Value, Expires: item.Expires}
		if err := w.Record(record); err != nil {
			return last, err
		}
		last = item.Key
		progress.add(record)
	}
	return last, nil
}
