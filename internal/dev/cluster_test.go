package dev

import (
	"errors"
	"net"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/server"
)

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

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(pollEvery) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting until %s", what)
		}
	}
}

func start(t *testing.T, o Options) *Cluster {
	t.Helper()
	c, err := Start(t.Context(), o)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func listens(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

func put(t *testing.T, cfg client.Config, key string) {
	t.Helper()
	c, err := client.Open(t.Context(), cfg)
	must(t, err)
	defer c.Close()
	_, err = c.Put(t.Context(), []byte(key), []byte("value of "+key))
	must(t, err)
}

func get(t *testing.T, cfg client.Config, key string) {
	t.Helper()
	c, err := client.Open(t.Context(), cfg)
	must(t, err)
	defer c.Close()
	item, err := c.Get(t.Context(), []byte(key))
	if err != nil || string(item.Value) != "value of "+key {
		t.Fatalf("%s is %q, %v", key, item.Value, err)
	}
}

func awaitDrive(t *testing.T, c *Cluster, name string) {
	t.Helper()
	eventually(t, name+" is up", func() bool {
		status, _ := c.Status(t.Context())
		return slices.ContainsFunc(status.Regions, func(r api.RegionInfo) bool {
			return slices.ContainsFunc(r.Drives, func(d api.DriveInfo) bool { return d.Name == name && d.Health == "up" })
		})
	})
}

func TestGrowAndComeBack(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := start(t, Options{Dir: dir, Regions: 2, Nodes: 1, Drives: 3, Policy: server.Policy{DeadAfter: time.Hour}})
	if status, err := c.Status(t.Context()); err != nil || !status.Healthy || status.Ranges != 2 {
		t.Fatalf("a new cluster has the status %+v, %v", status, err)
	}
	put(t, c.ClientConfig("eu-west"), "key")
	_, err := Start(t.Context(), Options{Dir: dir})
	refused(t, err, "in use by another kkv dev")

	added, err := c.AddDrive("eu-west")
	must(t, err)
	awaitDrive(t, c, added.Name)
	_, err = c.AddDrive("atlantis")
	refused(t, err, `no region "atlantis"`)
	region, err := c.AddRegion(t.Context())
	must(t, err)
	if added.Name != "eu-west-d4" || region != "ap-south" {
		t.Errorf("added %s and %s", added.Name, region)
	}
	get(t, c.ClientConfig(region), "key")
	members, cfg := c.Members(), c.ClientConfig("")
	must(t, c.Close())
	refused(t, c.Restart("us-east-d1"), "closed")

	for _, o := range []Options{{Regions: 3}, {Nodes: 3}, {Drives: 4}, {Ranges: 2}, {DriveCapacity: 1 << 20}, {Standard: true}, {Secure: true}} {
		o.Dir = dir
		if _, err := Start(t.Context(), o); !errors.As(err, new(ShapeError)) {
			t.Fatalf("%+v gave %v", o, err)
		}
	}
	c = start(t, Options{Dir: dir, Regions: 2, Ranges: 1})
	if !reflect.DeepEqual(c.Members(), members) || c.plan.Policy.DeadAfter != time.Hour {
		t.Errorf("the members %+v came back as %+v, with %+v", members, c.Members(), c.plan.Policy)
	}
	get(t, cfg, "key")
}

func TestSecureClusterGrowsAndComesBack(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := start(t, Options{Dir: dir, Regions: 1, Nodes: 1, Drives: 3, Secure: true})
	cfg := c.ClientConfig("")
	put(t, cfg, "key")
	if _, _, err := api.Dial(t.Context(), cfg.Cluster, cfg.Servers); err == nil {
		t.Error("a server answered without a login")
	}
	added, err := c.AddDrive("us-east")
	must(t, err)
	awaitDrive(t, c, added.Name)
	region, err := c.AddRegion(t.Context())
	must(t, err)
	must(t, c.Close())

	c = start(t, Options{Dir: dir})
	get(t, cfg, "key")
	get(t, c.ClientConfig(region), "key")
	web := http.Client{Timeout: time.Minute}
	for _, m := range c.Members() {
		keys, err := pki.Load(pki.Files{CA: cfg.CA})
		must(t, err)
		web.Transport = &http.Transport{TLSClientConfig: keys.Client(pki.Role("kkv-" + m.Kind)), DisableKeepAlives: true}
		reply, err := web.Get(m.URL("/livez"))
		must(t, err)
		if reply.Body.Close(); reply.StatusCode != http.StatusOK {
			t.Errorf("%s answered %s", m.Name, reply.Status)
		}
	}
}

func TestDeferredBackupServes(t *testing.T) {
	t.Parallel()
	c := start(t, Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 2, Ranges: 2, Policy: server.Policy{Backup: "deferred"}})
	for _, key := range []string{"low", "\xffhigh"} {
		put(t, c.ClientConfig(""), key)
		get(t, c.ClientConfig(""), key)
	}
}

func TestKillAndRestartAtOnce(t *testing.T) {
	t.Parallel()
	c := start(t, Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 3})
	put(t, c.ClientConfig(""), "key")
	refused(t, c.Signal("us-east-d1", syscall.SIGSTOP), "no process of its own")
	refused(t, c.Kill("nobody"), "no member")
	var wg sync.WaitGroup
	for _, m := range slices.Repeat(c.Members(), 2) {
		wg.Go(func() {
			if err := errors.Join(c.Kill(m.Name), c.Restart(m.Name)); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	get(t, c.ClientConfig(""), "key")
	must(t, c.Close())
	for _, m := range c.Members() {
		if listens(m.Addr) {
			t.Errorf("%s outlived Close", m.Name)
		}
	}
}
