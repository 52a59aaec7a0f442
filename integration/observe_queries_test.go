package integration

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	"go.yaml.in/yaml/v3"

	"github.com/kinetickv/kinetickv/internal/rpc"
)

type alertRule struct {
	Alert, Expr         string
	Labels, Annotations map[string]string
}

func shippedFile(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile("../" + path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func alertRules(t *testing.T) (rules []alertRule) {
	var file struct{ Groups []struct{ Rules []alertRule } }
	if err := yaml.Unmarshal(shippedFile(t, "deploy/alerts.yml"), &file); err != nil || len(file.Groups) == 0 {
		t.Fatalf("the alerts have %d groups: %v", len(file.Groups), err)
	}
	for _, group := range file.Groups {
		rules = append(rules, group.Rules...)
	}
	return rules
}

// promQuery is an expression, and the text that names labels of its result.
type promQuery struct{ Expr, LegendFormat string }

func dashboardQueries(t *testing.T) (queries []promQuery) {
	var file struct {
		Panels     []struct{ Targets []promQuery }
		Templating struct{ List []struct{ Query string } }
	}
	if err := json.Unmarshal(shippedFile(t, "deploy/dashboard.json"), &file); err != nil || len(file.Panels) == 0 {
		t.Fatalf("the dashboard has %d panels: %v", len(file.Panels), err)
	}
	for _, panel := range file.Panels {
		queries = append(queries, panel.Targets...)
	}
	for _, variable := range file.Templating.List {
		if m := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).FindStringSubmatch(variable.Query); m != nil {
			queries = append(queries, promQuery{m[1], "{{" + m[2] + "}}"})
		}
	}
	return queries
}

func TestEveryAlertHasARunbookAndATest(t *testing.T) {
	page, tests := string(shippedFile(t, "docs/monitoring.md")), string(shippedFile(t, "deploy/alerts_test.yml"))
	alerts := map[string]bool{}
	for _, rule := range alertRules(t) {
		alerts[rule.Alert] = true
		if !regexp.MustCompile(`\n### ` + rule.Alert + `\n\n[^#\n]`).MatchString(page) {
			t.Errorf("%s has no entry in docs/monitoring.md", rule.Alert)
		}
		if rule.Annotations["runbook"] != "docs/monitoring.md#"+strings.ToLower(rule.Alert) || !slices.Contains([]string{"page", "ticket"}, rule.Labels["severity"]) {
			t.Errorf("%s lacks its link or its severity: %v, %v", rule.Alert, rule.Annotations, rule.Labels)
		}
		if !strings.Contains(tests, "- alertname: "+rule.Alert+"\n") {
			t.Errorf("no test sets off %s", rule.Alert)
		}
	}
	for _, m := range regexp.MustCompile(`\n### (KKV\w+)`).FindAllStringSubmatch(page, -1) {
		if !alerts[m[1]] {
			t.Errorf("the runbook has %s, which is no alert", m[1])
		}
	}
}

// served has the values of each label of each series name.
type served map[string]map[string][]string

func (s served) add(name, label, value string) {
	if s[name] == nil {
		s[name] = map[string][]string{"job": nil, "instance": nil} // which Prometheus adds
	}
	s[name][label] = append(s[name][label], value)
}

func (r watchRig) scrapeAll() served {
	all := served{}
	all.add("up", "job", "")
	for _, m := range r.Members() {
		status, body := r.get(m.Name, "/metrics", r.admin())
		parser := expfmt.NewTextParser(model.LegacyValidation)
		families, err := parser.TextToMetricFamilies(strings.NewReader(body))
		if status != http.StatusOK || err != nil {
			r.t.Fatalf("the metrics of %s: %d, %v", m.Name, status, err)
		}
		for name, family := range families {
			for _, metric := range family.Metric {
				series := name
				if metric.Histogram != nil {
					series += "_bucket"
					all.add(series, "le", "")
				}
				all.add(series, "job", "")
				for _, label := range metric.Label {
					all.add(series, label.GetName(), label.GetValue())
				}
			}
		}
	}
	return all
}

var (
	promMatcher  = regexp.MustCompile(`(\w+)(=~|!~|!=|=)"([^"]*)"`)
	promGrouping = regexp.MustCompile(`\b(?:by|on|group_right) \(([^)]*)\)`)
	promWindow   = regexp.MustCompile(`\[[^\]]*\]`)
	promOperand  = regexp.MustCompile(`\b([a-z_]\w*)(\(|\{[^}]*\})?`)
	promTemplate = regexp.MustCompile(`\{\{ ?(?:\$labels\.)?(\w+) ?\}\}`)
)

// lacks returns the metrics, labels and label values that a query needs in vain.
func (s served) lacks(q promQuery) (missing []string) {
	var wanted []string
	for _, m := range slices.Concat(promGrouping.FindAllStringSubmatch(q.Expr, -1), promTemplate.FindAllStringSubmatch(q.LegendFormat, -1)) {
		wanted = append(wanted, strings.Fields(strings.ReplaceAll(m[1], ",", " "))...)
	}
	bare := promWindow.ReplaceAllString(promGrouping.ReplaceAllString(q.Expr, ""), "")
	labels := map[string][]string{}
	for _, m := range promOperand.FindAllStringSubmatch(bare, -1) {
		if m[2] == "(" || slices.Contains([]string{"or", "sum", "min", "max", "count"}, m[1]) {
			continue
		}
		if maps.Copy(labels, s[m[1]]); s[m[1]] == nil {
			missing = append(missing, m[1])
		}
		for _, matcher := range promMatcher.FindAllStringSubmatch(m[2], -1) {
			if values, ok := s[m[1]][matcher[1]]; !ok || !anyMatches(values, matcher[1], matcher[3]) {
				missing = append(missing, m[1]+"{"+matcher[0]+"}")
			}
		}
	}
	return append(missing, slices.DeleteFunc(wanted, func(label string) bool { _, ok := labels[label]; return ok })...)
}

// anyMatches passes over the values that are the user's, and the codes of calls, which
// show only once they have happened.
func anyMatches(values []string, label, pattern string) bool {
	if label == "code" {
		codes := []rpc.Code{rpc.CodeUnavailable, rpc.CodeOutcomeUnknown, rpc.CodeInternal, rpc.CodeCorrupt, rpc.CodeNoSpace}
		return !slices.ContainsFunc(strings.Split(pattern, "|"), func(code string) bool { return !slices.Contains(codes, rpc.Code(code)) })
	}
	return label == "job" || strings.HasPrefix(pattern, "$") || slices.ContainsFunc(values, regexp.MustCompile("^(?:"+pattern+")$").MatchString)
}

func (r watchRig) testQueries() {
	queries := dashboardQueries(r.t)
	for _, rule := range alertRules(r.t) {
		queries = append(queries, promQuery{rule.Expr, rule.Annotations["summary"]})
	}
	var all served
	r.await("everything that the queries need is served", func() error {
		r.expect(0, "", "put", "k", "counted") // accesses decay, and are committed only now and then
		all = r.scrapeAll()
		var missing []string
		for _, q := range queries {
			missing = append(missing, all.lacks(q)...)
		}
		return unless(len(missing) == 0, "these are not: %v", missing)
	})
	wrong := promQuery{`sum by (zone) (rate(kkv_typo[5m])) or kkv_drive_failures_total{cause="bored", disk="x"}`, "{{rack}}"}
	if missing := all.lacks(wrong); len(missing) != 5 {
		r.t.Errorf("of five mistakes, the check finds %v", missing)
	}
	page := string(shippedFile(r.t, "docs/monitoring.md"))
	for name := range all {
		if name = strings.TrimSuffix(name, "_bucket"); strings.HasPrefix(name, "kkv_") && !strings.Contains(page, "`"+name+"`") {
			r.t.Errorf("docs/monitoring.md lacks %s", name)
		}
	}
}
