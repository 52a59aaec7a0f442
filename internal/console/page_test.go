package console

import (
	"fmt"
	"math"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

func TestFirstLineSaysWhatToDo(t *testing.T) {
	for want, damage := range map[string]func(s *Snapshot){
		"✓ All is well. Nothing needs doing.": func(*Snapshot) {},
		"✓ All is well, with 1 warning.":      func(s *Snapshot) { s.Status.Warnings = []string{"no spare"} },
		"▲ Drive r1-d1 is silent; its range still serves. Check the drive at r1-d1:8123. If it stays away": func(s *Snapshot) {
			s.silence(0, 1)
		},
		"has no spare, so add one: kkv drive add ADDR --region r1": func(s *Snapshot) {
			s.silence(0, 1)
			s.Status.Regions[1].Drives[0].Health = "dead"
		},
		"Recovery has begun": func(s *Snapshot) {
			s.silence(0, 1)
			s.Jobs.Jobs = []api.JobInfo{{Kind: fsm.Recover}}
		},
		"▲ 2 drives with copies are down; every range still serves. Check r0-d1, r1-d2": func(s *Snapshot) { s.silence(0, 0); s.silence(1, 0) },
		"✕ 1 of 3 ranges cannot be read or written. Bring back drives r0-d1, r1-d1 now": func(s *Snapshot) { s.silence(0, 0); s.silence(0, 1) },
		"✕ No leader answers in region r2. Start a majority":                            func(s *Snapshot) { s.loseLeader(2) },
		"✕ 3 of 3 ranges may be unavailable. Bring back the servers of regions r1, r2":  func(s *Snapshot) { s.loseLeader(2); s.loseLeader(1) },
		"Bring back drive r0-d1 and the servers of region r2":                           func(s *Snapshot) { s.silence(0, 0); s.loseLeader(2) },
		"✕ No region's leader answers this server. Open another":                        func(s *Snapshot) { s.loseLeader(0); s.loseLeader(1); s.loseLeader(2) },
		"▲ Trouble with server r1-s2; every region still has a leader. Check the process": func(s *Snapshot) {
			s.Status.Regions[1].Servers[2].Alive = false
			s.complain("server r1-s2 does not answer")
		},
		"▲ Copies are missing or behind in 1 of 3 ranges. Repair is under way": func(s *Snapshot) {
			s.Status.UnderReplicated, s.Jobs.Jobs = 1, []api.JobInfo{{Kind: fsm.CatchUp}}
			s.complain("a copy is behind")
		},
		"✕ Not healthy: a copy is behind; see `kkv jobs`": func(s *Snapshot) {
			s.Status.UnderReplicated, s.Jobs.Jobs = 1, []api.JobInfo{{Kind: fsm.CatchUp, Paused: true}}
			s.complain("a copy is behind; see `kkv jobs`")
		},
	} {
		s := healthy(3, 1)
		damage(s)
		wantText(t, words(part(render(t, s, "/"), "verdict", "div")), want)
	}
}

func TestTables(t *testing.T) {
	s := healthy(4, 1)
	s.silence(1, 1)
	s.Ranges[2].Row.Targets = []rangetable.Drive{s.Ranges[2].Row.Drives[0], s.Ranges[3].Row.Drives[1]}
	s.Ranges[2].Row.Drives[2].Behind = true
	s.Status.Regions[3].Servers[1].Error = "disk full"
	s.Status.Regions[0].Drives[1].Used = 1000 << 20
	s.Demand["r0"] = []fsm.Demand{{Region: "r1", Writes: 10, Strong: 40}, {Region: "r0", Nearest: 25}, {Region: "r3"}}
	s.Demand["r2"] = []fsm.Demand{{Region: "r1", Nearest: 25}}
	began := time.Now().Add(-330 * time.Second).Unix()
	s.Jobs.Jobs = []api.JobInfo{
		{Region: "r0", ID: 7, Kind: fsm.Split, Step: fsm.Seed, Progress: 0.429, Copied: 3 << 20, Rate: 1 << 20, Started: began, Reason: "full"},
		{Region: "r1", ID: 2, Kind: fsm.Recover, Step: fsm.Borrow, Progress: math.NaN(), Waiting: "a spare drive", Started: began},
		{Region: "r2", ID: 1, Kind: fsm.Scrub, Step: fsm.Aborted, Ended: began, Outcome: "cancelled"},
	}
	page := render(t, s, "/")
	for id, wants := range map[string][]string{
		"regions":  {"r2 ▲ degraded ✓ r2-s0 leader ✓ r2-s1 voter ✓ r2-s2 voter 3 of 4 1 1 16% 512.0 MiB of 3.0 GiB", "r3 ▲ degraded ✓ r3-s0 leader ✕ r3-s1 disk full", "r0 ✓ live"},
		"accesses": {"r1 75% 13% 53% 33% r0", "r0 25% 0% 0% 100% r0"},
		"jobs":     {"r1/2 recover ▲ waiting 0%", "r0/7 split ✓ seed 42% 3.0 MiB copied 1.0 MiB/s; began 5 min ago [\"\", end) full", "r2/1 scrub ▲ aborted ended 5 min ago [\"\", end) cancelled"},
		"ranges":   {`▲ 2 of 3 copies "@" "\x80" r1 ✓ r1-d2 ✕ r2-d2 silent ✓ r3-d1`, `✓ 3 copies start "@"`, "▲ r0-d2 behind ○ r0-d3 filling", `"\xc0" end`},
		"drives":   {"r2-d2 ✕ silent r2 holding 25%", "r0-d1 ▲ nearly full r0 holding 97%", "r0-spare ✓ up"},
	} {
		rows := tableRows(page, id)
		if len(rows) < len(wants) {
			t.Fatalf("the %s are %q", id, rows)
		}
		for i, want := range wants {
			wantText(t, rows[i], want)
		}
	}
	wantText(t, words(part(page, "tiles", "dl")), "Drives ▲ 15 of 16 up, 4 spare", "Ranges ▲ 3 of 4 with three copies")
	wantText(t, words(part(page, "map", "section")), "50% of accesses: from r1 to ranges of r0", "r2: degraded")
}

func TestUnknownIsNotShownAsZero(t *testing.T) {
	s := healthy(3, 1)
	s.loseLeader(2)
	page := render(t, s, "/")
	wantText(t, tableRows(page, "regions")[0], "r2 ✕ no leader", "? ? ? unknown")
	wantText(t, tableRows(page, "ranges")[0], "▲ r2-d1 unknown")
	wantText(t, words(page), "up; 1 region unknown", "No answer from r2: drives there are missing", "No answer from r2: jobs there are missing")
	wantText(t, words(render(t, &Snapshot{}, "/")), "No region's leader answers", "None is known")
}

func TestLargeClusterStaysSmall(t *testing.T) {
	s := healthy(32, 100)
	last := s.silence(len(s.Ranges)-1, 0)
	for i := range 1000 {
		s.complain(fmt.Sprint(i, strings.Repeat(" problem", 100)))
		s.Jobs.Jobs = append(s.Jobs.Jobs, api.JobInfo{Region: "r1", ID: fsm.JobID(i), Range: rangetable.Span{Start: rangetable.Key(strings.Repeat("k", 2000))}})
	}
	for _, owner := range s.Status.Regions {
		for _, from := range s.Status.Regions {
			s.Demand[owner.Name] = append(s.Demand[owner.Name], fsm.Demand{Region: from.Name, Writes: 1})
		}
	}
	h := s.console()
	page := ask(h, "GET", "/").Body.String()
	if len(page) > 150<<10 || len(tableRows(page, "regions")) != 32 || strings.Count(page, "marker-end") != maxArcs {
		t.Errorf("the page has %d bytes, %d regions and %d arcs", len(page), len(tableRows(page, "regions")), strings.Count(page, "marker-end"))
	}
	wantText(t, tableRows(page, "drives")[0], last+" ✕ silent")
	wantText(t, tableRows(page, "ranges")[0], "✕ "+last+" silent")
	wantText(t, words(part(page, "drives", "section")), fmt.Sprintf("And %d more.", 32*301-fewRows))
	if rows := tableRows(ask(h, "GET", "/?more").Body.String(), "ranges"); len(rows) != manyRows {
		t.Errorf("more shows %d ranges", len(rows))
	}
	found := ask(h, "GET", "/?q=R17-D299+up").Body.String()
	if rows := tableRows(found, "drives"); len(rows) != 1 || !strings.HasPrefix(rows[0], "r17-d299 ") {
		t.Errorf("the filter finds %q", rows)
	}
	wantText(t, words(found), "No job matches the filter", "drive "+last+" holds a copy")
}

func TestOutsideTextStaysText(t *testing.T) {
	const odd = "\"'><b id=x>&lt;\x1b[2J\u009b\u202e\x00\xff\n"
	s := healthy(3, 1)
	s.Server, s.Status.Cluster, s.Status.Warnings = odd, odd, []string{odd}
	s.complain(odd)
	s.Status.Regions = append(s.Status.Regions, api.RegionInfo{
		Name: odd, Standing: odd, Reachable: true,
		Servers: []api.ServerInfo{{Name: odd, Addr: odd, Role: odd, Alive: true}, {Name: odd, Error: odd}},
		Drives:  []api.DriveInfo{{Name: odd, Addr: odd, WWN: odd, Use: "holding", Health: odd, Error: odd}, {Use: odd}},
	})
	row := s.Ranges[0].Row
	row.Span, row.Owner, row.Drives[0].Name, row.Drives[0].Region = rangetable.Span{Start: odd, End: odd}, odd, odd, odd
	s.Jobs.Jobs = []api.JobInfo{{Region: odd, Kind: odd, Step: odd, Range: rangetable.Span{Start: odd}, Reason: odd}}
	s.Demand[odd], s.Demand["r0"] = []fsm.Demand{{Region: "r0", Writes: 1}}, []fsm.Demand{{Region: odd, Writes: 1}}
	pages := []string{render(t, s, "/"), render(t, s, "/?q="+url.QueryEscape(odd))}
	s.Jobs.Unreachable = []string{odd}
	for _, page := range append(pages, render(t, s, "/")) {
		if strings.Contains(page, "<b id") || strings.Contains(page, `"'>`) || !utf8.ValidString(page) {
			t.Errorf("markup or stray bytes got through:\n%s", page)
		}
		if i := strings.IndexFunc(page, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }); i >= 0 {
			t.Errorf("a control character got through: %.80q", page[i:])
		}
	}
	wantText(t, tableRows(pages[0], "ranges")[0], `"\"'><b id=x>&lt;\x1b[2J\u009b\u202e\x00\xff\n"`)
	wantText(t, tableRows(pages[0], "drives")[0], `"'><b id=x>&lt;\x1b[2J\u009b\u202e\x00\xff\n`)
}

