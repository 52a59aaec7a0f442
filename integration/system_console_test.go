//go:build system

package integration

import (
	"context"
	"fmt"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/server"
)

// A key with markup, terminal escapes, a reversal of direction and a byte that is not
// UTF-8, and how it has to read.
const (
	markupKey   = "m\"></code><img src=x onerror=alert(1)><script>alert(2)</script>\x1b[2J\u202e\xff"
	markupShown = `"m\"></code><img src=x onerror=alert(1)><script>alert(2)</script>\x1b[2J\u202e\xff"`
)

// consoleRig is a browser that stays on one server's console.
type consoleRig struct {
	*browser
	cluster *dev.Cluster
	server  dev.Member
}

func TestSystemConsole(t *testing.T) {
	r := consoleRig{browser: startBrowser(t)}
	// No drive is given up, and a move crawls until its limit is lifted.
	r.cluster = testutil.Cluster(t, dev.Options{DriveCapacity: 16 << 20, Policy: server.Policy{DeadAfter: time.Hour, JobRate: 32 << 10}})
	r.server = firstServer(r.cluster)
	r.screen(1280, 1340, "light")
	r.call(nil, "Page.navigate", `{"url": %q}`, r.server.URL("/"))
	r.sees("header", "All is well")
	r.value("window.neverReloaded = true")

	stop := r.use()
	r.showsTheCluster()
	r.followsASplit()
	stop()
	r.followsADrive()
	r.filters()
	r.fitsAPhoneInTheDark()
	r.admitsToBeingOutOfDate()

	if r.value("window.neverReloaded") != "true" || len(r.complaints) > 0 {
		t.Errorf("the page was reloaded, or the browser complained: %q", r.complaints)
	}
}

// use stores some data, and then reads and writes it from every region, unevenly.
func (r consoleRig) use() (stop func()) {
	const keys, maxRounds = 96, 5000
	key := func(i int) []byte { return []byte{byte(i % keys * 256 / keys), 'k'} }
	value, loader := make([]byte, 128<<10), testutil.Client(r.t, r.cluster, "")
	for i := range keys {
		testutil.Eventually(r.t, time.Minute, "a put succeeds", func() error {
			_, err := loader.Put(r.t.Context(), key(i), value)
			return err
		})
	}
	ctx, cancel := context.WithCancel(r.t.Context())
	var users sync.WaitGroup
	for n, region := range []string{"eu-west", "us-east", "ap-south"} {
		kv := testutil.Client(r.t, r.cluster, region)
		users.Go(func() { // only the attempts matter
			for i := 0; i < maxRounds && ctx.Err() == nil; i++ {
				switch k := key(i * 37); {
				case i%(7-2*n) == 0:
					_, _ = kv.Put(ctx, append(k, '2'), []byte(region))
				case i%(2+n) == 0:
					_, _ = kv.Get(ctx, k, client.Nearest)
				default:
					_, _ = kv.Get(ctx, k)
				}
				time.Sleep(40 * time.Millisecond << n)
			}
		})
	}
	stop = func() { cancel(); users.Wait() }
	r.t.Cleanup(stop)
	return stop
}

// kkv repeats a command until it is taken: a range may be busy with another job.
func (r consoleRig) kkv(args ...string) {
	r.t.Helper()
	binary := testutil.Binary(r.t)
	args = append(args, "--config", filepath.Join(r.cluster.Dir(), "client.yaml"), "--timeout", "1m")
	testutil.Eventually(r.t, time.Minute, fmt.Sprintf("kkv %q succeeds", args), func() error {
		if out, err := exec.CommandContext(r.t.Context(), binary, args...).CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	})
}

func (r consoleRig) showsTheCluster() {
	for _, m := range r.cluster.Members() {
		if m.Kind == dev.Server {
			r.sees("#regions", "✓ "+m.Name)
		} else {
			r.sees("#drives", m.Name+" ✓ up "+m.Region)
		}
		r.await(`document.querySelector("#map .pins").textContent`, m.Region+": live")
		r.sees("#accesses tbody", m.Region)
	}
	r.await(`document.querySelectorAll("#regions .leads").length`, "3")
	r.await(`document.querySelector("#map .arcs").textContent`, "from eu-west to ranges of ap-south")
	r.sees("#drives", "MiB of 16.0 MiB")
}

func (r consoleRig) followsASplit() {
	r.kkv("range", "split", "--no-wait", "--key-encoding", "hex", fmt.Sprintf("%x", markupKey))
	const row = `[...document.querySelectorAll("#jobs tbody tr")].find(row => row.cells[1].innerText == "split")`
	r.sees("#jobs", "split ✓ seed")
	r.await(row+`.querySelector("progress").value > 5`, "true")
	r.photograph("console")
	r.kkv("jobs", "limit", r.value(row+".cells[0].innerText"), "1GiB")
	r.sees("#ranges", markupShown)
	r.sees("#tiles", "Jobs 0 running")
	if n := r.value(`document.querySelectorAll("body img, body script").length`); n != "0" {
		r.t.Errorf("a key became %s elements", n)
	}
	r.sees("header", "All is well")
}

