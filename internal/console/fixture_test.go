package console

import (
	"context"
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// healthy describes regions r0, r1... that each own some ranges, and have one spare.
func healthy(regions, ranges int) *Snapshot {
	s := &Snapshot{Server: "r0-s0", View: jobs.View{}, Demand: map[string][]fsm.Demand{}}
	s.Status = api.StatusResult{Cluster: "c1", Healthy: true, Ranges: regions * ranges, Leaders: map[string]string{}}
	for i := range regions {
		r := api.RegionInfo{Name: fmt.Sprint("r", i), Latitude: float64(i*37%100 - 40), Longitude: float64(i*83%300 - 130), Standing: "active", Reachable: true, Ranges: ranges}
		for j, role := range []string{"leader", "voter", "voter"} {
			r.Servers = append(r.Servers, api.ServerInfo{Name: fmt.Sprintf("%s-s%d", r.Name, j), Role: role, Alive: true})
		}
		r.Drives = []api.DriveInfo{{Name: r.Name + "-spare", Use: "spare", Health: "up", Capacity: 1 << 30}}
		s.Status.Regions, s.Status.Leaders[r.Name] = append(s.Status.Regions, r), r.Servers[0].Name
		s.View[r.Name] = jobs.NewRegionView(api.RegionReport{})
	}
	for i := range regions * ranges {
		row := &rangetable.Row{Span: rangetable.Share(i, regions*ranges), Owner: fmt.Sprint("r", i/ranges)}
		for j := range jobs.Copies {
			r := &s.Status.Regions[(i/ranges+j)%regions]
			ref := rangetable.Drive{ID: rangetable.DriveID(i*jobs.Copies + j), Name: fmt.Sprintf("%s-d%d", r.Name, len(r.Drives)), Region: r.Name}
			r.Drives = append(r.Drives, api.DriveInfo{Name: ref.Name, Addr: ref.Name + ":8123", Use: "holding", Health: "up", Used: 1 << 28, Capacity: 1 << 30})
			row.Drives, s.View[r.Name].Drives[ref.ID] = append(row.Drives, ref), api.DriveReport{ID: ref.ID}
		}
		s.Ranges = append(s.Ranges, api.RangeInfo{Row: row, Copies: jobs.Copies, Used: 1 << 28, Capacity: 1 << 30})
	}
	return s
}

func (s *Snapshot) complain(problem string) {
	s.Status.Healthy, s.Status.Problems = false, append(s.Status.Problems, problem)
}

// silence takes one copy of a range away, and returns the name of its drive.
func (s *Snapshot) silence(rangeIndex, copyIndex int) string {
	info := &s.Ranges[rangeIndex]
	ref := info.Row.Drives[copyIndex]
	s.View[ref.Region].Drives[ref.ID] = api.DriveReport{ID: ref.ID, Health: fsm.Silent}
	for _, r := range s.Status.Regions {
		for i := range r.Drives {
			if r.Drives[i].Name == ref.Name {
				r.Drives[i].Health = "silent"
			}
		}
	}
	if info.Copies--; info.Copies == 2 {
		s.Status.UnderReplicated++
	} else if info.Copies == 1 {
		s.Status.Unavailable++
	}
	s.complain("drive " + ref.Name + " holds a copy and is silent")
	return ref.Name
}

func (s *Snapshot) loseLeader(region int) {
	r := &s.Status.Regions[region]
	r.Reachable, r.Drives = false, nil
	delete(s.Status.Leaders, r.Name)
	delete(s.View, r.Name)
	s.Jobs.Unreachable, s.Status.Unavailable = append(s.Jobs.Unreachable, r.Name), 0
	for _, info := range s.Ranges {
		if !s.View.Majority(info.Row.Drives) {
			s.Status.Unavailable++
		}
	}
	s.complain("region " + r.Name + " has no leader that answers")
}

// console has its survey already, and a clock that stands still, so that no request
// times out on a busy machine.
func (s *Snapshot) console() http.Handler {
	c, now := newCache(func(context.Context) Snapshot { return *s }), time.Now()
	c.now = func() time.Time { return now }
	<-c.current().done
	return handler{c}
}

func ask(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func render(t *testing.T, s *Snapshot, target string) string {
	t.Helper()
	w := ask(s.console(), http.MethodGet, target)
	if w.Code != http.StatusOK {
		t.Fatalf("GET %s: %d %s", target, w.Code, w.Body)
	}
	return w.Body.String()
}

var tag = regexp.MustCompile(`<[^>]*>`)

// words returns the text that a reader sees in some markup.
func words(markup string) string {
	return strings.Join(strings.Fields(html.UnescapeString(tag.ReplaceAllString(markup, " "))), " ")
}

// part returns the markup from an element's id up to a closing tag.
func part(page, id, closing string) string {
	_, rest, _ := strings.Cut(page, `id="`+id+`"`)
	_, rest, _ = strings.Cut(rest, ">")
	inner, _, _ := strings.Cut(rest, "</"+closing+">")
	return inner
}

// tableRows returns the text of each row in a section's table.
func tableRows(page, id string) (rows []string) {
	_, body, _ := strings.Cut(part(page, id, "section"), "<tbody>")
	parts := strings.Split(body, "</tr>")
	for _, row := range parts[:len(parts)-1] {
		rows = append(rows, words(row))
	}
	return rows
}

func wantText(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from: %.1000s", want, got)
		}
	}
}
