package main

import (
	"crypto/tls"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// filesOf returns what a directory holds, by relative path.
func filesOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := os.ReadFile(filepath.Join(dir, path))
		files[path] = string(text)
		return err
	}))
	return files
}

// changedBy returns the files of dir that do writes.
func changedBy(t *testing.T, dir string, do func()) string {
	t.Helper()
	before := filesOf(t, dir)
	do()
	after := filesOf(t, dir)
	maps.DeleteFunc(after, func(path, text string) bool { return before[path] == text })
	return strings.Join(slices.Sorted(maps.Keys(after)), " ")
}

const smallTopology = `regions: [{name: r, latitude: 0, longitude: 0,
  servers: [{name: s, addr: "s.test:7100", http: "10.0.0.1:80"}],
  drives: [{name: d, addr: "d.test:8123", capacity: 8MiB}, {name: hard, addr: "hard.test:8443"}]}]`

// initSmall returns a shell for a directory that nothing is run from, and a way to init it again.
func initSmall(t *testing.T) (sh shell, dir string, again func(from, to string) outcome) {
	dir, file := t.TempDir(), filepath.Join(t.TempDir(), "topology.yaml")
	sh = shell{t: t, flags: []string{"--dir", dir}}
	again = func(from, to string) outcome {
		check(t, os.WriteFile(file, []byte(strings.Replace(smallTopology, from, to, 1)), 0o644))
		return sh.run("init", "--topology", file, "--backup=deferred")
	}
	if got := again("", ""); got.code != exitOK || !strings.Contains(got.stdout, "kkv cert pin hard.test:8443") {
		t.Fatalf("%+v", got)
	}
	return sh, dir, again
}

func TestHostsGetOnlyTheirOwn(t *testing.T) {
	_, dir, _ := initSmall(t)
	secret := map[string]bool{
		"admin.token": true, "ca.key": true, "ca.pem": false, "client.yaml": false, "cluster.yaml": false, "members.txt": false, "secret": true,
		"drives/d/ca.pem": false, "drives/d/config.yaml": false, "drives/d/tls.pem": true,
		"servers/s/ca.pem": false, "servers/s/cluster.yaml": false, "servers/s/config.yaml": false, "servers/s/secret": true, "servers/s/tls.pem": true,
	}
	private := map[string]bool{}
	for path := range filesOf(t, dir) {
		_, err := pki.ReadSecret(filepath.Join(dir, path))
		private[path] = err == nil
	}
	if !maps.Equal(private, secret) {
		t.Errorf("the files, and whether they are private: %v", private)
	}
	if got := filesOf(t, dir)["members.txt"]; got != "drive d d.test\nserver s s.test\n" {
		t.Errorf("the inventory is %q", got)
	}
	for m, role := range map[topology.Member]pki.Role{{Kind: "server", Name: "s"}: pki.Server, {Kind: "drive", Name: "d"}: pki.Drive} {
		if keys, err := pki.Load(m.TLS(dir)); err != nil || keys.Role() != role {
			t.Errorf("%v has the role %q: %v", m, keys.Role(), err)
		}
	}
}

func TestInitAgainKeepsCertificates(t *testing.T) {
	sh, dir, again := initSmall(t)
	key, away := filepath.Join(dir, topology.CAKeyFile), filepath.Join(t.TempDir(), "key")
	check(t, os.Rename(key, away))
	if got := changedBy(t, dir, func() {
		if got := again("", ""); got.code != exitOK {
			t.Errorf("without the CA's key: %+v", got)
		}
	}); got != "" {
		t.Errorf("the same topology changed %s", got)
	}
	if got := again("d.test", "moved.test"); got.code != exitFailed || !strings.Contains(got.stderr, "needs the CA's key") {
		t.Errorf("a new host without the CA's key: %+v", got)
	}
	check(t, os.Rename(away, key))
	if got := changedBy(t, dir, func() { again("d.test", "moved.test") }); got != "drives/d/tls.pem" {
		t.Errorf("a new host changed %s", got)
	}
	sh.ok("cert", "renew", "s", "--lifetime=1ns")
	sh.mentions("expired", "cert", "list")
	if got := changedBy(t, dir, func() { again("d.test", "moved.test") }); got != "servers/s/tls.pem" {
		t.Errorf("an expired certificate changed %s", got)
	}
	check(t, os.Remove(filepath.Join(dir, topology.CAFile)))
	if got := again("", ""); got.code != exitFailed || !strings.Contains(got.stderr, "ca.pem is missing") {
		t.Errorf("without the CA: %+v", got)
	}
}

