package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

// runRole runs a command that ends by itself.
func runRole(t *testing.T, args ...string) (code int, output string) {
	var out bytes.Buffer
	code = run(t.Context(), args, nil, &out, &out)
	return code, out.String()
}

// serveRole runs a role until it has printed so many lines, and stops it with the test.
func serveRole(t *testing.T, lines int, args ...string) (stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	r, w := io.Pipe()
	code := make(chan int, 1)
	go func() {
		code <- run(ctx, append(args, "--log-level=error"), nil, w, t.Output())
		w.Close()
	}()
	stop = sync.OnceFunc(func() {
		cancel()
		r.Close()
		if got := <-code; got != exitOK {
			t.Errorf("%v exited with %d", args, got)
		}
	})
	t.Cleanup(stop)
	for scanner := bufio.NewScanner(r); lines > 0; lines-- {
		if !scanner.Scan() || !strings.HasPrefix(scanner.Text(), "serving on ") {
			t.Fatalf("%v printed %q", args, scanner.Text())
		}
	}
	return stop
}

func initExample(t *testing.T, flags ...string) (file, dir string) {
	t.Helper()
	file, dir = filepath.Join(t.TempDir(), "topology.yaml"), t.TempDir()
	_, example := runRole(t, "init", "--example")
	if err := os.WriteFile(file, []byte(example), 0o644); err != nil {
		t.Fatal(err)
	}
	code, out := runRole(t, append([]string{"init", "--topology", file, "--dir", dir}, flags...)...)
	if code != exitOK || strings.Count(out, "\nkkv server --config") != 9 || strings.Count(out, "\nkkv drive --config") != 18 {
		t.Fatalf("exit %d:\n%s", code, out)
	}
	return file, dir
}

func TestRolesRefuseWrongUsage(t *testing.T) {
	file, out := initExample(t)
	paths := strings.NewReplacer("FILE", file, "OUT", out, "DIR", t.TempDir())
	const aDrive = "drive --dir DIR --listen 127.0.0.1:0 "
	for line, cause := range map[string]string{
		"init --dir DIR": "--topology is required",
		"init --topology FILE --dir DIR --key-limit 5000": "from 64 to 4000",
		"init --topology FILE --dir OUT --key-limit 1000": "founded with a key limit of 4000",
		"init --topology FILE --dir DIR --split-at 99%":   "split-at",
		"init --topology FILE --dir DIR --dead-after 0":   "--dead-after cannot be 0",
		"server --dir DIR": "--name is required",
		"server --config OUT/servers/us-east-s1/config.yaml --name x":          `no server named "x"`,
		"server --config OUT/servers/us-east-s1/config.yaml --advertise :7100": "--advertise",
		"server --config OUT/servers/us-east-s1/config.yaml --insecure":        "contradict",
		"server --name us-east-s1 --dir DIR --cluster-file OUT/cluster.yaml":   "is secure, so",
		"init --topology FILE --dir OUT --insecure":                            "cannot change",
		"cert list --dir DIR": "kkv init did not write it",
		"drive --config OUT/drives/us-east-d1/config.yaml --tls-listen 127.0.0.1:0": "no --tls-listen",
		aDrive + "--tls-ca OUT/ca.pem":                                              "needs --tls-cert",
		aDrive + "--http 9000":                                                      "not host:port",
		aDrive + "--max-connections 0":                                              "cannot be 0",
		"drive --dir DIR":                                                           "--listen is required",
		"drive --dir DIR --listen nowhere":                                          "not host:port",
		aDrive + "--count 2":                                                        "--count needs --capacity",
		aDrive + "--count 3 --capacity 1M,1M":                                       "lists 2 sizes",
		aDrive + "--capacity lots":                                                  "not a size",
		aDrive + "--tls-cert FILE":                                                  "together",
		aDrive + "--join 127.0.0.1:1":                                               "--join needs --region",
		"dev --dir DIR --regions 0":                                                 "--regions cannot be 0",
		"dev --dir DIR --regions 1000":                                              "regions is 1000",
		"dev --dir DIR --drives 2":                                                  "needs 3",
		"dev --dir DIR folder":                                                      "only --demo",
		"dev --dir DIR --demo --regions 5":                                          "takes no --regions",
	} {
		args := strings.Fields(line)
		for i := range args {
			args[i] = paths.Replace(args[i])
		}
		if code, got := runRole(t, args...); code != exitUsage || !strings.Contains(got, cause) {
			t.Errorf("%s: exit %d, %q; want %q", line, code, got, cause)
		}
	}
}

