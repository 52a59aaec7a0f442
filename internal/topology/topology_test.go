package topology

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// region has one server, and addresses that no other letter's region has.
func region(letter byte, drives, ranges int) Region {
	name := string(letter)
	r := Region{Name: name, Latitude: new(1.0), Longitude: new(2.0), Ranges: ranges, Servers: []Server{{Name: name + "-s", Addr: name + ".test:1"}}}
	for i := range drives {
		r.Drives = append(r.Drives, Drive{Name: fmt.Sprintf("%s-d%d", name, i), Addr: fmt.Sprintf("%s.test:%d", name, 100+i)})
	}
	return r
}

func of(regions ...Region) Topology { return Topology{regions} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want an error with %q", err, cause)
	}
}

// initialise does what kkv init does, and returns the cluster as a server would load it.
func initialise(t *testing.T, dir string, topology Topology, s Settings) *Cluster {
	t.Helper()
	old, err := Existing(dir)
	must(t, err)
	planned, err := Plan(old, topology, s)
	must(t, err)
	must(t, planned.Save(dir))
	loaded, err := Existing(dir)
	must(t, err)
	if !reflect.DeepEqual(loaded.ForServer(), planned.ForServer()) || loaded.Policy != planned.Policy {
		t.Fatalf("saved %+v, loaded %+v", planned, loaded)
	}
	return loaded
}

func TestFaultsAreNamed(t *testing.T) {
	for _, c := range []struct{ from, to, cause string }{
		{"name: eu-west\n", "name: us-east\n", "the name us-east is used twice"},
		{"eu-west-d1,", "US-east-s1,", "used twice, by a server and by a drive"},
		{"eu-west-d1,", "../d1,", `drive name "../d1"`},
		{"    latitude: 53.35\n", "", "needs a latitude"},
		{"53.35", "91", "latitude 91"},
		{"53.35", ".nan", "latitude NaN"},
		{"-6.26", "-181", "longitude -181"},
		{"longitude: -6.26", "longtitude: -6.26", `unknown key "longtitude"`},
		{"ranges: 1", "ranges: -1", "ranges is -1"},
		{"127.0.0.1:7211", "127.0.0.1", "not host:port"},
		{"127.0.0.1:7211", "0.0.0.0:7211", "no host that others can reach"},
		{"127.0.0.1:7211", "a b:7211", "neither a host name"},
		{"127.0.0.1:7211", "127.0.0.1:0", "needs a port"},
		{"127.0.0.1:7211", "127.0.0.1:07201", "by the gossip port of server eu-west-s1 and by drive eu-west-d1"},
		{"127.0.0.1:7200", "127.0.0.1:65535", "the gossip port of server eu-west-s1"},
		{"127.0.0.1:8100", "127.0.0.1:7102", "by the HTTP port of server us-east-s1 and by server us-east-s2"},
		{"capacity: 1GiB}\n\n", "http: \"a.test:1\"}\n", "no dir or capacity"},
		{"capacity: 1GiB", "capacity: lots", "drive us-east-d1: capacity"},
		{"capacity: 1GiB", "dir: /mnt", `the directory "/mnt" on 127.0.0.1 is used twice`},
		{"eu-west-d1,", "../d1,", fmt.Sprintf("topology.yaml:%d: ", 1+strings.Count(strings.Split(Example, "eu-west-d1,")[0], "\n"))},
		{Example, "", "there are 0 regions"},
	} {
		path := filepath.Join(t.TempDir(), "topology.yaml")
		must(t, os.WriteFile(path, []byte(strings.ReplaceAll(Example, c.from, c.to)), 0o644))
		_, err := Read(path)
		refused(t, err, c.cause)
	}
}

func TestFirstSpans(t *testing.T) {
	c := initialise(t, t.TempDir(), of(region('a', 13, 0), region('b', 6, 0), region('c', 6, 3)), Settings{}).ForServer()
	for i, m := range []int{2, 1, 3} {
		var want []rangetable.Span
		for j := range m {
			want = append(want, rangetable.Share(i*m+j, 3*m))
		}
		if r := c.Regions[i]; !slices.Equal(r.Spans, want) || int(r.ID) != i+1 || r.Servers[0].Gossip != r.Name+".test:2" {
			t.Errorf("region %d is %+v, want spans %v", i, r, want)
		}
	}
}

