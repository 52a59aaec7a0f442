package drill

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/chaos"
)

func TestStallsCountOnlyAcknowledgedWrites(t *testing.T) {
	j := newJournal(Options{Out: io.Discard}, func() {})
	j.lastWrite = map[string]time.Duration{everyone: 0, "a": 0, "b": 0}
	for i, o := range []op{
		{who: "a", verb: put, outcome: done}, {who: "a", verb: get, outcome: done}, {who: "a", verb: put, outcome: unknown},
		{who: "b", verb: del, outcome: done}, {who: "a", verb: put, outcome: done},
	} {
		o.end = time.Duration(i+1) * time.Second
		j.count(o, "")
	}
	if r := j.report; r.LongestStall != (Stall{1, 3}) || r.Stalls["a"] != (Stall{1, 4}) || r.Operations != (Tally{Total: 5, OK: 4, Unknown: 1}) {
		t.Errorf("got %+v", r)
	}
}

func TestJobsAreCountedOnce(t *testing.T) {
	j := newJournal(Options{Out: io.Discard}, func() {})
	a := api.JobInfo{Region: "a", ID: 1, Kind: fsm.Split, Step: fsm.Done, Ended: 1}
	b := api.JobInfo{Region: "b", ID: 1, Kind: fsm.Split, Step: fsm.Aborted, Ended: 1}
	running := api.JobInfo{Region: "a", ID: 2, Kind: fsm.Split, Step: fsm.Seed}
	for _, list := range [][]api.JobInfo{{a}, {b}, {running, a, b}} {
		j.jobs(list)
	}
	if got := j.report.Jobs[fsm.Split]; got != (JobCount{Done: 1, Aborted: 1}) {
		t.Errorf("got %+v", got)
	}
}

func TestTextStaysText(t *testing.T) {
	const hostile = "</title><script>alert(1)</script>\x1b[2J"
	var story, page strings.Builder
	j := newJournal(Options{Out: &story}, func() {})
	j.violation("%s", hostile)
	j.jobs([]api.JobInfo{{Region: "a", Kind: fsm.Split, Step: fsm.Aborted, Outcome: hostile, Ended: 1}})
	j.report.Dir, j.report.Faults = hostile, []Fault{{Kind: chaos.KillDrive, What: hostile, End: 1}}
	if err := j.report.WriteHTML(&page); err != nil {
		t.Fatal(err)
	}
	if html := page.String(); strings.Contains(html, "<script") || strings.Count(html, "&lt;script") != 5 || strings.Contains(html, "http") {
		t.Errorf("the page is:\n%s", html)
	}
	if strings.Contains(story.String(), "\x1b") {
		t.Errorf("the story is %q", story.String())
	}
}
