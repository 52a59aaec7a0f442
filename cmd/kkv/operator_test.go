package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// awaited runs a command that waits for one job, which must end well.
func awaited(sh shell, args ...string) {
	sh.t.Helper()
	var plan planJSON
	got := sh.with("-o", "json").onceFree(args...)
	if err := json.Unmarshal([]byte(got.stdout), &plan); err != nil || got.code != exitOK || plan.Result == nil || plan.Result.Step != fsm.Done {
		sh.t.Fatalf("kkv %q gave %+v", args, got)
	}
}

func TestRangeCommands(t *testing.T) {
	t.Parallel()
	sh, _ := startShell(t, dev.Options{Nodes: 1})
	sh.ok("put", "pear", "green")
	sh.settle()
	sh.mentions("nothing was changed", "range", "split", "p", "--dry-run")
	if ranges := jsonOf[[]rangeJSON](sh, "range", "list"); len(ranges) != 3 || ranges[0].Copies != 3 {
		t.Fatalf("after a dry run the ranges are %+v", ranges)
	}
	awaited(sh, "range", "split", "p")
	sh.mentions(`["p", `, "range", "list")

	sh.fails(exitNotFound, `no region is named "mars"`, "range", "handover", "pear", "--to", "mars")
	awaited(sh, "range", "handover", "pear", "--to", "us-east")
	sh.await("the new owner", func() bool { return jsonOf[locationJSON](sh, "locate", "pear").Owner == "us-east" })
	sh.prints("green", "get", "pear")

	sh.settle()
	var got outcome
	sh.await("scrubs that no catch-up interrupts", func() bool { // the handover sets one off
		got = sh.onceFree("range", "scrub", "--all")
		return !strings.Contains(got.stderr, "made way for a catch-up")
	})
	if got.code != exitOK || strings.Count(got.stdout, " is done") != 4 {
		t.Errorf("scrubbing four ranges gave %+v", got)
	}
	sh.mentions("handover", "jobs", "--all")
}

func TestJobCommands(t *testing.T) {
	t.Parallel()
	// At this rate the split below cannot end by itself.
	sh, _ := startShell(t, dev.Options{Nodes: 1, Policy: server.Policy{JobRate: 1 << 10}})
	for i := range 6 {
		sh.ok("put", fmt.Sprint("p", i), strings.Repeat("v", 1<<20))
	}
	sh.settle()
	sh.prints("No jobs are running.\n", "jobs")
	waiter := make(chan outcome, 1)
	go func() { waiter <- sh.run("range", "split", "p") }()
	split := func() (job jobJSON) {
		list := jsonOf[jobsJSON](sh, "jobs").Jobs
		if i := slices.IndexFunc(list, func(job jobJSON) bool { return job.Kind == fsm.Split }); i >= 0 {
			job = list[i]
		}
		return job
	}
	sh.await("the split to start", func() bool { return split().ID != 0 })
	if span := split().Span; span.Start == nil || *span.Start > "p" {
		t.Errorf("the job's range does not start below the key: %+v", span)
	}
	name := jobName(split().Region, split().ID)
	sh.fails(exitConflict, "job", "range", "scrub", "p", "--no-wait")

	sh.mentions("2.0 KiB/s", "jobs", "limit", name, "2KiB")
	sh.ok("jobs", "pause", name)
	sh.mentions("would be cancelled", "jobs", "cancel", name, "--dry-run")
	if job := split(); !job.Paused || job.RateLimit != 2<<10 {
		t.Errorf("the job is %+v", job)
	}
	if frame := firstFrame(sh); !strings.Contains(frame, name) || !strings.Contains(frame, "-]") || !strings.Contains(frame, "paused") {
		t.Errorf("jobs --watch printed\n%s", frame)
	}
	if sh.ok("jobs", "resume", name); split().Paused {
		t.Error("the job is still paused")
	}
	sh.ok("jobs", "cancel", name)
	if got := <-waiter; got.code != exitFailed || !strings.Contains(got.stderr, name+" was aborted") {
		t.Errorf("the command that waited gave %+v", got)
	}
	sh.fails(exitNotFound, "job", "jobs", "pause", "us-east/999")
}

// interrupter ends a command as soon as it prints.
type interrupter struct {
	text      string
	interrupt context.CancelFunc
}

func (w *interrupter) Write(p []byte) (int, error) {
	w.text += string(p)
	w.interrupt()
	return len(p), nil
}

