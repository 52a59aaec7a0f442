package integration

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	exitNotFound = 3
	exitNo       = 4
)

func TestObserve(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	r := newWatchRig(t, 3)
	r.run("logins", watchRig.testLogins)
	r.run("drives", watchRig.testDriveChecks)
	r.run("servers", watchRig.testServerChecks)
	r.run("queries", watchRig.testQueries)
	r.run("escapes", watchRig.testEscapes) // last, as it splits a range
}

// copies returns the drives of the key's range.
func (r watchRig) copies(key string) (drives []rangetable.Drive) {
	var located struct{ Drives []rangetable.Drive }
	r.must(json.Unmarshal([]byte(r.expect(0, "", "locate", key, "-o", "json")), &located))
	return located.Drives
}

// readCopy reads a key of the default table straight from one drive. Data
// records are of kind 0.
func (r watchRig) readCopy(drive, key string) (value string) {
	keys, err := pki.Load(pki.Files{CA: r.ClientConfig("").CA})
	r.must(err)
	identity, _ := pki.TokenIdentity(r.admin())
	raw := kineticctl.New(kineticctl.Config{Addr: r.member(drive).Addr, TLS: keys.Client(pki.Drive), Identity: identity, Key: pki.DriveKey(r.admin())})
	defer raw.Close()
	get := kineticctl.Request{Op: kineticctl.OpGet, Record: kineticctl.Record{Key: append(replica.TableID(1).Prefix(), "\x00"+key...)}}
	r.await("a read between fences", func() error {
		result, err := raw.Do(r.t.Context(), get)
		if elsewhere, ok := errors.AsType[*kineticctl.ClusterVersionError](err); ok {
			get.ClusterVersion = elsewhere.Drive
			return err
		}
		r.must(err)
		value = string(result.Record.Value)
		return nil
	})
	return value
}

func (r watchRig) testLogins() {
	token := strings.TrimSpace(r.expect(0, "", "credential", "create", "monitor", "--role", "read-only"))
	server, drive := r.servers("us-east")[1], r.copies("k")[0].Name
	for _, name := range []string{server, drive} {
		r.awaitPage(name, "/livez", "", http.StatusOK, "ok")
		r.awaitPage(name, "/readyz", "", http.StatusOK, "ok")
		r.awaitPage(name, "/metrics", "", http.StatusUnauthorized, "log in")
		r.awaitPage(name, "/metrics", token, http.StatusOK, "kkv_build_info")
		r.awaitPage(name, "/debug/pprof/", token, http.StatusForbidden, "admin")
		r.awaitPage(name, "/debug/pprof/", r.admin(), http.StatusOK, "goroutine")
		r.expect(0, "Ready.", "health", "ready", "--wait", "--url", "https://"+r.member(name).HTTP)
	}
	r.awaitPage(server, "/safe-to-stop", "", http.StatusUnauthorized, "log in")
	r.awaitPage(server, "/safe-to-stop", token, http.StatusOK, "safe to stop")
	r.awaitPage(server, "/safe-to-stop?name=nobody", token, http.StatusNotFound, "nobody")
	r.awaitPage(server, "/safe-to-stop?drive="+drive, token, http.StatusBadRequest, "only parameter")
	r.expect(exitNotFound, `named "nobody"`, "health", "safe-to-stop", "nobody", "--wait")
	r.expect(0, "", "credential", "revoke", "monitor")
	r.awaitPage(server, "/metrics", token, http.StatusUnauthorized, "log in")
	r.awaitPage(drive, "/metrics", token, http.StatusUnauthorized, "log in")
}

// load writes and reads until the test ends, and allows no call to fail.
func (r watchRig) load(key string) {
	const maxRounds = 50_000
	t, kv := r.t, testutil.Client(r.t, r.Cluster, "eu-west")
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		ctx := context.WithoutCancel(t.Context())
		for i := 0; i < maxRounds && t.Context().Err() == nil; i++ {
			value := fmt.Sprint(i)
			_, err := kv.Put(ctx, []byte(key), []byte(value))
			var item client.Item
			if err == nil {
				item, err = kv.Get(ctx, []byte(key))
			}
			if err != nil || string(item.Value) != value {
				t.Errorf("round %d read %q: %v", i, item.Value, err)
				return
			}
			time.Sleep(10 * time.Millisecond) // leaves the machine to the cluster
		}
	})
}

func (r watchRig) testDriveChecks() {
	copies := r.copies("k")
	r.load("k/load")
	r.awaitPage(r.servers("ap-south")[0], "/safe-to-stop?name="+copies[0].Name+"&name="+copies[1].Name, r.admin(), http.StatusServiceUnavailable, "no majority")

	// Each drive misses a write, and must have it by the time that the next may stop.
	for i, drive := range copies {
		next := copies[(i+1)%len(copies)]
		r.expect(0, "Safe to stop.", "health", "safe-to-stop", drive.Name, "--wait")
		r.must(r.Kill(drive.Name))
		if i == 0 { // the others are back so soon that their leaders may not have noticed
			r.refuses("its copy on drive "+drive.Name, "health", "safe-to-stop", next.Name)
			r.refuses(drive.Name, "health", "ready", drive.Name)
		}
		r.expect(0, "", "put", "k", drive.Name)
		r.must(r.Restart(drive.Name))
		r.expect(0, "Safe to stop.", "health", "safe-to-stop", next.Name, "--wait")
		if got := r.readCopy(drive.Name, "k"); got != drive.Name {
			r.t.Fatalf("%s may stop while %s still has %q", next.Name, drive.Name, got)
		}
	}
	r.expect(0, "Ready.", "health", "ready", copies[0].Name, copies[1].Name, copies[2].Name, "--wait")
}

