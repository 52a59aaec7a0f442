package drill

import (
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/chaos"
)

// The verdicts.
const (
	Passed      = "passed"
	Failed      = "failed"
	Interrupted = "interrupted"
)

// Seconds is a time since the drill began, or a length of time.
type Seconds float64

func seconds(d time.Duration) Seconds { return Seconds(d.Round(time.Millisecond).Seconds()) }

// Report is what a drill did and found.
type Report struct {
	Verdict    string      `json:"verdict"`
	Violations []string    `json:"violations"`
	Mode       client.Mode `json:"mode"`
	Seed       uint64      `json:"seed"`
	Standard   bool        `json:"standard"`
	Elapsed    Seconds     `json:"seconds"`
	// Dir has the logs and the data. It is empty if they were removed.
	Dir string `json:"dir,omitempty"`

	Operations Tally            `json:"operations"`
	ByVerb     map[string]Tally `json:"by_operation"`
	// LongestStall is the longest time in which no client had a write acknowledged.
	LongestStall Stall `json:"longest_stall"`
	// Stalls has the same for each region's clients, whether or not they were cut off.
	Stalls map[string]Stall `json:"longest_stall_by_region"`

	Faults []Fault               `json:"faults"`
	Jobs   map[fsm.Kind]JobCount `json:"jobs"`

	KeysChecked     int `json:"keys_checked"`
	EntriesReadBack int `json:"entries_read_back"`
	RecordsCompared int `json:"records_compared"`
	// LoneWrites counts the acknowledged writes that were not seen on a second drive at once.
	LoneWrites int `json:"lone_writes"`

	regions []string
	// slots has each region's operations, by the slot of time in which they ended.
	slots    map[string][]Tally
	slotSize time.Duration
	jobSpans []jobSpan
}

// Tally counts operations by outcome. Failed ones were not applied.
type Tally struct {
	Total    int `json:"total"`
	OK       int `json:"ok"`
	Conflict int `json:"conflict"`
	Failed   int `json:"failed"`
	Unknown  int `json:"unknown"`
}

func (t Tally) plus(result outcome) Tally {
	t.Total++
	switch result {
	case done:
		t.OK++
	case conflict:
		t.Conflict++
	case failed:
		t.Failed++
	case unknown:
		t.Unknown++
	}
	return t
}

// Stall is a gap between acknowledged writes.
type Stall struct {
	At     Seconds `json:"at"`
	Length Seconds `json:"seconds"`
}

// Fault is one that was injected.
type Fault struct {
	Kind  chaos.Kind `json:"kind"`
	What  string     `json:"what"`
	Start Seconds    `json:"start"`
	End   Seconds    `json:"end"`
}

// JobCount counts the jobs of one kind that ended.
type JobCount struct {
	Done    int `json:"done"`
	Aborted int `json:"aborted"`
}

type jobSpan struct {
	kind       fsm.Kind
	what       string
	start, end Seconds
	aborted    bool
}
