//go:build system

package integration

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// prometheusTool finds a program of Debian's package.
func prometheusTool(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CI") != "" {
		t.Fatalf("%v; install prometheus", err)
	} else if err != nil {
		t.Skipf("%v; install prometheus", err)
	}
	return path
}

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), prometheusTool(t, "promtool"), args...)
	cmd.Stdin = strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, out)
	}
}

func TestSystemAlertRules(t *testing.T) {
	promtool(t, "", "check", "rules", "--lint=all", "../deploy/alerts.yml")
	promtool(t, "", "test", "rules", "../deploy/alerts_test.yml")
}

// A real Prometheus, set up as the docs say, scrapes a secure cluster.
func TestSystemPrometheus(t *testing.T) {
	binary := prometheusTool(t, "prometheus")
	r := newWatchRig(t, 1)
	for _, name := range []string{r.servers("us-east")[0], r.copies("k")[0].Name} {
		_, metrics := r.get(name, "/metrics", r.admin())
		promtool(t, metrics, "check", "metrics")
	}
	query := r.startPrometheus(binary)
	finds := func(expr string) {
		t.Helper()
		r.await(expr+" has a result", func() error {
			n, err := query(expr)
			return unless(n > 0, "it has none (%v)", err)
		})
	}
	r.load("k/load")
	finds(fmt.Sprint("sum(up) == ", len(r.Members())))

	variables := strings.NewReplacer("$job", "kkv", "$region", ".*", "$__rate_interval", "1m")
	for _, q := range dashboardQueries(t) {
		finds(variables.Replace(q.Expr))
	}
	for _, rule := range alertRules(t) {
		r.await(rule.Alert+" is quiet in a sound cluster", func() error {
			n, err := query(rule.Expr)
			return unless(n == 0 && err == nil, "it has %d results (%v)", n, err)
		})
	}

	drive := r.copies("k")[0].Name
	r.must(r.Kill(drive))
	finds(`ALERTS{alertname="KKVDriveDown", drive="` + drive + `"}`)
	finds(`ALERTS{alertname="KKVRangeUnderReplicated"}`)
	finds(`ALERTS{alertname="KKVTargetDown"}`)
	r.must(r.Kill(r.servers("ap-south")[0]))
	finds(`ALERTS{alertname="KKVRegionUnreachable", peer_region="ap-south"}`)
}

// prometheusConfig writes the files that the docs' configuration names, and then that.
func (r watchRig) prometheusConfig(dir string) string {
	var targets []string
	for _, m := range r.Members() {
		targets = append(targets, m.HTTP)
	}
	list, err := json.Marshal(targets)
	r.must(err)
	config := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(shippedFile(r.t, "docs/monitoring.md"))[1]
	config = regexp.MustCompile(`targets: .*`).ReplaceAll(config, append([]byte("targets: "), list...))
	r.expect(0, "", "credential", "create", "prometheus", "--role", "read-only", "--token-out", filepath.Join(dir, "kkv.token"))
	for name, data := range map[string][]byte{
		"ca.pem":         r.read(r.ClientConfig("").CA),
		"alerts.yml":     shippedFile(r.t, "deploy/alerts.yml"),
		"prometheus.yml": append(config, "global: {scrape_interval: 1s, evaluation_interval: 1s}\n"...),
	} {
		r.must(os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return filepath.Join(dir, "prometheus.yml")
}

// startPrometheus returns a function that counts the results of a query.
func (r watchRig) startPrometheus(binary string) func(expr string) (int, error) {
	dir := r.t.TempDir()
	log, err := os.Create(filepath.Join(dir, "log"))
	r.must(err)
	defer log.Close()
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	addr := socket.Addr().String()
	cmd := exec.CommandContext(r.t.Context(), binary, "--config.file", r.prometheusConfig(dir),
		"--storage.tsdb.path", filepath.Join(dir, "data"), "--web.listen-address", addr)
	cmd.Stderr = log
	r.must(socket.Close())
	r.must(cmd.Start())
	r.t.Cleanup(func() {
		if _ = cmd.Wait(); r.t.Failed() { // the end of the test has killed it
			r.t.Logf("Prometheus logged:\n%s", r.read(log.Name()))
		}
	})
	return func(expr string) (int, error) {
		reply, err := (&http.Client{Timeout: 10 * time.Second}).PostForm("http://"+addr+"/api/v1/query", url.Values{"query": {expr}})
		if err != nil {
			return 0, err
		}
		defer reply.Body.Close()
		var answer struct {
			Error string
			Data  struct{ Result []json.RawMessage }
		}
		if err = json.NewDecoder(reply.Body).Decode(&answer); answer.Error != "" {
			r.t.Fatalf("%s: %s", expr, answer.Error)
		}
		return len(answer.Data.Result), err
	}
}
