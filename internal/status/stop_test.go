package status

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// scene is regions a, b and c, each with servers 1 to 3, of which 1 leads. Region a
// owns one range, on the drives ad, bd and cd. Each region also has a spare.
type scene struct {
	row     *rangetable.Row
	answers map[string]*api.Inspection
	drives  map[string]rangetable.Drive
}

func newScene() *scene {
	s := &scene{row: &rangetable.Row{Owner: "a", Epoch: 100}, answers: map[string]*api.Inspection{}, drives: map[string]rangetable.Drive{}}
	for _, region := range []string{"a", "b", "c"} {
		answer := &api.Inspection{Survey: api.Survey{Leader: region + "1", Rows: []*rangetable.Row{s.row}}}
		for i, role := range []string{"leader", "voter", "voter"} {
			name := region + string(rune('1'+i))
			answer.Survey.Info.Servers = append(answer.Survey.Info.Servers, api.ServerInfo{Name: name, Role: role})
			answer.Peers = append(answer.Peers, api.ReadyResult{Server: name})
		}
		for _, name := range []string{region + "d", region + "spare"} {
			ref := rangetable.Drive{ID: rangetable.DriveID(len(s.drives) + 1), Name: name, Region: region}
			s.drives[name] = ref
			answer.Survey.Info.Drives = append(answer.Survey.Info.Drives, api.DriveInfo{Name: name, Health: "up"})
			answer.Survey.Report.Drives = append(answer.Survey.Report.Drives, api.DriveReport{ID: ref.ID, Epoch: 100, Capacity: 100})
			answer.Drives = append(answer.Drives, api.DriveProbe{ID: ref.ID, Name: name})
		}
		s.answers[region] = answer
	}
	s.row.Drives = s.refs("ad bd cd")
	return s
}

func (s *scene) refs(names string) (refs []rangetable.Drive) {
	for name := range strings.FieldsSeq(names) {
		refs = append(refs, s.drives[name])
	}
	return refs
}

func (s *scene) report(region string) *api.DriveReport {
	return &s.answers[region].Survey.Report.Drives[0]
}

func (s *scene) inspect(names string) *Inspection {
	var regions []fsm.Region
	answers, failures := map[string]api.Inspection{}, map[string]error{}
	for _, name := range []string{"a", "b", "c"} {
		regions = append(regions, fsm.Region{Name: name, Servers: []fsm.Server{{Name: name + "1"}, {Name: name + "2"}, {Name: name + "3"}}})
		if answer := s.answers[name]; answer != nil {
			answers[name] = *answer
		} else {
			failures[name] = errors.New("timed out")
		}
	}
	return newInspection(regions, strings.Fields(names), answers, failures)
}

type verdictCase struct {
	what, names string
	change      func(*scene)
	reason      string // none for a yes
}

func judge(t *testing.T, ask func(*Inspection) api.Verdict, cases []verdictCase) {
	for _, c := range cases {
		s := newScene()
		if c.change != nil {
			c.change(s)
		}
		got := ask(s.inspect(c.names))
		given := slices.ContainsFunc(got.Reasons, func(reason string) bool { return strings.Contains(reason, c.reason) })
		if got.OK != (c.reason == "") || got.OK == given {
			t.Errorf("%s: for %s got %+v, want %q", c.what, c.names, got, c.reason)
		}
	}
}

func restarted(s *scene) {
	s.answers["b"].Drives[0].Fault, s.answers["b"].Drives[0].Unrecorded = "has just been away", true
}

func TestSafeToStopServers(t *testing.T) {
	judge(t, (*Inspection).SafeToStop, []verdictCase{
		{"a leader", "a1", nil, ""},
		{"one in each region, and a drive", "a2 b1 c3 ad", nil, ""},
		{"a name given twice", "a2 a2", nil, ""},
		{"two of three", "a1 a2", nil, "1 of its 3 voters"},
		{"another voter lags", "a1", func(s *scene) { s.answers["a"].Peers[2].Fault = "it is catching up" }, "a3, another voter"},
		{"the one that lags", "a3", func(s *scene) { s.answers["a"].Peers[2].Fault = "it is catching up" }, ""},
		{"another region's lags", "a1", func(s *scene) { s.answers["b"].Peers[2].Fault = "it is catching up" }, ""},
		{"nobody was asked", "a1", func(s *scene) { s.answers["a"].Peers = nil }, "was not asked"},
		{"another is refilling", "a2", func(s *scene) { s.answers["a"].Survey.Info.Servers[2].Role = "joining" }, "1 of its 2 voters"},
		{"the one that refills", "a3", func(s *scene) { s.answers["a"].Survey.Info.Servers[2].Role = "joining" }, ""},
		{"its region is silent", "a2", func(s *scene) { delete(s.answers, "a") }, "region a has no leader"},
		{"another region is silent", "a2", func(s *scene) { delete(s.answers, "b") }, ""},
		{"only the leader knows of an absence", "b1", restarted, "has yet to record"},
		{"a follower, meanwhile", "b2", restarted, ""},
	})
}