func (r watchRig) testServerChecks() {
	servers, token := r.servers("eu-west"), r.admin()
	r.load("k/load")
	r.expect(0, "Safe to stop.", "health", "safe-to-stop", servers[1], "--wait")
	r.refuses("no majority", "health", "safe-to-stop", servers[1], servers[2])

	// A frozen follower: its leader's scrape goes on, and tells of it.
	r.must(r.Signal(servers[1], syscall.SIGSTOP))
	r.awaitPage(servers[0], "/metrics", token, http.StatusOK, "kkv_raft_term")
	r.refuses(servers[1]+", another voter", "health", "safe-to-stop", servers[2])

	// A server without a quorum is alive, and not ready.
	r.must(r.Kill(servers[1]))
	r.must(r.Kill(servers[2]))
	r.awaitPage(servers[0], "/readyz", token, http.StatusServiceUnavailable, "no leader")
	r.awaitPage(servers[0], "/livez", "", http.StatusOK, "ok")
	r.awaitPage(servers[0], "/metrics", token, http.StatusOK, `kkv_raft_is_leader{region="eu-west"} 0`)
	r.refuses("region eu-west has no leader", "health", "safe-to-stop", servers[0])
	r.refuses("does not answer", "health", "ready", "--url", "https://"+r.member(servers[1]).HTTP)

	r.must(r.Restart(servers[1]))
	r.must(r.Restart(servers[2]))
	r.expect(0, "Ready.", append([]string{"health", "ready", "--wait"}, servers...)...)
	r.expect(0, `"ok": true`, "health", "safe-to-stop", servers[0], "--wait", "-o", "json")
}

// hostile has markup, a forged log line, and escapes in their 7-bit and C1 forms.
const hostile = "<b>MARK</b>\nlevel=FORGED\r\x1b[2J\u009b31m\u009d0;title\a\u202e"

func (r watchRig) testEscapes() {
	key := hostile + "\x9b2J"
	r.expect(0, "", "put", key, hostile)
	outputs := map[string]string{
		"scan":     r.expect(0, "MARK", "scan", "--prefix", "<b>"),
		"keys":     r.expect(0, "MARK", "scan", "--prefix", "<b>", "--keys-only"),
		"json":     r.expect(0, "MARK", "scan", "--prefix", "<b>", "-o", "json"),
		"get":      r.expect(exitNotFound, "MARK", "get", key+"?"),
		"health":   r.expect(exitNotFound, "MARK", "health", "safe-to-stop", hostile, "--wait"),
		"no table": r.expect(exitNotFound, "MARK", "get", "k", "--table", hostile),
	}
	r.await("a split at the key", func() error {
		code, output := r.kkv("range", "split", key)
		outputs["split"] = output
		return unless(code == 0, "%s", output)
	})
	r.await("a range that starts at the key", func() error {
		_, outputs["ranges"] = r.kkv("range", "list")
		return unless(strings.Contains(outputs["ranges"], "MARK"), "%s", outputs["ranges"])
	})
	r.await("a job on that range", func() error {
		code, output := r.kkv("range", "scrub", key)
		return unless(code == 0, "%s", output)
	})
	outputs["locate"] = r.expect(0, "MARK", "locate", key)
	outputs["jobs"] = r.expect(0, "MARK", "jobs", "--all")
	outputs["status"] = r.expect(0, "", "status")
	for _, command := range []string{"table create", "credential create --role admin", "server remove", "drive drain", "status --servers " + r.member(r.servers("us-east")[0]).Addr + " --cluster"} {
		code, output := r.kkv(append(strings.Fields(command), hostile)...)
		if outputs[command] = output; code == 0 {
			r.t.Errorf("%s took the name", command)
		}
	}
	r.expect(1, "MARK", "status", "--cluster", hostile, "--servers", r.member(r.servers(jsonRegion)[0]).Addr)
	r.await("the key and the name in the logs", func() error {
		logs := ""
		for _, m := range r.Members() {
			logs += string(r.read(m.Log))
		}
		outputs["logs"] = logs
		for _, line := range []string{`range.*MARK`, `cluster="<b>MARK`, `"cluster":"<b>MARK`} {
			if !regexp.MustCompile(line).MatchString(logs) {
				return fmt.Errorf("no line has %s", line)
			}
		}
		return nil
	})
	for what, text := range outputs {
		steers := func(c rune) bool { return c != '\n' && c != '\t' && !unicode.IsGraphic(c) }
		if !utf8.ValidString(text) || strings.ContainsFunc(text, steers) || strings.Contains(text, "\nlevel=FORGED") {
			r.t.Errorf("%s is not plain text: %.2000q", what, text)
		}
	}
}