func TestMapShowsEveryRegion(t *testing.T) {
	for name, places := range map[string][][2]float64{
		"one":            {{53, -6}},
		"one spot":       make([][2]float64, 32),
		"neighbours":     {{53, -6}, {50, 8}, {59, 18}},
		"ends of Earth":  {{90, 180}, {-90, -180}, {0, 0}},
		"over the ocean": {{-37, 175}, {21, -158}, {64, -22}},
	} {
		var regions []regionRow
		for i, place := range places {
			regions = append(regions, regionRow{Name: fmt.Sprint("r", i), State: state{bad, "no leader"}, latitude: place[0], longitude: place[1]})
		}
		var seen []box
		for _, p := range newChart(regions, nil).Pins {
			spot := box{p.X - 8, p.Y - 8, 16, 16}
			if !spot.onChart() || slices.ContainsFunc(seen, spot.overlaps) || p.Label.Text != p.Name+": no leader" {
				t.Errorf("%s: %+v is off the map, hidden or unnamed", name, p)
			}
			seen = append(seen, spot)
		}
	}
	c := newChart([]regionRow{{latitude: -10, longitude: 100}, {latitude: 45, longitude: -90}}, nil)
	if x, y := (c.Pins[0].X-c.Land.X)/c.Land.W, (c.Pins[0].Y-c.Land.Y)/c.Land.H; math.Abs(x-0.25) > 0.001 || math.Abs(y-0.25) > 0.001 {
		t.Errorf("45 N, 90 W is at %.3f, %.3f of the world", x, y)
	}
}
