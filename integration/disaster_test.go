package integration

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// sre runs the binary, as docs/operations.md has an operator do.
type sre struct {
	t       testing.TB
	cluster *dev.Cluster
}

func (o sre) try(args ...string) (string, error) {
	cmd := exec.CommandContext(o.t.Context(), testutil.Binary(o.t), args...)
	cmd.Env = []string{"KKV_CONFIG=" + filepath.Join(o.cluster.Dir(), topology.ClientFile), "KKV_TIMEOUT=30s"}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (o sre) run(args ...string) {
	o.t.Helper()
	if out, err := o.try(args...); err != nil {
		o.t.Fatalf("kkv %q: %v: %s", args, err, out)
	}
}

func (o sre) refused(why string, args ...string) {
	o.t.Helper()
	if out, err := o.try(args...); err == nil || !strings.Contains(out, why) {
		o.t.Fatalf("kkv %q gave %v and %q, want a refusal with %q", args, err, out, why)
	}
}

// config writes the file that a server would be started with.
func (o sre) config(m dev.Member) string {
	text := fmt.Sprintf("name: %s\ndir: %q\ncluster-file: %q\n", m.Name, m.Dir, filepath.Join(o.cluster.Dir(), topology.ClusterFile))
	if m.TLS.CA != "" {
		text += fmt.Sprintf("tls-ca: %q\ntls-cert: %q\ntls-key: %q\n", m.TLS.CA, m.TLS.Cert, m.TLS.Key)
	}
	path := filepath.Join(o.t.TempDir(), "config.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		o.t.Fatal(err)
	}
	return path
}

func serversIn(c *dev.Cluster, region string) []dev.Member {
	return slices.DeleteFunc(c.Members(), func(m dev.Member) bool { return m.Region != region || m.Kind != dev.Server })
}

func TestTwoOfThreeServersAreLostForGood(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	r := newSpineRig(t, dev.Options{Regions: 1, Drives: 3, Secure: true})
	o, kv := sre{t, r.Cluster}, r.client(usEast)
	r.exercise(kv, kv)

	// A leader that gets SIGTERM leaves a successor, unless the machine is too busy for that.
	servers := serversIn(r.Cluster, usEast)
	testutil.Eventually(t, spinePatience, "a leader hands over as it stops", func() error {
		leader := r.awaitHealth().Leaders[usEast]
		r.must(r.Restart(leader))
		log, err := os.ReadFile(servers[slices.IndexFunc(servers, func(m dev.Member) bool { return m.Name == leader })].Log)
		return errors.Join(err, unless(strings.Contains(string(log), "handed the leadership on"), "%s did not", leader))
	})
	r.awaitHealth()

	survivor, lost := servers[2], servers[:2] // the first, which may found a group, comes back blank
	r.must(r.Kill(survivor.Name))
	o.refused("is running", "server", "rebuild", "--config", o.config(survivor))
	for _, m := range lost {
		r.must(r.Kill(m.Name))
		r.must(os.RemoveAll(m.Dir))
	}
	o.refused("holds no state", "server", "rebuild", "--config", o.config(lost[0]))
	o.run("server", "rebuild", "--config", o.config(survivor), "--dry-run")
	o.run("server", "rebuild", "--config", o.config(survivor))
	r.must(r.Restart(survivor.Name))
	for _, m := range lost {
		r.must(r.Restart(m.Name))
	}
	o.run("health", "ready", lost[0].Name, lost[1].Name, "--wait")
	r.awaitHealth()
	r.exercise(kv, r.client(usEast))

	// The replacements have it all, and are a quorum by themselves.
	r.must(r.Kill(survivor.Name))
	r.await("a replacement leads", func(s api.StatusResult) bool { return s.Leaders[usEast] != "" && s.Ranges == 1 && s.Unavailable == 0 })
	r.verify(r.client(usEast))
}

// The keys of these tests lie on both sides of cut, in usEast's range.
const cut = "0m"

func (r *jobRig) writeAll() {
	r.t.Helper()
	r.load(slices.Concat(numbered("0a", 24), numbered("0z", 24)), 2<<10)
}

// moveOn changes all that a table says of usEast's range: it splits it, and replaces a
// drive, which keeps its stale copy. It returns that drive, still down.
func (r *jobRig) moveOn() (stale string) {
	r.t.Helper()
	r.finish(r.order(api.RangeSplit, cut, ""))
	r.calm()
	stale = r.copyIn(usEast, "0a").Name
	r.must(r.Kill(stale))
	r.await("the dead drive is replaced", func() error {
		return unless(!slices.ContainsFunc(r.rangeAt("0a").Row.All(), func(d rangetable.Drive) bool { return d.Name == stale }), "it is in the row")
	})
	r.writeAll()
	r.must(r.written.remove(r.t.Context(), r.kv, "0z000000"))
	r.settle()
	return stale
}

// layout returns each range's drives, and the highest epoch.
func (r *jobRig) layout() (drives map[rangetable.Span]string, highest rangetable.Epoch) {
	drives = map[rangetable.Span]string{}
	for _, info := range r.ranges() {
		for _, d := range info.Row.Drives {
			drives[info.Row.Span] += fmt.Sprintf("%s (%d, lost: %v) ", d.Name, d.ID, d.Lost)
		}
		highest = max(highest, info.Row.Epoch)
	}
	return drives, highest
}

// recovered expects the cluster to be where it was, with no copy made again.
func (r *jobRig) recovered(before map[rangetable.Span]string, epoch rangetable.Epoch) {
	r.t.Helper()
	r.await("the region has taken its range back", func() error {
		return unless(r.rangeAt("0a").Row.Epoch > epoch, "its epoch has not passed %v", epoch)
	})
	r.settle()
	if after, _ := r.layout(); !maps.Equal(before, after) {
		r.t.Fatalf("the ranges were on %v, and are on %v", before, after)
	}
	fresh := testutil.Client(r.t, r.Cluster, usEast)
	r.readBack(fresh)
	for _, key := range []string{"0a000000", "0z000000", "0z000001"} {
		_, err := r.written.get(r.t.Context(), fresh, key, client.Nearest)
		r.must(err)
	}
}

var quickRepair = server.Policy{DeadAfter: 2 * time.Second}

func TestARegionIsRebuiltFromASurvivorThatIsBehind(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Regions: 3, Drives: 5, Policy: server.Policy{DeadAfter: time.Hour}})
	o, servers := sre{t, r.Cluster}, serversIn(r.Cluster, usEast)
	r.writeAll()
	r.desk = euWest
	survivor, lost := servers[2], servers[:2]
	r.must(r.Kill(survivor.Name))
	r.finish(r.order(api.RangeSplit, cut, ""))
	r.finish(r.order(api.RangeHand, cut, apSouth))
	r.writeAll()
	before, epoch := r.layout()
	for _, m := range lost {
		r.must(r.Kill(m.Name))
	}

	stop := r.trickle("0t", euWest)
	o.run("server", "rebuild", "--config", o.config(survivor))
	r.must(r.Restart(survivor.Name))
	// The two were not lost after all. They are a majority of the old group, and have the longer log.
	for _, m := range lost {
		r.must(r.Restart(m.Name))
	}
	for _, m := range lost {
		r.await(m.Name+" stops", func() error {
			log, err := os.ReadFile(m.Log)
			return errors.Join(err, unless(r.Crashed(m.Name) != nil && strings.Contains(string(log), "its log is obsolete"), "it runs"))
		})
		r.must(os.RemoveAll(m.Dir))
		r.must(r.Restart(m.Name))
	}
	r.calm()
	stop()
	r.must(unless(r.rangeAt(cut).Row.Owner == apSouth, "the handover was undone"))
	r.recovered(before, epoch)
}