func TestDrivesNeeded(t *testing.T) {
	for _, c := range []struct {
		backup        string
		ranges, needs []int
	}{
		{"", []int{2}, []int{6}},
		{"", []int{1, 3}, []int{5, 7}},
		{"", []int{1, 2, 4}, []int{7, 7, 7}},
		{"", []int{5, 1, 1, 1, 1}, []int{7, 7, 7, 3, 3}},
		{"deferred", []int{1, 3}, []int{1, 3}},
	} {
		var topology Topology
		for i := range c.ranges {
			topology.Regions = append(topology.Regions, region('a'+byte(i), c.needs[i], c.ranges[i]))
		}
		settings := Settings{Policy: server.Policy{Backup: c.backup}}
		_, err := Plan(nil, topology, settings)
		must(t, err)
		for i, r := range topology.Regions {
			short := slices.Clone(topology.Regions)
			short[i].Drives = r.Drives[1:]
			_, err := Plan(nil, of(short...), settings)
			refused(t, err, fmt.Sprintf("region %s has %d and needs %d", r.Name, c.needs[i]-1, c.needs[i]))
		}
	}
}

func TestInitAgain(t *testing.T) {
	dir := t.TempDir()
	a, b, c, d := region('a', 6, 0), region('b', 6, 0), region('c', 1, 0), region('d', 1, 0)
	policy := server.Policy{DeadAfter: time.Minute, SplitAt: 0.7, JobRate: 1 << 20}
	first := initialise(t, dir, of(a, b), Settings{KeyLimit: 1000, Policy: policy}).ForServer()

	again := initialise(t, dir, of(c, b, region('a', 18, 0)), Settings{Policy: server.Policy{SplitAt: 0.5}, NoJobRate: true})
	second := again.ForServer()
	if second.ID != first.ID || !slices.Equal(second.Secret, first.Secret) || second.KeyLimit != 1000 {
		t.Errorf("%+v became %+v", first, second)
	}
	if !slices.Equal(second.Regions[0].Spans, first.Regions[0].Spans) || !reflect.DeepEqual(second.Regions[1], first.Regions[1]) {
		t.Errorf("the founders became %+v", second.Regions)
	}
	if added := second.Regions[2]; added.Name != "c" || added.ID != 3 || len(added.Spans) != 0 {
		t.Errorf("added %+v", added)
	}
	if got := again.Policy.Flags(); !reflect.DeepEqual(got, map[string]string{"dead-after": "1m", "split-at": "50%"}) {
		t.Errorf("the policy is %v", got)
	}

	initialise(t, dir, of(a), Settings{})
	if added := initialise(t, dir, of(a, d), Settings{}).Regions[1]; added.ID != 4 {
		t.Errorf("an id was reused: %+v", added)
	}
	if back := initialise(t, dir, of(a, b), Settings{}).ForServer(); !reflect.DeepEqual(back, first) {
		t.Errorf("undoing every change gives %+v, want %+v", back, first)
	}
}

func TestFoundingFactsStay(t *testing.T) {
	a, b := region('a', 6, 0), region('b', 6, 0)
	old := initialise(t, t.TempDir(), of(a, b), Settings{})
	_, err := Plan(old, of(a, b), Settings{KeyLimit: 1000})
	refused(t, err, "key limit of 4000")
	_, err = Plan(old, of(a, region('b', 6, 2)), Settings{})
	refused(t, err, "founded with ranges: 1")
	_, err = Plan(old, of(a, b, region('c', 6, 1)), Settings{})
	refused(t, err, "starts with no ranges")
	_, err = Plan(old, of(region('c', 6, 0)), Settings{})
	refused(t, err, "none of the regions")
	a.Servers, b.Servers = b.Servers, a.Servers
	_, err = Plan(old, of(a, b), Settings{})
	refused(t, err, "server b-s belongs to region b")
}

func TestDamagedFiles(t *testing.T) {
	for _, c := range []struct{ file, from, to, cause string }{
		{ClusterFile, "format: 1", "format: 2", "has format 2"},
		{ClusterFile, "format: 1", "format: 2\nnovelty: 1", "has format 2"},
		{ClusterFile, "format: 1", "", "no format number"},
		{ClusterFile, "id: 2\n", "id: 1\n", "an id of its own"},
		{ClusterFile, `start: "80"`, `start: "81"`, "routing space"},
		{ClusterFile, `"80"`, `"8g"`, "routing space"},
		{SecretFile, "\n", "x", "32 bytes in hex"},
	} {
		dir := t.TempDir()
		initialise(t, dir, of(region('a', 3, 0), region('b', 3, 0)), Settings{})
		text, err := os.ReadFile(filepath.Join(dir, c.file))
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, c.file), []byte(strings.ReplaceAll(string(text), c.from, c.to)), 0o600))
		_, err = Existing(dir)
		refused(t, err, c.cause)
	}
}

