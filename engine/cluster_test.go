package engine_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/engine"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const patience = time.Minute

type rig struct {
	*dev.Cluster
	t *testing.T
}

// await polls the status, in which no range may ever have had two volatile copies.
func (r rig) await(what string, good func(api.StatusResult) bool) (status api.StatusResult) {
	r.t.Helper()
	testutil.Eventually(r.t, patience, what, func() (err error) {
		if status, err = r.Status(r.t.Context()); err == nil && !good(status) {
			err = fmt.Errorf("the status is %+v", status)
		}
		if mentions(status.Warnings, "on volatile drives") {
			r.t.Fatalf("the status warns: %q", status.Warnings)
		}
		return err
	})
	return status
}

func mentions(lines []string, words string) bool {
	return slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, words) })
}

func settled(s api.StatusResult) bool { return s.Healthy && s.Jobs == 0 }

// find returns the name of a region's drive with that engine and use, or nothing.
func find(s api.StatusResult, region, kind, use string) string {
	for _, r := range s.Regions {
		for _, d := range r.Drives {
			if d.Region == region && d.Engine == kind && d.Use == use && !d.Draining && d.Durable == (kind == "pebble" || kind == "bolt") {
				return d.Name
			}
		}
	}
	return ""
}

func (r rig) drive(region, kind, use string) string {
	r.t.Helper()
	s := r.await(fmt.Sprintf("%s has a %s drive that is %s", region, kind, use), func(s api.StatusResult) bool { return find(s, region, kind, use) != "" })
	return find(s, region, kind, use)
}

func (r rig) drain(region, name string) {
	r.t.Helper()
	cfg := r.ClientConfig(region)
	caller, _, err := api.Dial(r.t.Context(), cfg.Cluster, cfg.Servers)
	must(r.t, err)
	defer caller.Close()
	testutil.Eventually(r.t, patience, name+" is drained", func() error {
		_, err := api.Tell(r.t.Context(), caller, region, api.DriveDrain, api.DriveDrainArgs{Name: name})
		return err
	})
}

// swapSpare leaves the example's engine as the region's only spare, and drains a copy.
func (r rig) swapSpare(region, kind string) {
	r.t.Helper()
	r.drain(region, r.drive(region, kind, "spare"))
	cfg := config(r.t)
	cfg.Join, cfg.Region = r.ClientConfig(region).Servers, region
	own, err := engine.Serve(new(sorted), cfg)
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, own.Close()) })
	r.drive(region, "sorted", "spare")
	r.drain(region, r.drive(region, kind, "holding"))
}

func TestVolatileDrivesInACluster(t *testing.T) {
	r := rig{testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 4, Engines: []string{"pebble", "bolt", "memory"}}), t}
	kv, value := testutil.Client(t, r.Cluster, ""), strings.Repeat("v", 300<<10)
	keys := []string{"\x10", "\x70", "\xf0"} // one in each range
	for _, key := range keys {
		_, err := kv.Put(t.Context(), []byte(key), []byte(value))
		must(t, err)
	}

	t.Log("a restarted memory drive counts as wiped")
	must(t, r.Restart(r.drive("ap-south", "memory", "holding")))
	testutil.Eventually(t, patience, "its copy is recovered", func() error {
		jobs, err := r.Jobs(t.Context())
		if !slices.ContainsFunc(jobs.Jobs, func(j api.JobInfo) bool {
			return j.Kind == "recover" && j.Step == "done" && (strings.Contains(j.Reason, "wiped") || strings.Contains(j.Reason, "lost its copy"))
		}) {
			return errors.Join(err, fmt.Errorf("the jobs are %+v", jobs.Jobs))
		}
		return nil
	})

	t.Log("a user's volatile engine can take the place of a volatile copy")
	r.swapSpare("ap-south", "memory")
	r.drive("ap-south", "sorted", "holding")

	t.Log("but not of a durable one")
	r.swapSpare("us-east", "pebble")
	r.await("the status says why", func(s api.StatusResult) bool {
		return mentions(s.Problems, "needs a durable spare drive in region us-east")
	})
	_, err := r.AddDrive("us-east")
	must(t, err)
	r.await("the drain has ended", func(s api.StatusResult) bool {
		return settled(s) && !slices.ContainsFunc(s.Regions, func(region api.RegionInfo) bool {
			return slices.ContainsFunc(region.Drives, func(d api.DriveInfo) bool { return d.Draining })
		})
	})
	r.drive("us-east", "sorted", "spare")

	// Now every read needs the volatile copy.
	for _, m := range r.Members() {
		if m.Region == "eu-west" && m.Kind == dev.Drive {
			must(t, r.Kill(m.Name))
		}
	}
	for _, key := range keys {
		if item, err := kv.Get(t.Context(), []byte(key)); err != nil || string(item.Value) != value {
			t.Errorf("%q has %d bytes: %v", key, len(item.Value), err)
		}
	}
}