func TestInitAgainKeepsFlags(t *testing.T) {
	file, dir := initExample(t, "--key-limit=1000", "--backup=deferred", "--placement=paper")
	if code, out := runRole(t, "init", "--topology", file, "--dir", dir); code != exitOK {
		t.Fatal(out)
	}
	c, err := topology.Existing(dir)
	if err != nil || c.KeyLimit != 1000 || c.Policy != (topology.Policy{Backup: "deferred", Placement: "paper"}) {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestLogicalDrives(t *testing.T) {
	d := driveCommand{
		cfg:   drive.Config{Dir: "top", Listen: "[::]:8123", TLSListen: "[::]:8443", Logger: slog.Default()},
		count: 2, capacities: []string{"1KiB", "2KiB"}, join: []string{"server.test:1"}, region: "r", name: "shelf",
	}
	if _, err := d.plan(); err == nil || !strings.Contains(err.Error(), "needs --advertise") {
		t.Errorf("without an address for others: %v", err)
	}
	d.advertise = "shelf.test:9000"
	plan, err := d.plan()
	if err != nil {
		t.Fatal(err)
	}
	last := plan[1]
	got := fmt.Sprintln(last.cfg.Dir, last.cfg.Listen, last.cfg.TLSListen, last.cfg.Capacity, last.slot.Name, last.slot.Addr)
	if want := "top/d2 [::]:8124 [::]:8444 2048 shelf-2 shelf.test:9001\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestDrivesStayOnLoopback(t *testing.T) {
	const near, far = "127.0.0.1:1", ":1"
	for _, d := range []driveCommand{
		{cfg: drive.Config{Listen: far}},
		{cfg: drive.Config{Listen: near, TLSListen: far}},
		{cfg: drive.Config{Listen: near}, role: roleFlags{http: far}},
	} {
		if err := d.checkExposure(); exitCode(err) != exitUsage {
			t.Errorf("%+v: %v", d, err)
		}
		insecure, secure := d, d
		insecure.role.insecure, secure.role.tls.CA = true, "ca.pem"
		check(t, errors.Join(insecure.checkExposure(), secure.checkExposure()))
	}
}

func TestExposedSecretsAreRefused(t *testing.T) {
	_, out := initExample(t)
	for _, file := range []string{"servers/us-east-s1/secret", "servers/us-east-s2/tls.pem", "drives/us-east-d1/tls.pem"} {
		path := filepath.Join(out, file)
		check(t, os.Chmod(path, 0o640))
		role, _, _ := strings.Cut(file, "s/")
		shell{t: t}.fails(exitFailed, "chmod 600", role, "--config", filepath.Join(filepath.Dir(path), topology.ConfigFile))
	}
}

func TestInsecureInit(t *testing.T) {
	file, out := initExample(t, "--insecure")
	shell{t: t}.mentions("It is insecure", "init", "--topology", file, "--dir", out)
	shell{t: t}.fails(exitUsage, "no certificates", "cert", "list", "--dir", out)
	for path, text := range filesOf(t, out) {
		if strings.Contains(text, "tls-") || strings.HasSuffix(path, ".pem") || strings.Contains(text, "insecure:") != strings.HasSuffix(path, topology.ConfigFile) {
			t.Errorf("%s holds\n%s", path, text)
		}
	}
}

func TestJSONLogsStayText(t *testing.T) {
	const name = "a\x1b[2J\u009b2J\n"
	var out bytes.Buffer
	cmd := new(cobra.Command)
	cmd.SetErr(&out)
	(&roleFlags{logFormat: "json", logLevel: "info"}).logger(cmd).Info("seen", "name", name)
	var line struct{ Name string }
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || line.Name != name || strings.IndexAny(out.String(), "\x1b\u009b\n") != out.Len()-1 {
		t.Errorf("logged %q: %v", out.String(), err)
	}
}

func TestDriveDirectoryIsGuarded(t *testing.T) {
	args := []string{"drive", "--dir", t.TempDir(), "--listen=127.0.0.1:0", "--capacity=1MiB", "--memory=8MiB"}
	serveRole(t, 1, args...)
	for flag, cause := range map[string]string{"--count=1": "locked", "--count=2": "holds a single drive"} {
		if code, out := runRole(t, append(args, flag)...); code != exitFailed || !strings.Contains(out, cause) {
			t.Errorf("%s: exit %d, %q", flag, code, out)
		}
	}
}

// TestInitFilesRunACluster follows docs/operations.md.
func TestInitFilesRunACluster(t *testing.T) {
	// A development cluster keeps its ports from other tests while its members are down.
	lender, err := dev.Start(t.Context(), dev.Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 2, Policy: server.Policy{Backup: "deferred"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { lender.Close() })
	m := lender.Members()
	if slices.ContainsFunc(m, func(m dev.Member) bool { return lender.Kill(m.Name) != nil }) {
		t.Fatal("cannot free the ports")
	}
	home := t.TempDir()
	file, out := filepath.Join(home, "topology.yaml"), filepath.Join(home, "out")
	text := fmt.Sprintf("regions: [{name: r, latitude: 0, longitude: 0, servers: [{name: s, addr: %q, gossip: %q, http: %q}], drives: [{name: d, addr: %q, http: %q, capacity: 8MiB}]}]",
		m[0].Addr, m[1].Addr, m[0].HTTP, m[2].Addr, m[2].HTTP)
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	if code, got := runRole(t, "init", "--topology", file, "--dir", out, "--backup=deferred"); code != exitOK {
		t.Fatal(got)
	}
	shell{t: t}.ok("cert", "issue", "late", "--host=127.0.0.1", "--dir", out)
	// Each member gets its own folder, and nothing else.
	copyOf := func(folder string) string {
		there := filepath.Join(t.TempDir(), folder)
		check(t, os.MkdirAll(there, 0o755))
		for name, text := range filesOf(t, filepath.Join(out, folder)) {
			check(t, os.WriteFile(filepath.Join(there, name), []byte(text), 0o600))
		}
		return "--config=" + filepath.Join(there, topology.ConfigFile)
	}
	serveRole(t, 2, "drive", copyOf("drives/late"), "--dir", t.TempDir(), "--listen=127.0.0.1:0", "--count=2", "--capacity=8MiB", "--memory=8MiB", "--join", m[0].Addr, "--region=r")
	serveRole(t, 1, "drive", copyOf("drives/d"))
	serveRole(t, 1, "server", copyOf("servers/s"), "--fast")

	client := "--config=" + filepath.Join(out, "client.yaml")
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		_, got := runRole(t, "drive", "list", client)
		if strings.Contains(got, "late-1") && strings.Contains(got, "late-2") {
			break
		} else if time.Now().After(deadline) {
			t.Fatalf("the late drives did not join:\n%s", got)
		}
	}
	if code, got := runRole(t, "put", "key", "value", client); code != exitOK {
		t.Fatal(got)
	}
	if _, got := runRole(t, "get", "key", client); got != "value" {
		t.Errorf("got %q", got)
	}

	// A monitor checks the host name, as members do not.
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(filesOf(t, out)[topology.CAFile]))
	monitor := http.Client{Timeout: testPatience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
	for _, addr := range []string{m[0].HTTP, m[2].HTTP} {
		reply, err := monitor.Get("https://" + addr + "/livez")
		check(t, err)
		if reply.Body.Close(); reply.StatusCode != http.StatusOK {
			t.Errorf("%s answered %s", addr, reply.Status)
		}
	}
}
