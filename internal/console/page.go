package console

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// These bound the page, whatever the size of the cluster.
const (
	fewRows   = 40
	manyRows  = 500
	fewNotes  = 6
	maxName   = 80  // columns of a name or an address
	maxKey    = 120 // of a range's bound
	maxRemark = 400 // of a sentence
)

// level says how much attention something needs. It shows as a sign as well as a colour.
type level int

const (
	idle level = iota
	fine
	warn
	bad
)

func (l level) String() string { return [...]string{"idle", "fine", "warn", "bad"}[l] }

// Sign is the level's character.
func (l level) Sign() string { return [...]string{"○", "✓", "▲", "✕"}[l] }

// state is a level with the words for it.
type state struct {
	Level level
	Text  string
}

// page is all that the template shows. Every string in it is printable and bounded.
// Viewers share one, so it is never changed.
type page struct {
	Cluster, Server, Taken, Edition string

	Verdict  verdict
	Notes    list[state]
	Tiles    []tile
	Map      chart
	Accesses []accessRow
	Regions  []regionRow
	Jobs     list[jobRow]
	// Unasked names the regions whose drives and jobs are missing.
	Unasked string
	Ranges  list[rangeRow]
	Drives  list[driveRow]

	Filter string
	More   bool
}

// tile is a headline figure.
type tile struct {
	Name, Figure, Detail string
	Level                level
}

func newPage(s Snapshot, now time.Time) *page {
	p := &page{
		Cluster: name(s.Status.Cluster), Server: name(s.Server), Taken: now.UTC().Format("2006-01-02 15:04:05 UTC"), Edition: edition(),
		Verdict: judge(s), Regions: regionRows(s.Status), Unasked: some(s.Jobs.Unreachable),
		Jobs: jobRows(s.Jobs.Jobs, now), Ranges: rangeRows(s), Drives: driveRows(s.Status),
	}
	for _, problem := range s.Status.Problems {
		p.Notes.add(state{bad, remark(problem)})
	}
	for _, warning := range s.Status.Warnings {
		p.Notes.add(state{warn, remark(warning)})
	}
	flows := flowsOf(s.Demand)
	p.Accesses, p.Map, p.Tiles = accessRows(flows), newChart(p.Regions, flows), tiles(s.Status, p.Regions)
	return p
}

// narrow returns the page that one viewer asked for.
func (p page) narrow(filter string, more bool) page {
	p.Filter, p.More = show.Line(filter), more
	words, rows, notes := strings.Fields(strings.ToLower(p.Filter)), fewRows, fewNotes
	if more {
		rows, notes = manyRows, manyRows
	}
	p.Notes = p.Notes.narrow(nil, notes) // a filter must not hide trouble
	p.Jobs, p.Ranges, p.Drives = p.Jobs.narrow(words, rows), p.Ranges.narrow(words, rows), p.Drives.narrow(words, rows)
	return p
}

// list is a table's rows, the most urgent first.
type list[Row any] struct {
	Rows []Row
	// Total counts the rows before narrowing, and Omitted those that matched but did not fit.
	Total, Omitted int
	words          []string // for each row, what a filter searches
}

func (l *list[Row]) add(row Row, words ...string) {
	l.Rows, l.words = append(l.Rows, row), append(l.words, strings.ToLower(strings.Join(words, " ")))
	l.Total++
}

// narrow keeps the first rows that have all the words.
func (l list[Row]) narrow(words []string, limit int) list[Row] {
	kept := list[Row]{Total: l.Total}
	for i, row := range l.Rows {
		switch {
		case slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(l.words[i], word) }):
		case len(kept.Rows) < limit:
			kept.Rows = append(kept.Rows, row)
		default:
			kept.Omitted++
		}
	}
	return kept
}

// troubleFirst orders levels, and leaves those that need no attention equal.
func troubleFirst(a, b level) int { return cmp.Compare(max(b, fine), max(a, fine)) }

// name and remark make outside text printable. The template deals with markup, but
// would let through control characters, and those that reverse the text around them.
func name(s string) string   { return show.Clip(show.Line(s), maxName) }
func remark(s string) string { return show.Clip(show.Line(s), maxRemark) }

// some lists the first few names.
func some(names []string) string {
	const listed = 3
	var shown []string
	for _, n := range names[:min(len(names), listed)] {
		shown = append(shown, name(n))
	}
	if len(names) > listed {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), len(names)-listed)
	}
	return strings.Join(shown, ", ")
}

// gauge is a bar with its figures.
type gauge struct {
	Percent int
	Text    string
	Level   level
}

// nearlyFull is past the share at which a range splits by default.
const nearlyFull = 90

func usage(used, capacity uint64) gauge {
	if capacity == 0 {
		return gauge{}
	}
	g := gauge{Percent: percent(float64(used) / float64(capacity)), Text: show.Bytes(used) + " of " + show.Bytes(capacity)}
	if g.Percent >= nearlyFull {
		g.Level = warn
	}
	return g
}

// percent rounds down, so that only what is complete shows as 100.
func percent(fraction float64) int {
	if !(fraction > 0) { // also NaN
		return 0
	}
	return int(100 * min(fraction, 1))
}
