//go:build system && linux

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/topology"
)

const distVariable = "KKV_TEST_DIST"

// manual returns the code in one language from a section of the operations page.
func manual(t *testing.T, heading, language string) string {
	t.Helper()
	return strings.Join(manualBlocks(t, heading, language), "")
}

func manualBlocks(t *testing.T, heading, language string) (code []string) {
	t.Helper()
	page, err := os.ReadFile("../docs/operations.md")
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(string(page), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, block := range regexp.MustCompile("(?s)\n```"+language+"\n(.*?\n)```").FindAllStringSubmatch(section, -1) {
		code = append(code, block[1])
	}
	if len(code) == 0 {
		t.Fatalf("docs/operations.md has no %s under %q", language, heading)
	}
	return code
}

// TestSystemOperations builds a release, and then does with it what docs/operations.md
// says, by the page's own commands.
func TestSystemOperations(t *testing.T) {
	if os.Getenv(sandboxVariable) == "" { // the sandbox has no way to the module proxy
		needTools(t, "make", "dpkg", "dpkg-deb", "systemd-analyze", "nsenter", "unshare", "setpriv", "useradd")
		dist, unpacked := makeDist(t)
		checkDist(t, dist, unpacked)
		t.Setenv(distVariable, dist)
		t.Setenv("KKV_TEST_BINARY", filepath.Join(unpacked, "usr/bin/kkv"))
	}
	if !inSandbox(t) {
		return
	}
	started := time.Now()
	s, regions := deploy(t)
	t.Logf("deployed after %v", time.Since(started).Round(time.Second))

	load := startOrders(t, s, regions)
	addDrive(s) // which also installs the package again, as an upgrade does
	checkHosts(s)
	s.run(manual(t, "Rolling upgrades", "sh"))
	keys := load.finish()
	t.Logf("restarted every process after %v", time.Since(started).Round(time.Second))
	for _, p := range processes(s) {
		if got := s.on(p.host, fmt.Sprintf("cd /run/units; cat %[1]s.exits; kill -0 $(cat %[1]s.pid)", p.unit())); got != "0" {
			t.Errorf("%s should have stopped once, cleanly, and its exit codes are %q", p.unit(), got)
		}
	}
	if got := s.run(`kkv jobs --all -o json`); strings.Contains(got, `"recover"`) {
		t.Errorf("a restart made the cluster replace a drive:\n%s", got)
	}
	// The deployment stored one key.
	if got, want := s.run(manual(t, "Backups", "sh")), fmt.Sprintf("The export is sound: %d keys", keys+1); !strings.Contains(got, want) {
		t.Errorf("the backup printed\n%swithout %q", got, want)
	}
}

// deploy returns a client's settings for each region, with the application's credential.
func deploy(t *testing.T) (*site, []client.Config) {
	file := filepath.Join(t.TempDir(), "topology.yaml")
	if err := os.WriteFile(file, []byte(manual(t, "Deploying", "yaml")), 0o600); err != nil {
		t.Fatal(err)
	}
	layout, err := topology.Read(file)
	if err != nil || len(layout.Regions) != 3 {
		t.Fatalf("the page's topology has %d regions: %v", len(layout.Regions), err)
	}
	hosts := regexp.MustCompile(`\d+\.\d+\.\d+\.\d+`).FindAllString(manual(t, "Deploying", "yaml"), -1)
	s := newSite(t, os.Getenv("KKV_TEST_BINARY"), slices.Compact(slices.Sorted(slices.Values(hosts))))
	s.run(fmt.Sprintf(`cp %q "$%s"/*.deb .`, file, distVariable))
	t.Setenv("KKV_WAIT_TIMEOUT", "3m")
	t.Log(s.run(strings.Join(manualBlocks(t, "Deploying", "sh"), `echo "== after $SECONDS s"`+"\n")))
	t.Setenv("KKV_CONFIG", filepath.Join(s.dir, "out/client.yaml")) // as that shell did

	var configs []client.Config
	for _, region := range layout.Regions {
		cfg := client.Config{Region: region.Name, CA: filepath.Join(s.dir, "out/ca.pem"), Token: strings.TrimSpace(s.run("cat shop.token"))}
		for _, server := range region.Servers {
			cfg.Servers = append(cfg.Servers, server.Addr)
		}
		configs = append(configs, cfg)
	}
	return s, configs
}

func addDrive(s *site) {
	s.run("cat >>topology.yaml <<'END'\n" + manual(s.t, "Growing", "yaml") + "END")
	steps2To4 := manualBlocks(s.t, "Deploying", "sh")[:3]
	s.run(strings.Join(steps2To4, "") + manual(s.t, "Growing", "sh"))
}

type process struct{ role, name, host string }

func (p process) unit() string { return "kkv-" + p.role + "@" + p.name }

func processes(s *site) (all []process) {
	for fields := range slices.Chunk(strings.Fields(s.run("cat out/members.txt")), 3) {
		all = append(all, process{fields[0], fields[1], fields[2]})
	}
	if want := strings.Count(s.run("cat topology.yaml"), "addr:"); len(all) != want {
		s.t.Fatalf("members.txt has %d of the %d members", len(all), want)
	}
	return all
}

// checkHosts checks that systemd takes the units, and that a host has only its own secrets.
func checkHosts(s *site) {
	own := map[string][]string{}
	for _, p := range processes(s) {
		own[p.host] = append(own[p.host], fmt.Sprintf("%ss/%s/tls.pem 600 kkv", p.role, p.name))
		if p.role == "server" {
			own[p.host] = append(own[p.host], fmt.Sprintf("servers/%s/secret 600 kkv", p.name))
		}
	}
	for host, want := range own {
		got := strings.Split(s.on(host, `find /etc/kkv -type f ! -name ca.pem ! -name '*.yaml' -printf '%P %m %u\n'`), "\n")
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			s.t.Errorf("%s has the secrets %q, want %q", host, got, want)
		}
	}
	if got := s.on(s.hosts[0], "systemd-analyze verify kkv-server@a.service kkv-drive@a.service kkv-s3@a.service 2>&1"); strings.Contains(got, "kkv") {
		s.t.Errorf("systemd finds fault with the units:\n%s", got)
	}
}