// lose takes away the region's one server, and gives its successor a snapshot.
func (r *jobRig) lose(region, snapshot string) {
	r.t.Helper()
	o, m := sre{r.t, r.Cluster}, serversIn(r.Cluster, region)[0]
	r.must(r.Kill(m.Name))
	o.refused("already holds a log", "snapshot", "restore", snapshot, "--config", o.config(m))
	r.must(os.RemoveAll(m.Dir))
	o.run("snapshot", "restore", snapshot, "--config", o.config(m))
}

func (r *jobRig) save(region string) (path string) {
	path = filepath.Join(r.t.TempDir(), region+".snap")
	sre{r.t, r.Cluster}.run("snapshot", "save", path, "--region", region)
	return path
}

func TestAnOldSnapshotIsRestoredAmongThreeRegions(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Regions: 3, Nodes: 1, Drives: 5, Policy: quickRepair})
	r.writeAll()
	east, west := r.save(usEast), r.save(euWest)
	stale := r.moveOn()
	before, epoch := r.layout()
	r.desk = apSouth

	// Two regions go back in time at once, while the stale drive returns.
	r.lose(usEast, east)
	r.lose(euWest, west)
	r.must(r.Restart(stale))
	r.each(usEast, dev.Server, r.Restart)
	r.await("status says what it waits for", func() error {
		problems := r.status().Problems
		return unless(mentions(problems, "us-east was restored", "hear from eu-west", "kkv server resume"), "%q", problems)
	})
	r.must(unless(len(r.drives(usEast, fsm.Held)) == 5, "its drives are %+v", r.region(usEast).Drives))
	r.readBack(testutil.Client(t, r.Cluster, apSouth))
	r.each(euWest, dev.Server, r.Restart)
	r.recovered(before, epoch)
	r.await("the stale drive is a spare", func() error { return unless(r.drive(stale).Use == fsm.Spare.String(), "%+v", r.drive(stale)) })
}