func firstFrame(sh shell) string {
	ctx, cancel := context.WithTimeout(sh.t.Context(), testPatience)
	defer cancel()
	out := &interrupter{interrupt: cancel}
	if code := run(ctx, append([]string{"jobs", "--watch"}, sh.flags...), nil, out, out); code != exitOK {
		sh.t.Errorf("jobs --watch: exit %d", code)
	}
	return out.text
}

func TestDriveAdminCommands(t *testing.T) {
	t.Parallel()
	spare, err := drive.Open(drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Capacity: dev.DefaultCapacity, Memory: 8 << 20})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { spare.Close() })
	sh, _ := startShell(t, dev.Options{Nodes: 1})
	find := func(name string) (found api.DriveInfo) {
		drives := jsonOf[[]api.DriveInfo](sh, "drive", "list")
		if i := slices.IndexFunc(drives, func(d api.DriveInfo) bool { return d.Name == name }); i >= 0 {
			found = drives[i]
		}
		return found
	}
	if added := jsonOf[api.DriveInfo](sh, "drive", "add", spare.Addr(), "--name", "extra", "--region", "eu-west"); added.Region != "eu-west" {
		t.Errorf("added %+v", added)
	}
	sh.await("the new spare", func() bool { return find("extra").Use == "spare" })
	sh.mentions(spare.Addr(), "drive", "list")

	sh.ok("put", "key", "kept")
	held := jsonOf[locationJSON](sh, "locate", "key").Drives[1].Name
	sh.fails(exitNotFound, "did you mean extra?", "drive", "drain", "exrta")
	if sh.mentions("nothing was changed", "drive", "drain", held, "--dry-run"); find(held).Draining {
		t.Error("a dry run began to drain")
	}
	sh.mentions("Started", "drive", "drain", held)
	sh.await("the drive to leave", func() bool { return find(held).Name == "" })
	sh.prints("kept", "get", "key")
}

func TestRegionCommands(t *testing.T) {
	t.Parallel()
	sh, cluster := startShell(t, dev.Options{Regions: 5, Nodes: 1})
	region := func(name string) api.RegionInfo {
		regions := jsonOf[[]api.RegionInfo](sh, "region", "list")
		return regions[slices.IndexFunc(regions, func(r api.RegionInfo) bool { return r.Name == name })]
	}
	sh.mentions("us-west-s1", "region", "list")
	sh.fails(exitNotFound, "the cluster has", "region", "retire", "mars")
	sh.await("the other regions' spares to be known", func() bool { return sh.run("region", "retire", "us-west", "--dry-run").code == exitOK })
	if plan := jsonOf[planJSON](sh, "region", "retire", "us-west", "--dry-run"); !plan.DryRun || len(plan.Steps) == 0 || region("us-west").Standing != "active" {
		t.Errorf("a dry run gave %+v", plan)
	}

	for _, member := range cluster.Members() {
		if member.Region == "ap-south" {
			if err := cluster.Kill(member.Name); err != nil {
				t.Fatal(err)
			}
		}
	}
	evict := []string{"region", "evict", "ap-south", "--heir", "eu-west"}
	sh.await("the region to count as lost", func() bool { return sh.with("--dry-run").run(evict...).code == exitOK })
	if got := sh.run("drive", "list"); !strings.Contains(got.stderr, "no answer from ap-south") {
		t.Errorf("drive list gave %+v", got)
	}
	sh.ok(evict...)
	sh.await("the eviction", func() bool { return region("ap-south").Standing == "evicted" })
	sh.await("the retirement to be accepted", func() bool { return sh.run("region", "retire", "us-west").code == exitOK })
	sh.await("the retirement", func() bool { return region("us-west").Standing != "active" })
}

func TestMissingRangesAreNoticed(t *testing.T) {
	for want, bounds := range map[string][]rangetable.Key{
		"<nil>": {"", "m", "m", ""}, `["", end)`: {}, `["", "m")`: {"m", ""}, `["m", end)`: {"", "m"}, `["c", "m")`: {"", "c", "m", ""},
	} {
		var ranges []api.RangeInfo
		for span := range slices.Chunk(bounds, 2) {
			ranges = append(ranges, api.RangeInfo{Row: &rangetable.Row{Span: rangetable.Span{Start: span[0], End: span[1]}}})
		}
		if got := fmt.Sprint(checkCoverage(ranges)); !strings.HasSuffix(got, want) {
			t.Errorf("%q gave %s, want %s", bounds, got, want)
		}
	}
}
