package jobs

import (
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// founding returns region a's state before its first range, and a view in which each
// region has one spare: volatile for a 'v' in kinds, and else durable.
func founding(t *testing.T, kinds string) (*fsm.State, View) {
	init, view := fsm.Init{Cluster: "c", Region: "a", Spans: []rangetable.Span{{}}}, View{}
	for i, kind := range kinds {
		name := string(rune('a' + i))
		init.Regions = append(init.Regions, fsm.Region{Name: name, ID: uint16(i + 1), Longitude: float64(i)})
		view[name] = NewRegionView(api.RegionReport{Spares: 1, VolatileSpares: strings.Count(string(kind), "v")})
	}
	s, err := new(fsm.State).Apply(fsm.Command{Init: &init})
	if err != nil {
		t.Fatal(err)
	}
	return s, view
}

// outcome spells the regions of the new drives that are planned, or else those needed.
func outcome(p Proposal) (text string) {
	for _, cmd := range p.Commands {
		for _, t := range cmd.StartJob.Plan {
			if t.New() {
				text += t.Drive.Region
			}
		}
	}
	for _, need := range p.Needs {
		if need.Durable && strings.Contains(need.String(), "--volatile-copies any") {
			text += "needs " + need.Region
		}
	}
	return text
}

func TestFoundingKeepsVolatileCopiesAMinority(t *testing.T) {
	for _, c := range []struct {
		kinds    string
		settings Settings
		want     string
	}{
		{"dvd", Settings{}, "abc"},
		{"dvv", Settings{}, "needs b"},
		{"dvvd", Settings{}, "abd"},
		{"vvdd", Settings{}, "adc"},
		{"vvv", Settings{VolatileMajority: true}, "abc"},
		{"vdd", Settings{Deferred: true}, "needs a"},
	} {
		s, view := founding(t, c.kinds)
		if got := outcome(NewChecker(s, view, c.settings, time.Unix(1, 0)).Check()); got != c.want {
			t.Errorf("spares %s, %+v: got %q, want %q", c.kinds, c.settings, got, c.want)
		}
	}
}

func TestMovesKeepVolatileCopiesAMinority(t *testing.T) {
	// Copies are in a, b and c: durable, volatile, or durable and dead (x).
	for _, c := range []struct{ copies, spares, want string }{
		{"ddx", "vvv", "c"},
		{"dvx", "ddv", "needs c"},
		{"dvx", "ddvd", "d"},
		{"dvv", "dvd", "c"}, // a drive has stopped being durable
		{"dvv", "dvv", "needs b"},
	} {
		s, view := founding(t, c.spares)
		row := &rangetable.Row{Owner: "a", Epoch: 1 << 20}
		for i, kind := range c.copies {
			ref := rangetable.Drive{ID: rangetable.DriveID(i + 1), Region: s.Regions[i].Name}
			report := api.DriveReport{ID: ref.ID, Volatile: kind == 'v', Holding: true, Epoch: row.Epoch, Capacity: 1}
			if kind == 'x' {
				report.Health = fsm.Dead
			}
			row.Drives, view[ref.Region].Drives[ref.ID] = append(row.Drives, ref), report
		}
		s.Unplaced = nil
		s, err := fsm.Snapshot{State: *s, Rows: []*rangetable.Row{row}}.Restore()
		if err != nil {
			t.Fatal(err)
		}
		settings := Settings{SplitAt: 0.8, ScrubEvery: time.Hour}
		if got := outcome(NewChecker(s, view, settings, time.Unix(1, 0)).Check()); got != c.want {
			t.Errorf("copies %s, spares %s: got %q, want %q", c.copies, c.spares, got, c.want)
		}
	}
}