func TestAnOldSnapshotIsRestoredInOneRegion(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Regions: 1, Nodes: 1, Drives: 4, Standard: true, Policy: quickRepair})
	r.writeAll()
	old := r.save(usEast)
	for range 3 { // which neither the snapshot nor the cluster file has
		_, err := r.AddDrive(usEast)
		r.must(err)
	}
	r.await("the new drives are spares", func() error { return unless(len(r.drives(usEast, fsm.Spare)) == 4, "they are not") })
	stale := r.moveOn()
	before, epoch := r.layout()
	upper := r.rangeAt(cut).Row.Drives

	// The snapshot's drives for the upper half answer, and the real ones mostly do not.
	r.lose(usEast, old)
	r.must(r.Restart(stale))
	r.must(errors.Join(r.Kill(upper[1].Name), r.Kill(upper[2].Name)))
	r.each(usEast, dev.Server, r.Restart)
	r.await("status names what is held back", func() error {
		problems := r.status().Problems
		return unless(mentions(problems, `["`+cut, "untouched", upper[1].Name+" does not answer"), "%q", problems)
	})
	cfg := r.ClientConfig(usEast)
	cfg.Timeout = 500 * time.Millisecond
	hasty, err := client.Open(t.Context(), cfg)
	r.must(err)
	defer hasty.Close()
	for _, consistency := range []client.ReadOption{client.Strong, client.Nearest} {
		if item, err := hasty.Get(t.Context(), []byte("0z000001"), consistency); err == nil || errors.Is(err, client.ErrNotFound) {
			t.Fatalf("a range that is held back gave %.20q and %v", item.Value, err)
		}
	}
	_, err = r.written.get(t.Context(), testutil.Client(t, r.Cluster, usEast), "0a000000")
	r.must(err)
	for _, name := range []string{stale, upper[0].Name} {
		r.await(name+" is held with its data", func() error {
			d := r.drive(name)
			return unless(d.Use == fsm.Held.String() && d.Used > 23*2<<10, "%+v", d)
		})
	}

	r.must(errors.Join(r.Restart(upper[1].Name), r.Restart(upper[2].Name)))
	r.recovered(before, epoch)
}
