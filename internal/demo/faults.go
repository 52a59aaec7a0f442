package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// view is the cluster at one moment, with the row of the first key that was stored.
type view struct {
	status api.StatusResult
	jobs   []api.JobInfo
	row    *rangetable.Row
}

func (d *demo) look(ctx context.Context) (view, error) {
	jobs, jobsErr := d.cluster.Jobs(ctx)
	status, statusErr := d.cluster.Status(ctx)
	where, err := d.writer.Locate(ctx, d.stored[0].key)
	if err == nil && !where.Current {
		err = errors.New("the range's owner does not answer")
	}
	return view{status, jobs.Jobs, where.Row}, cmp.Or(jobsErr, statusErr, err)
}

// await returns the first view that is good.
func (d *demo) await(ctx context.Context, what string, good func(view) bool) (view, error) {
	obstacle := errors.New("no answer")
	for {
		v, err := d.look(ctx)
		switch {
		case err == nil && good(v):
			return v, nil
		case err == nil:
			obstacle = fmt.Errorf("the status lists %q", slices.Concat(v.status.Problems, v.status.Warnings))
		case ctx.Err() == nil:
			obstacle = err
		}
		select {
		case <-ctx.Done():
			return v, fmt.Errorf("waiting for %s: %w; %w", what, ctx.Err(), obstacle)
		case <-time.After(pollEvery):
		}
	}
}

// finished returns a job of that kind that has done its work, or nil.
func (v view) finished(kind fsm.Kind) *api.JobInfo {
	if i := slices.IndexFunc(v.jobs, func(j api.JobInfo) bool { return j.Kind == kind && j.Step == fsm.Done }); i >= 0 {
		return &v.jobs[i]
	}
	return nil
}

// whole means that every range has three current copies, and that the row is at rest.
func (v view) whole() bool {
	return v.status.UnderReplicated == 0 && v.status.Unavailable == 0 && len(v.row.Targets) == 0
}

func drivesOf(row *rangetable.Row) []string {
	var names []string
	for _, drive := range row.Drives {
		names = append(names, drive.Name)
	}
	return names
}

// kill takes the data's original drive, and the leader who would have to replace it.
func (d *demo) kill(ctx context.Context) error {
	v, err := d.await(ctx, "a leader", func(v view) bool { return v.whole() && v.status.Leaders[v.row.Owner] != "" })
	if err != nil {
		return err
	}
	d.note("the copies are on %s", strings.Join(drivesOf(v.row), ", "))
	leader := v.status.Leaders[v.row.Owner]
	d.victim, d.killed = v.row.Drives[0].Name, time.Now()
	d.say("Killing drive %s, and %s, the Raft leader of its region, with SIGKILL", d.victim, leader)
	return errors.Join(d.cluster.Kill(d.victim), d.cluster.Kill(leader))
}

func (d *demo) awaitRecovery(ctx context.Context) error {
	d.say("Waiting for the cluster to replace the drive, once it has been silent for %v", deadAfter)
	v, err := d.await(ctx, "the recovery", func(v view) bool {
		return v.finished(fsm.Recover) != nil && v.whole() && !slices.Contains(drivesOf(v.row), d.victim)
	})
	if err != nil {
		return err
	}
	d.note("%s leads %s now, and had %s copied", v.status.Leaders[v.row.Owner], v.row.Owner, amount(int(v.finished(fsm.Recover).Copied)))
	d.note("three copies again %s after the kill: %s", since(d.killed), strings.Join(drivesOf(v.row), ", "))
	return nil
}

func (d *demo) fillUntilSplit(ctx context.Context) error {
	before, err := d.await(ctx, "the status", view.whole)
	if err != nil {
		return err
	}
	d.say("Writing until those drives pass %d%% full", splitPercent)
	const margin = 3 // percent, clear of the threshold and short of the drives' reserve
	missing := driveCapacity*(splitPercent+margin)/100 - sizeOf(d.stored)
	if err := d.store(ctx, generate("filler", missing/fillerSize, fillerSize, fillerSize)); err != nil {
		return err
	}
	filled := time.Now()
	v, err := d.await(ctx, "the split", func(v view) bool {
		return v.finished(fsm.Split) != nil && v.whole() && v.status.Ranges > before.status.Ranges && v.row.Span != before.row.Span
	})
	if err != nil {
		return err
	}
	d.note("the range split by itself %s later, with %s copied: %d ranges became %d", since(filled),
		amount(int(v.finished(fsm.Split).Copied)), before.status.Ranges, v.status.Ranges)
	return nil
}
