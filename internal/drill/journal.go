package drill

import (
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

const (
	maxViolations = 50
	// The timeline has about timeSlots slots, and at most maxJobSpans jobs.
	timeSlots   = 600
	minSlotSize = 500 * time.Millisecond
	maxJobSpans = 20000
	// everyone keys the stalls of all regions together.
	everyone = ""
)

// journal tells of a drill as it goes, and builds its report. It is safe for concurrent use.
type journal struct {
	began time.Time
	// violated is called at each violation.
	violated func()

	mu sync.Mutex
	// out gets the story, and errs the operations that did not succeed.
	out, errs io.Writer
	report    Report
	// lastWrite is nil unless stalls are being measured.
	lastWrite map[string]time.Duration
	// counted has the ended jobs that each region still lists.
	counted map[string]map[fsm.JobID]bool
	closed  bool
}

func newJournal(o Options, violated func()) *journal {
	return &journal{
		began: time.Now(), violated: violated, out: o.Out, errs: io.Discard, counted: map[string]map[fsm.JobID]bool{},
		report: Report{
			Seed: o.Seed, Mode: o.Mode, Standard: o.Standard, Violations: []string{}, Faults: []Fault{},
			ByVerb: map[string]Tally{}, Stalls: map[string]Stall{}, Jobs: map[fsm.Kind]JobCount{},
			slots: map[string][]Tally{}, slotSize: max(o.Duration/timeSlots, minSlotSize),
		},
	}
}

func (j *journal) now() time.Duration { return time.Since(j.began) }

func (j *journal) update(change func(*Report)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.report)
}

func (j *journal) sayf(format string, args ...any) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.sayLocked(fmt.Sprintf(format, args...))
}

func (j *journal) sayLocked(text string) {
	if !j.closed {
		fmt.Fprintf(j.out, "%7.1fs  %s\n", j.now().Seconds(), show.Line(text))
	}
}

// hush ignores what happens from now on, as the drill is being torn down.
func (j *journal) hush() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.closed = true
}

func (j *journal) violation(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	j.mu.Lock()
	if r := &j.report; !j.closed && len(r.Violations) < maxViolations && !slices.Contains(r.Violations, text) {
		r.Violations = append(r.Violations, text)
		j.sayLocked("VIOLATION: " + text)
	}
	j.mu.Unlock()
	j.violated()
}

func (j *journal) count(o op, failure string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.closed {
		return
	}
	r := &j.report
	r.Operations, r.ByVerb[string(o.verb)] = r.Operations.plus(o.outcome), r.ByVerb[string(o.verb)].plus(o.outcome)
	slot, slots := int(o.end/r.slotSize), r.slots[o.who]
	slots = append(slots, make([]Tally, max(0, slot+1-len(slots)))...)
	slots[slot], r.slots[o.who] = slots[slot].plus(o.outcome), slots
	if len(o.lone) > 0 {
		r.LoneWrites++
	}
	switch {
	case o.outcome == failed || o.outcome == unknown:
		fmt.Fprintf(j.errs, "%.3f %.3f %s %s: %s\n", o.start.Seconds(), o.end.Seconds(), o.who, o.verb, show.Line(failure))
	case o.outcome == done && o.verb.writes() && j.lastWrite != nil:
		j.endGap(everyone, o.end)
		j.endGap(o.who, o.end)
	}
}

func (j *journal) endGap(who string, now time.Duration) {
	r, gap := &j.report, Stall{seconds(j.lastWrite[who]), seconds(now - j.lastWrite[who])}
	j.lastWrite[who] = max(j.lastWrite[who], now)
	if who == everyone && gap.Length > r.LongestStall.Length {
		r.LongestStall = gap
	} else if who != everyone && gap.Length > r.Stalls[who].Length {
		r.Stalls[who] = gap
	}
}

// measureStalls returns the function that ends the measuring, and any gap that is open.
func (j *journal) measureStalls(regions []string) (stop func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.lastWrite = map[string]time.Duration{everyone: j.now()}
	for _, region := range regions {
		j.lastWrite[region] = j.now()
	}
	return func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		for who := range j.lastWrite {
			j.endGap(who, j.now())
		}
		j.lastWrite = nil
	}
}

// jobs counts those that have ended since the last list.
func (j *journal) jobs(list []api.JobInfo) {
	j.mu.Lock()
	defer j.mu.Unlock()
	listed := map[string]map[fsm.JobID]bool{}
	for _, job := range slices.Backward(list) {
		if job.Ended == 0 || job.Kind == fsm.Place {
			continue
		}
		if listed[job.Region] == nil {
			listed[job.Region] = map[fsm.JobID]bool{}
		}
		if listed[job.Region][job.ID] = true; !j.counted[job.Region][job.ID] {
			j.ended(job)
		}
	}
	for region, ids := range listed {
		j.counted[region] = ids
	}
}

func (j *journal) ended(job api.JobInfo) {
	r, what := &j.report, fmt.Sprintf("%s of %s by %s: %s", job.Kind, job.Range, job.Region, job.Step)
	count, aborted := r.Jobs[job.Kind], job.Step == fsm.Aborted
	if aborted {
		count.Aborted, what = count.Aborted+1, what+", "+job.Outcome
	} else {
		count.Done++
	}
	r.Jobs[job.Kind] = count
	if since := func(unix int64) Seconds { return seconds(max(time.Unix(unix, 0).Sub(j.began), 0)) }; len(r.jobSpans) < maxJobSpans {
		r.jobSpans = append(r.jobSpans, jobSpan{job.Kind, what, since(job.Started), since(job.Ended + 1), aborted})
	}
	if job.Kind.Moves() {
		j.sayLocked("job: " + what)
	}
}
