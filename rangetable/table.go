package rangetable

import (
	"slices"
	"sort"
)

// Table is a set of rows that do not overlap. It may have gaps: a region keeps
// only the rows that involve it. The zero Table is empty.
type Table struct {
	rows []*Row // ordered by span
}

// Rows returns every row in key order. The slice is valid until t changes.
func (t *Table) Rows() []*Row { return t.rows }

// Clone returns a table that changes independently of t.
func (t *Table) Clone() Table { return Table{rows: slices.Clone(t.rows)} }

// Lookup returns the row that holds p, or nil.
func (t *Table) Lookup(p Position) *Row {
	i := len(t.rows)
	if !p.Before || p.Key != "" {
		i = sort.Search(i, func(i int) bool {
			start := t.rows[i].Span.Start
			return start > p.Key || (p.Before && start == p.Key)
		})
	}
	if i > 0 && p.In(t.rows[i-1].Span) {
		return t.rows[i-1]
	}
	return nil
}

// Overlapping returns the rows that share a key with s, in key order. The slice
// is valid until t changes.
func (t *Table) Overlapping(s Span) []*Row {
	from, to := t.bounds(s)
	return t.rows[from:to:to]
}

func (t *Table) bounds(s Span) (from, to int) {
	if s.Empty() {
		return 0, 0
	}
	from = sort.Search(len(t.rows), func(i int) bool {
		end := t.rows[i].Span.End
		return end == "" || end > s.Start
	})
	to = sort.Search(len(t.rows), func(i int) bool { return s.End != "" && t.rows[i].Span.Start >= s.End })
	return from, to
}

// Supersedes reports whether r is newer than every row that it overlaps.
func (t *Table) Supersedes(r *Row) bool {
	return !slices.ContainsFunc(t.Overlapping(r.Span), func(old *Row) bool { return old.Epoch >= r.Epoch })
}

// Put makes r the row of its span, whatever was there. r's span must not be empty.
func (t *Table) Put(r *Row) {
	t.Remove(r.Span)
	at, _ := t.bounds(r.Span)
	t.rows = slices.Insert(t.rows, at, r)
}

// Remove leaves a gap at s. A row that reaches outside s keeps that part.
func (t *Table) Remove(s Span) {
	from, to := t.bounds(s)
	var kept []*Row
	for _, old := range t.rows[from:to] {
		for _, span := range old.Span.Without(s) {
			part := *old
			part.Span = span
			kept = append(kept, &part)
		}
	}
	t.rows = slices.Replace(t.rows, from, to, kept...)
}