func TestSecretIsPrivateAndNeverReplaced(t *testing.T) {
	dir, topology := t.TempDir(), of(region('a', 3, 0))
	c := initialise(t, dir, topology, Settings{})
	info, err := os.Stat(filepath.Join(dir, SecretFile))
	must(t, err)
	if info.Mode().Perm() != 0o600 || len(c.secret) != 32 {
		t.Errorf("the secret has mode %v and %d bytes", info.Mode(), len(c.secret))
	}
	other, err := Plan(nil, topology, Settings{})
	must(t, err)
	refused(t, other.Save(dir), "secret of another cluster")
	must(t, os.Remove(filepath.Join(dir, SecretFile)))
	_, err = Existing(dir)
	refused(t, err, "the secret of cluster "+c.ID)
}

func TestOnlySoftwareDrivesGetFiles(t *testing.T) {
	dir, r := t.TempDir(), region('a', 3, 0)
	r.Drives[0].Dir, r.Drives[1].Capacity = "/mnt/one", "1GiB"
	c := initialise(t, dir, of(r), Settings{Policy: server.Policy{Backup: "deferred"}})
	must(t, c.SaveRoles(dir))
	roles := c.Roles()
	want := []string{"dir: /mnt/one\nhttp: a.test:1100\n", "capacity: 1GiB\ndir: ../../data/a-d1\n", "backup: deferred\ncluster-file: cluster.yaml\n"}
	if len(roles) != len(want) {
		t.Fatalf("the roles are %v", roles)
	}
	for i, role := range roles {
		if text, _ := os.ReadFile(filepath.Join(role.Folder(dir), ConfigFile)); !strings.Contains(string(text), want[i]) {
			t.Errorf("%s lacks %q:\n%s", role.Name, want[i], text)
		}
	}
}

func TestTokenFromAPipe(t *testing.T) {
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	fmt.Fprintln(w, "token")
	must(t, w.Close())
	if token, err := ReadToken(fmt.Sprint("/dev/fd/", r.Fd())); token != "token" {
		t.Errorf("got %q, %v", token, err)
	}
}

func TestDefaultHTTPPorts(t *testing.T) {
	dir, r := t.TempDir(), region('a', 0, 0)
	r.Servers[0].Addr = "a.test:7123"
	r.Drives = []Drive{
		{Name: "usual", Addr: "a.test:8123", Dir: "1"}, {Name: "high", Addr: "a.test:65000", Dir: "2"},
		{Name: "none", Addr: "a.test:8125", Dir: "3", HTTP: NoHTTP},
	}
	ports := func() (list []string) {
		for _, role := range initialise(t, dir, of(r), Settings{}).Roles() {
			list = append(list, role.HTTP)
		}
		return list
	}
	want := []string{"a.test:9123", "a.test:1464", "", "a.test:10123"}
	if got := ports(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	r.Drives = append(r.Drives, Drive{Name: "new", Addr: "a.test:6123", Dir: "4"})
	if got, want := ports(), slices.Insert(want, 3, "a.test:11123"); !slices.Equal(got, want) {
		t.Errorf("with a new drive, got %q, want %q", got, want)
	}
}

func TestAnAuthorityIsNeverPinned(t *testing.T) {
	open := func() (*Issuer, Certificate) {
		dir := t.TempDir()
		initialise(t, dir, of(region('a', 3, 0)), Settings{Secure: true})
		issuer, err := OpenIssuer(dir)
		must(t, err)
		list, err := issuer.List()
		must(t, err)
		return issuer, list[0]
	}
	ours, _ := open()
	_, theirs := open()
	_, err := ours.Pin(theirs)
	refused(t, err, "shaped like a cluster's CA")
	m := Member{ServerKind, "s"}
	must(t, ours.Issue(m, nil))
	_, err = ours.Pin(ours.held(m))
	refused(t, err, "trusted already")
}