func TestSafeToStopDrives(t *testing.T) {
	joint := func(s *scene) { s.row.Targets = s.refs("ad bd cspare") }
	split := func(s *scene) { s.row.Targets = s.refs("aspare bspare cspare") }
	seeding := func(s *scene) { s.answers["a"].Moves = []api.Move{{Targets: s.refs("ad bd cspare")}} }
	targetDown := func(s *scene) { s.answers["c"].Drives[1].Fault = "does not answer" }
	uneven := func(s *scene) { s.answers["a"].Uneven = []rangetable.Span{{}} }
	judge(t, (*Inspection).SafeToStop, []verdictCase{
		{"one copy", "ad", nil, ""},
		{"two copies", "ad cd", nil, "1 of its 3 copies"},
		{"the only copy", "ad", func(s *scene) { s.row.Drives = s.refs("ad") }, "0 of its 1 copies"},
		{"another is silent", "ad", func(s *scene) { s.report("b").Health = fsm.Silent }, "bd is silent"},
		{"the silent one", "bd", func(s *scene) { s.report("b").Health = fsm.Silent }, ""},
		{"a spare, meanwhile", "aspare", func(s *scene) { s.report("b").Health = fsm.Silent }, ""},
		{"a restart that only the probe saw", "ad", restarted, "bd has just been away"},
		{"an absence that the row lacks", "ad", func(s *scene) { s.report("b").Absences = 1 }, "has not caught up"},
		{"another is behind", "ad", func(s *scene) { s.row.Drives[1].Behind = true }, "has not caught up"},
		{"another is lost", "ad", func(s *scene) { s.row.Drives[1].Lost = true }, "bd is lost"},
		{"another is not fenced yet", "ad", func(s *scene) { s.report("b").Epoch = 99 }, "changing its epoch"},
		{"a seal", "ad", func(s *scene) { s.row.Sealed = true }, "changing its epoch"},
		{"another was not probed", "ad", func(s *scene) { s.answers["b"].Drives = nil }, "since it was probed"},
		{"another's region is silent", "ad", func(s *scene) { delete(s.answers, "c") }, "cd cannot be checked"},
		{"its own region is silent", "cspare", func(s *scene) { delete(s.answers, "c") }, "nothing is known of cspare"},
		{"the owner is silent", "bd", func(s *scene) { delete(s.answers, "a") }, "may be out of date"},
		{"another is full", "ad", func(s *scene) { s.report("b").Used = 96 }, "bd is full"},
		{"both are full", "ad", func(s *scene) { s.report("a").Used, s.report("b").Used = 96, 96 }, ""},
		{"a catch-up is due", "ad", uneven, "only two copies"},
		{"it cannot run without this drive", "bd", func(s *scene) { uneven(s); s.report("b").Health = fsm.Silent }, ""},
		{"held since a restore", "aspare", func(s *scene) { s.answers["a"].Survey.Info.Drives[1].Use = fsm.Held.String() }, "since a restore"},
		{"a sound move", "ad", joint, ""},
		{"a move's target is down", "ad", func(s *scene) { joint(s); targetDown(s) }, "cspare does not answer"},
		{"an old and a new copy of a move", "ad cspare", joint, "1 of its move's 3 copies"},
		{"one of each side of a split", "ad aspare", split, ""},
		{"a sound move that has yet to join", "ad", seeding, ""},
		{"its target is down", "ad", func(s *scene) { seeding(s); targetDown(s) }, "cspare does not answer"},
		{"its target, with an old copy", "ad cspare", seeding, "1 of its move's 3 copies"},
	})
}

func TestReady(t *testing.T) {
	judge(t, (*Inspection).Ready, []verdictCase{
		{"all is well", "a1 b2 cd cspare", nil, ""},
		{"a server lags", "a3", func(s *scene) { s.answers["a"].Peers[2].Fault = "it is catching up" }, "a3 is not ready: it is catching up"},
		{"a drive is just back", "bd", restarted, "bd has just been away"},
		{"another is", "ad b1", restarted, ""},
		{"a drive is behind", "bd", func(s *scene) { s.row.Drives[1].Behind = true }, "has not caught up"},
		{"a spare is down", "cspare", func(s *scene) {
			s.answers["c"].Drives, s.answers["c"].Survey.Info.Drives[1].Health = nil, "silent"
		}, "cspare is silent"},
		{"a region is silent", "b2", func(s *scene) { delete(s.answers, "b") }, "region b has no leader"},
	})
}
