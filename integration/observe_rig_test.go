package integration

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/server"
)

const (
	watchPatience = 90 * time.Second
	// jsonRegion logs in JSON, and the others in text.
	jsonRegion = "ap-south"
)

// watchRig is a secure cluster of processes, seen as an operator sees it: through
// kkv and the HTTP ports.
type watchRig struct {
	t *testing.T
	*dev.Cluster
	web *http.Client
}

func newWatchRig(t *testing.T, nodes int) watchRig {
	cluster := testutil.Cluster(t, dev.Options{
		Nodes: nodes, Drives: 4, Secure: true, Binary: testutil.Binary(t),
		Policy: server.Policy{DeadAfter: time.Hour}, // a drive that is stopped is not replaced
		Prepare: func(m dev.Member) ([]string, error) {
			if m.Region == jsonRegion {
				return append(slices.Clone(m.Argv), "--log-format", "json"), nil
			}
			return m.Argv, nil
		},
	})
	r, roots := watchRig{t: t, Cluster: cluster}, x509.NewCertPool()
	roots.AppendCertsFromPEM(r.read(cluster.ClientConfig("").CA))
	r.web = &http.Client{Timeout: watchPatience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
	return r
}

func (r watchRig) run(name string, test func(watchRig)) {
	r.t.Run(name, func(t *testing.T) { test(watchRig{t, r.Cluster, r.web}) })
}

func (r watchRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r watchRig) read(path string) []byte {
	r.t.Helper()
	data, err := os.ReadFile(path)
	r.must(err)
	return data
}

func (r watchRig) await(what string, check func() error) {
	r.t.Helper()
	testutil.Eventually(r.t, watchPatience, what, check)
}

func (r watchRig) member(name string) dev.Member {
	members := r.Members()
	return members[slices.IndexFunc(members, func(m dev.Member) bool { return m.Name == name })]
}

// servers returns a region's, with the leader first.
func (r watchRig) servers(region string) (names []string) {
	r.t.Helper()
	var status api.StatusResult
	r.await("a leader", func() (err error) {
		if status, err = r.Status(r.t.Context()); err == nil && status.Leaders[region] == "" {
			err = errors.New("there is none")
		}
		return err
	})
	names = []string{status.Leaders[region]}
	for _, m := range r.Members() {
		if m.Kind == dev.Server && m.Region == region && m.Name != names[0] {
			names = append(names, m.Name)
		}
	}
	return names
}

// kkv runs a command as the admin, and returns its exit code and both its outputs.
func (r watchRig) kkv(args ...string) (code int, output string) {
	r.t.Helper()
	cmd := exec.CommandContext(r.t.Context(), testutil.Binary(r.t), args...)
	cmd.Env = []string{"KKV_CONFIG=" + filepath.Join(r.Dir(), "client.yaml"), "KKV_WAIT_TIMEOUT=" + watchPatience.String()}
	out, err := cmd.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		r.must(err)
	}
	return cmd.ProcessState.ExitCode(), string(out)
}

func (r watchRig) expect(code int, text string, args ...string) string {
	r.t.Helper()
	got, output := r.kkv(args...)
	if got != code || !strings.Contains(output, text) {
		r.t.Fatalf("kkv %q: exit %d, want %d and %q:\n%s", args, got, code, text, output)
	}
	return output
}

// refuses runs a health check that must never pass. On a busy machine it may give
// other reasons at first.
func (r watchRig) refuses(reason string, args ...string) {
	r.t.Helper()
	r.await("the reason "+reason, func() error {
		code, output := r.kkv(args...)
		if code == 0 {
			r.t.Fatalf("kkv %q passed: %s", args, output)
		}
		return unless(code == exitNo && strings.Contains(output, reason), "exit %d: %s", code, output)
	})
}

func (r watchRig) admin() string { return r.ClientConfig("").Token }

// get asks a member's HTTP port. A failure to get a reply is status 0.
func (r watchRig) get(name, path, token string) (status int, body string) {
	r.t.Helper()
	request, err := http.NewRequestWithContext(r.t.Context(), http.MethodGet, "https://"+r.member(name).HTTP+path, nil)
	r.must(err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	reply, err := r.web.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	r.must(err)
	return reply.StatusCode, string(text)
}

func (r watchRig) awaitPage(name, path, token string, status int, text string) {
	r.t.Helper()
	r.await(name+path+" has "+text, func() error {
		got, body := r.get(name, path, token)
		return unless(got == status && strings.Contains(body, text), "it gives %d: %.300s", got, body)
	})
}