// followsADrive selects the name of a drive that then fails, so that its row moves to
// the top and back.
func (r consoleRig) followsADrive() {
	name := r.value(`[...document.querySelectorAll("#drives tbody tr")].findLast(row => row.innerText.includes("holding")).cells[0].innerText`)
	const watched = `Math.round(document.querySelector("#drives h2").getBoundingClientRect().top)`
	r.screen(1280, 400, "light")
	r.value(fmt.Sprintf(`getSelection().selectAllChildren([...document.querySelectorAll("#drives th")].find(th => th.innerText == %q))`, name))
	r.value(`document.getElementById("drives").scrollIntoView()`)
	before := r.value(watched)
	if err := r.cluster.Kill(name); err != nil {
		r.t.Fatal(err)
	}
	r.sees("header", "Drive "+name+" is silent; its range still serves. Check the drive at 127.0.0.1:")
	r.sees("#drives tbody tr", name+" ✕ silent")
	r.sees("#ranges tbody tr", "✕ "+name+" silent")
	r.await(`document.querySelector("#map .pins").textContent`, "degraded")
	r.await(fmt.Sprintf("Math.abs(%s - %s) < 40", watched, before), "true") // the first line may wrap
	r.screen(1280, 1340, "light")
	r.value("scrollTo(0, 0)")
	r.photograph("drive-down")
	if err := r.cluster.Restart(name); err != nil {
		r.t.Fatal(err)
	}
	r.sees("header", "All is well")
	if got := r.value("getSelection()"); strings.TrimSpace(got) != name {
		r.t.Errorf("the selection of %s became %q", name, got)
	}
}

func (r consoleRig) filters() {
	r.value(`document.getElementById("filter").focus()`)
	r.call(nil, "Input.insertText", `{"text": "<script>"}`)
	r.sees("#drives", "No drive matches")
	r.await(`document.querySelectorAll("#ranges tbody tr").length`, "2") // both sides of the split
	r.await("document.activeElement.value", "<script>")
	r.value(`document.execCommand("selectAll") && document.execCommand("delete")`)
	r.sees("#drives", "holding")
}

func (r consoleRig) fitsAPhoneInTheDark() {
	const background = "getComputedStyle(document.body).backgroundColor"
	light := r.value(background)
	r.screen(375, 1500, "dark")
	r.await(fmt.Sprintf("%s != %q", background, light), "true")
	r.await("document.documentElement.scrollWidth", "375")
	r.photograph("phone")
	r.screen(1280, 1340, "dark")
	r.photograph("dark")
}

func (r consoleRig) admitsToBeingOutOfDate() {
	outOfDate := func() {
		r.t.Helper()
		r.sees("header", "Out of date. Server "+r.server.Name+" does not answer")
		if shown := r.value(`document.title + document.querySelector("header").innerText`); strings.Contains(shown, "All is well") {
			r.t.Errorf("with no answer, the page says %q", shown)
		}
	}
	const network = `{"offline": false, "latency": %d, "downloadThroughput": -1, "uploadThroughput": -1}`
	r.call(nil, "Network.enable", "{}")
	r.call(nil, "Network.emulateNetworkConditions", network, time.Hour.Milliseconds()) // as if it froze
	outOfDate()
	r.call(nil, "Network.emulateNetworkConditions", network, 0)
	r.sees("header", "All is well")

	if err := r.cluster.Kill(r.server.Name); err != nil {
		r.t.Fatal(err)
	}
	outOfDate()
	r.photograph("server-gone")
	if err := r.cluster.Restart(r.server.Name); err != nil {
		r.t.Fatal(err)
	}
	r.sees("header", "All is well")
}

func TestSystemConsoleBehindLogin(t *testing.T) {
	b := startBrowser(t)
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3, Secure: true})
	page, err := url.Parse(firstServer(cluster).URL("/"))
	if err != nil {
		t.Fatal(err)
	}
	cfg := cluster.ClientConfig("")
	ctx, cancel := context.WithTimeout(t.Context(), 3*browserTimeout)
	defer cancel()
	admin, hello, err := cluster.Login().Dial(ctx, cfg.Cluster, cfg.Servers)
	if err != nil {
		t.Fatal(err)
	}
	defer admin.Close()
	viewer, err := api.Tell(ctx, admin, hello.Region, api.CredentialCreate, api.CredentialCreateArgs{Name: "viewer", Role: fsm.ReadOnly})
	if err != nil {
		t.Fatal(err)
	}
	page.User = url.UserPassword("anyone", viewer.Token)
	b.call(nil, "Security.setIgnoreCertificateErrors", `{"ignore": true}`) // it does not know the cluster's CA
	b.call(nil, "Page.navigate", `{"url": %q}`, page)
	b.sees("header", "All is well")
	b.value(`document.getElementById("filter").focus()`)
	b.call(nil, "Input.insertText", `{"text": "no such thing"}`)
	b.sees("#drives", "No drive matches") // so the script's own requests are let in
	if _, err := api.Ask(ctx, admin, hello.Region, api.CredentialRevoke, api.CredentialRevokeArgs{Name: "viewer"}); err != nil {
		t.Fatal(err)
	}
	b.sees("header", "refuses your login")
	if len(b.complaints) > 0 {
		t.Errorf("the browser complained: %q", b.complaints)
	}
}

func firstServer(cluster *dev.Cluster) dev.Member {
	members := cluster.Members()
	return members[slices.IndexFunc(members, func(m dev.Member) bool { return m.Kind == dev.Server })]
}