func TestRenewAndIssue(t *testing.T) {
	sh, dir, _ := initSmall(t)
	sh.fails(exitUsage, "--host is required", "cert", "issue", "late")
	sh.fails(exitUsage, "drive name", "cert", "issue", "../late", "--host=late.test")
	sh.fails(exitConflict, "already", "cert", "issue", "s", "--host=late.test")
	sh.fails(exitNotFound, `"late"`, "cert", "renew", "d", "late")
	sh.ok("cert", "issue", "late", "--host=late.test", "--lifetime=10d")
	if got := changedBy(t, dir, func() { sh.ok("cert", "renew", "--within=30d", "--lifetime=100d") }); got != "drives/late/tls.pem" {
		t.Errorf("renewing those that are due changed %s", got)
	}
	sh.prints("No certificate is due.\n", "cert", "renew", "--within=30d")
	if first := jsonOf[[]certJSON](sh, "cert", "list")[0]; first.Name != "late" || time.Until(time.Unix(first.Expires, 0)).Round(24*time.Hour) != 100*24*time.Hour {
		t.Errorf("the first to expire is %+v", first)
	}

	check(t, os.WriteFile(filepath.Join(dir, "servers/s/tls.pem"), nil, 0o600))
	sh.mentions("unreadable", "cert", "list")
	hosts := map[string]string{}
	for _, c := range jsonOf[[]certJSON](sh, "cert", "renew") {
		hosts[c.Kind+" "+c.Name] = strings.Join(c.Hosts, " ")
	}
	if want := map[string]string{"drive d": "d.test", "drive late": "late.test", "server s": "s.test 10.0.0.1"}; !maps.Equal(hosts, want) {
		t.Errorf("renewed %v", hosts)
	}
}

func TestPin(t *testing.T) {
	sh, dir, _ := initSmall(t)
	hardware, err := drive.Open(drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Capacity: 1 << 20, Memory: 8 << 20, Logger: slog.New(slog.DiscardHandler)})
	check(t, err)
	t.Cleanup(func() { check(t, hardware.Close()) })
	addr := hardware.TLSAddr()
	var shown certJSON
	if got := changedBy(t, dir, func() {
		shown = jsonOf[certJSON](sh, "cert", "pin", addr, "--dry-run")
		sh.fails(exitConflict, shown.Fingerprint, "cert", "pin", addr, "--fingerprint=00")
		sh.fails(exitFailed, "no TLS", "cert", "pin", hardware.Addr())
	}); got != "" {
		t.Errorf("looking changed %s", got)
	}
	if got := changedBy(t, dir, func() { sh.ok("cert", "pin", addr, "--fingerprint", strings.ToUpper(shown.Fingerprint)) }); got != "ca.pem drives/d/ca.pem servers/s/ca.pem" {
		t.Errorf("pinning changed %s", got)
	}
	sh.mentions("pinned already", "cert", "pin", addr)
	sh.ok("cert", "renew") // the CA still signs

	keys, err := pki.Load(topology.Member{Kind: "server", Name: "s"}.TLS(dir))
	check(t, err)
	for role, trusted := range map[pki.Role]bool{pki.Drive: true, pki.Server: false} {
		conn, err := tls.DialWithDialer(&net.Dialer{Timeout: testPatience}, "tcp", addr, keys.Client(role))
		if (err == nil) != trusted {
			t.Errorf("dialled as a %s: %v", role, err)
		}
		if err == nil {
			conn.Close()
		}
	}
}
