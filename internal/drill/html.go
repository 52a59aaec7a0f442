package drill

import (
	_ "embed" // the page
	"fmt"
	"html/template"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/chaos"
)

//go:embed report.html
var pageText string

// The timeline's measures, in the units of its SVG.
const (
	labelWidth  = 130
	plotWidth   = 1000
	laneHeight  = 16
	chartHeight = 56
	laneGap     = 10
	minBarWidth = 1.5
	maxTicks    = 12
)

// timeline is a drawing, from the top down.
type timeline struct {
	Height float64
	Lanes  []lane
	Ticks  []tick
	scale  float64 // units a second
}

type lane struct {
	Label     string
	Y, Height float64
	Bars      []bar
}

type bar struct {
	X, Y, Width, Height float64
	Class, Title        string
}

type tick struct {
	X     float64
	Label string
}

// WriteHTML writes the report as one page that loads nothing else.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("report").Funcs(template.FuncMap{
		"n": func(x float64) string { return fmt.Sprintf("%.1f", x) },
	}).Parse(pageText)
	if err != nil {
		return err
	}
	return page.Execute(w, struct {
		*Report
		Timeline *timeline
	}{r, r.draw()})
}

func (r *Report) draw() *timeline {
	t := &timeline{scale: plotWidth / max(float64(r.Elapsed), 1), Height: 2 * laneGap}
	for _, region := range r.regions {
		t.add(region, chartHeight, r.chart(t, region))
		t.Height += laneGap / 2
	}
	stall := r.LongestStall
	t.add("longest stall", laneHeight, []bar{t.span(stall.At, stall.At+stall.Length, "failed", "no write was acknowledged")})
	t.Height += laneGap
	faults := map[chaos.Kind][]bar{}
	for _, f := range r.Faults {
		family, _, _ := strings.Cut(string(f.Kind), "-")
		faults[f.Kind] = append(faults[f.Kind], t.span(f.Start, f.End, family, f.What))
	}
	for _, kind := range chaos.Kinds() {
		t.add(string(kind), laneHeight, faults[kind])
	}
	t.Height += laneGap
	jobs := map[string][]bar{}
	for _, job := range r.jobSpans {
		class := "job"
		if job.aborted {
			class = "aborted"
		}
		jobs[string(job.kind)] = append(jobs[string(job.kind)], t.span(job.start, job.end, class, job.what))
	}
	for _, kind := range slices.Sorted(maps.Keys(jobs)) {
		t.add(kind+" jobs", laneHeight, jobs[kind])
	}
	t.addTicks(time.Duration(float64(r.Elapsed) * float64(time.Second)))
	return t
}

func (t *timeline) add(label string, height float64, bars []bar) {
	if len(bars) > 0 {
		t.Lanes = append(t.Lanes, lane{label, t.Height, height, bars})
		t.Height += height + 2
	}
}

func (t *timeline) span(start, end Seconds, class, what string) bar {
	return bar{
		X: labelWidth + float64(start)*t.scale, Width: max(float64(end-start)*t.scale, minBarWidth), Height: laneHeight,
		Class: class, Title: fmt.Sprintf("%.1f to %.1f s: %s", start, end, what),
	}
}

// chart stacks a region's operations. Its height is a full beat of the clients, and
// bursts above that are cut off. Trouble is drawn large enough to see.
func (r *Report) chart(t *timeline, region string) (bars []bar) {
	const minTrouble = 5
	full := 1.25 * clientsPerRegion * float64(r.slotSize) / float64(beat)
	for i, slot := range r.slots[region] {
		at := time.Duration(i) * r.slotSize
		what := fmt.Sprintf("%d answered, %d not applied, %d unknown", slot.OK+slot.Conflict, slot.Failed, slot.Unknown)
		top := float64(chartHeight)
		stack := func(n int, class string, least float64) {
			if b := t.span(seconds(at), seconds(at+r.slotSize), class, what); n > 0 {
				b.Height = min(max(float64(n)/full*chartHeight, least), top)
				top -= b.Height
				b.Y = top
				bars = append(bars, b)
			}
		}
		stack(slot.Unknown, "unknown", minTrouble)
		stack(slot.Failed, "failed", minTrouble)
		stack(slot.OK+slot.Conflict, "ok", 0)
	}
	return bars
}

func (t *timeline) addTicks(length time.Duration) {
	step := time.Second
	for i := 0; length/step > maxTicks; i++ {
		step *= time.Duration([]int{5, 2, 3, 2}[i%4]) // 5 s, 10 s, 30 s, 1 m, 5 m and so on
	}
	for at := time.Duration(0); at <= length; at += step {
		t.Ticks = append(t.Ticks, tick{labelWidth + at.Seconds()*t.scale, fmt.Sprintf("%.0f s", at.Seconds())})
	}
}
