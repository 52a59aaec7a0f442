package integration

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/server"
)

func TestJobsPauseLimitAndCancel(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: successors(standard), Drives: 4, Standard: standard, Policy: server.Policy{JobRate: jobCrawl}})
		r.load(baseKeys, baseSize)
		stop := r.trickle("0t", euWest)
		before, began := r.rangeAt("0").Row, time.Now()
		now := func(job api.JobInfo) api.JobInfo { return r.follow(job, func(api.JobInfo) bool { return true }) }

		job := r.follow(r.order(api.RangeSplit, "0", ""), func(j api.JobInfo) bool { return j.Rate > 0 })
		const oneBatch = 2 * 3 * baseSize
		if job.RateLimit != jobCrawl || job.Rate > jobCrawl || float64(job.Copied) > time.Since(began).Seconds()*jobCrawl+oneBatch || job.Progress <= 0 || job.Progress >= 0.9 {
			t.Errorf("after %v at %d bytes a second, the job is %+v", time.Since(began), jobCrawl, job)
		}
		jobRefused(r, usEast, api.RangeSplit, api.RangeArgs{KeyArgs: api.KeyArgs{Key: "1"}}, "is working on that range")
		jobRefused(r, usEast, api.JobControl, api.JobControlArgs{Job: 999, Cancel: true}, "no running job")

		t.Log("a pause outlasts the leader")
		r.control(job, api.JobControlArgs{Paused: new(true)})
		r.depose(usEast)
		paused := r.follow(job, func(j api.JobInfo) bool { return strings.Contains(j.Waiting, "resume") })
		r.stays(time.Second, "a paused job copies nothing", func() error {
			j := now(job)
			return unless(j.Paused && j.Copied == paused.Copied && j.Rate == 0, "it went from %+v to %+v", paused, j)
		})
		r.control(job, api.JobControlArgs{Paused: new(false)})
		r.follow(job, func(j api.JobInfo) bool { return j.Copied > paused.Copied && j.Waiting == "" })
		r.control(job, api.JobControlArgs{Cancel: true, DryRun: true})
		r.must(unless(now(job).Ended == 0, "a dry run cancelled the job"))

		for _, step := range []fsm.Step{fsm.Seed, fsm.Copy} {
			t.Log("cancelled at", step)
			if step == fsm.Copy {
				job = r.seeding(r.order(api.RangeSplit, "0", ""))
				r.copying(job)
			}
			r.control(job, api.JobControlArgs{Cancel: true})
			job = r.reach(job, fsm.Aborted)
			r.calm()
			if row := r.rangeAt("0").Row; row.Span != before.Span || len(row.Targets) > 0 || !strings.Contains(job.Outcome, "cancelled") {
				t.Fatalf("%+v left the row %+v", job, row)
			}
		}
		if job = r.finish(r.order(api.RangeSplit, "0", "")); job.Progress != 1 || job.Copied == 0 {
			t.Errorf("the finished job is %+v", job)
		}
		stop()
		r.settle()
	})
}

// The split takes longer than the client's timeout, and the writer is far faster.
func TestJobsWritersThatOutrunASplitWait(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 5, DriveCapacity: 8 << 20, Standard: standard, Policy: server.Policy{JobRate: 2 << 20}})
		cfg := r.ClientConfig(usEast)
		cfg.Timeout = 3 * time.Second
		hasty, err := client.Open(t.Context(), cfg)
		r.must(err)
		t.Cleanup(func() { _ = hasty.Close() })
		for _, key := range numbered("0", 144) { // 9 MiB, which no one drive holds
			r.must(r.written.put(t.Context(), hasty, client.DefaultTable, key, 64<<10))
		}
		r.settle()
	})
}

func TestJobsWithNoSpareDrive(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		const capacity, size = 4 << 20, 32 << 10
		r := newJobRig(t, dev.Options{Nodes: 1, Drives: 3, DriveCapacity: capacity, Standard: standard})
		regions := []string{usEast, euWest, apSouth}
		r.await("status warns of it", func() error {
			warnings := r.status().Warnings
			return unless(mentions(warnings, "region "+euWest+" has no spare drive"), "the warnings are %q", warnings)
		})
		keys, stored := numbered("0", capacity/size+1), capacity/size*85/100
		r.load(keys[:stored], size)
		for _, region := range regions {
			r.awaitProblem("needs a spare drive in region "+region, "kkv drive add ADDR --region "+region)
		}
		jobRefused(r, usEast, api.RangeSplit, api.RangeArgs{KeyArgs: api.KeyArgs{Key: "1"}}, "no spare drive")

		var err error
		for ; stored < len(keys); stored++ {
			r.await("a write has a known outcome", func() error { // two refusals do not wait long for a slow third
				err = r.written.put(t.Context(), r.kv, client.DefaultTable, keys[stored], size)
				return unless(!errors.Is(err, client.ErrOutcomeUnknown), "%w", err)
			})
			if err != nil {
				break
			}
		}
		if !errors.Is(err, client.ErrNoSpace) || !strings.Contains(err.Error(), "kkv drive add") || stored*size < capacity*93/100 {
			t.Fatalf("at %d%% full a write gave %v", 100*stored*size/capacity, err)
		}
		r.readBack(r.kv)
		r.load([]string{"another range"}, size)
		r.removeAll(keys[:2])
		r.load(keys[:1], size)

		for _, region := range regions {
			_, err := r.AddDrive(region)
			r.must(err)
		}
		r.awaitJob("a split", func(j api.JobInfo) bool { return j.Kind == fsm.Split && j.Step == fsm.Done })
		r.load(slices.Concat(keys[stored:], numbered("1", 8)), size)
		r.settle()
	})
}
