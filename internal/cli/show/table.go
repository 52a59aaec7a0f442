package show

import (
	"io"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

const (
	// batchRows is how many rows a Table holds back to align them.
	batchRows = 200
	// maxColumn keeps one long cell from widening every row.
	maxColumn = 60
	gap       = 2
)

// Table writes aligned rows. It streams: a later batch of rows may widen the columns.
// Write errors are left to the writer to remember.
type Table struct {
	out    io.Writer
	widths []int
	rows   [][]string
}

// NewTable starts a table, with a header if one is given.
func NewTable(out io.Writer, header ...string) *Table {
	t := &Table{out: out}
	if len(header) > 0 {
		t.Row(header...)
	}
	return t
}

// Row adds a row. Whatever its cells hold, they show as text on one line.
func (t *Table) Row(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		if row[i] = Line(cell); i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], min(columns(row[i]), maxColumn))
	}
	if t.rows = append(t.rows, row); len(t.rows) >= batchRows {
		t.Flush()
	}
}

// Flush writes the rows that are held back.
func (t *Table) Flush() {
	for _, row := range t.rows {
		for len(row) > 0 && row[len(row)-1] == "" {
			row = row[:len(row)-1]
		}
		var line strings.Builder
		for i, cell := range row {
			if line.WriteString(cell); i < len(row)-1 {
				line.WriteString(strings.Repeat(" ", max(t.widths[i]-columns(cell), 0)+gap))
			}
		}
		_, _ = io.WriteString(t.out, line.String()+"\n")
	}
	t.rows = t.rows[:0]
}

// columns is how wide printable text is on a terminal.
func columns(s string) (n int) {
	for _, r := range s {
		n += runeColumns(r)
	}
	return n
}

func runeColumns(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case unicode.In(r, unicode.Mn, unicode.Me):
		return 0
	case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
		return 2
	}
	return 1
}

// Clip cuts printable text to at most limit columns, and marks the cut with "...".
func Clip(s string, limit int) string {
	const mark = "..."
	used, cut := 0, 0
	for i, r := range s {
		if used <= limit-len(mark) {
			cut = i
		}
		if used += runeColumns(r); used > limit {
			return s[:cut] + mark
		}
	}
	return s
}
