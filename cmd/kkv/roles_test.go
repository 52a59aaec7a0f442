package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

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
		"server --config OUT/servers/us-east-s1.yaml --name x":          `no server named "x"`,
		"server --config OUT/servers/us-east-s1.yaml --advertise :7100": "--advertise",
		"drive --dir DIR":                     "--listen is required",
		"drive --dir DIR --listen nowhere":    "not host:port",
		aDrive + "--count 2":                  "--count needs --capacity",
		aDrive + "--count 3 --capacity 1M,1M": "lists 2 sizes",
		aDrive + "--capacity lots":            "not a size",
		aDrive + "--tls-cert FILE":            "together",
		aDrive + "--join 127.0.0.1:1":         "--join needs --region",
		"dev --dir DIR --regions 0":           "--regions cannot be 0",
		"dev --dir DIR --regions 1000":        "regions is 1000",
		"dev --dir DIR --drives 2":            "needs 3",
		"dev --dir DIR folder":                "only --demo",
		"dev --dir DIR --demo --regions 5":    "takes no --regions",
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

func TestDriveDirectoryIsGuarded(t *testing.T) {
	args := []string{"drive", "--dir", t.TempDir(), "--listen=127.0.0.1:0", "--capacity=1MiB", "--memory=8MiB"}
	serveRole(t, 1, args...)
	for flag, cause := range map[string]string{"--count=1": "locked", "--count=2": "holds a single drive"} {
		if code, out := runRole(t, append(args, flag)...); code != exitFailed || !strings.Contains(out, cause) {
			t.Errorf("%s: exit %d, %q", flag, code, out)
		}
	}
}

// TestInitFilesRunACluster follows docs/deploying.md.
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
	file, out, moved := filepath.Join(home, "topology.yaml"), filepath.Join(home, "out"), filepath.Join(home, "moved")
	text := fmt.Sprintf("regions: [{name: r, latitude: 0, longitude: 0, servers: [{name: s, addr: %q, gossip: %q}], drives: [{name: d, addr: %q, capacity: 8MiB}]}]", m[0].Addr, m[1].Addr, m[2].Addr)
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	if code, got := runRole(t, "init", "--topology", file, "--dir", out, "--backup=deferred"); code != exitOK || os.Rename(out, moved) != nil {
		t.Fatal(got)
	}
	serveRole(t, 2, "drive", "--dir", t.TempDir(), "--listen=127.0.0.1:0", "--count=2", "--capacity=8MiB", "--memory=8MiB", "--join", m[0].Addr, "--region=r", "--name=late")
	serveRole(t, 1, "drive", "--config", filepath.Join(moved, "drives", "d.yaml"))
	serveRole(t, 1, "server", "--config", filepath.Join(moved, "servers", "s.yaml"), "--fast")

	client := "--config=" + filepath.Join(moved, "client.yaml")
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
}
