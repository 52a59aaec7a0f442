package drill

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/rangetable"
)

// settleTime is how long copies may differ in the end, with no job running: the time
// that a trim, a fence or a round of following can take on a busy machine.
const settleTime = 15 * time.Second

// conclude runs the final checks, once no fault is in force and no client at work.
func (d *drill) conclude() error {
	type step struct {
		what string
		do   func(context.Context) error
	}
	health := step{"waiting for health", d.rig.AwaitRepair}
	readBack := step{"reading everything back, and checking the last histories", d.readBack}
	scrub := step{"scrubbing", func(ctx context.Context) error { return d.rig.Scrub(ctx, rangetable.Span{}) }}
	compare := step{"comparing all copies", d.compare}
	steps := []step{health, readBack, scrub, compare}
	if d.weak() { // whose copies must come to agree with no help from a scrub or a read
		steps = []step{health, compare, readBack}
	}
	for _, step := range steps {
		d.log.sayf("%s", step.what)
		ctx, cancel := context.WithTimeout(d.patience, repairTimeout)
		err := step.do(ctx)
		if cancel(); err != nil {
			return fmt.Errorf("%s: %w", step.what, err)
		}
	}
	d.lookAtJobs(d.patience)
	_, err := d.rig.Heal() // which notices a member that has crashed
	return err
}

func (d *drill) readBack(ctx context.Context) error {
	for i, e := range slices.Concat(d.ledger, d.ballast) {
		if err := chaos.Await(ctx, func() error { return d.readEntry(d.agents[i%len(d.agents)], e) }); err != nil {
			return err
		}
		d.log.update(func(r *Report) { r.EntriesReadBack++ })
	}
	var reading sync.WaitGroup
	keys := d.keys.takeAll()
	errs := make([]error, len(keys)+1)
	for i, k := range keys {
		reading.Go(func() {
			errs[i] = chaos.Await(ctx, func() error {
				_, a := d.inspect(d.agents[i%len(d.agents)], k)
				return a.err()
			})
			d.checkKey(k)
		})
	}
	reading.Wait()
	errs[len(keys)] = chaos.Await(ctx, func() error {
		all := call{Verb: scan, Table: client.DefaultTable, Level: client.Strong}
		o, a := d.perform(d.agents[0], all)
		if err := d.keys.checkScan(all, a.Items, o); err != nil {
			d.log.violation("%v", err)
		}
		return a.err()
	})
	return errors.Join(errs...)
}

// compare repeats the comparison while it differs, since purges go on and disturb it.
func (d *drill) compare(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var differences error
	lastJob := time.Now()
	err := chaos.Await(ctx, func() error {
		status, err := chaos.Ask(ctx, d.rig, "", api.Status, api.Header{})
		if err != nil {
			return err
		}
		if status.Jobs > 0 || !status.Healthy {
			lastJob = time.Now()
			return fmt.Errorf("%d jobs still run, and the problems are %q", status.Jobs, status.Problems)
		}
		report, err := d.rig.Compare(ctx)
		if err != nil {
			return err
		}
		d.log.update(func(r *Report) { r.RecordsCompared = report.Records })
		if differences = report.Err(); report.Disturbed {
			lastJob = time.Now() // one that began and ended between two looks
		}
		if time.Since(lastJob) > settleTime {
			return nil
		}
		return differences
	})
	if differences != nil {
		return differences
	}
	return err
}
