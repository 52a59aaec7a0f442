package dev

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
)

const (
	callTimeout  = 10 * time.Second
	readyTimeout = 2 * time.Minute
	// damagedAfter is when a restart stops waiting for ranges that have lost their
	// majority. The cluster must come up for anyone to repair it.
	damagedAfter = 20 * time.Second
	// stuckAfter is long enough for the leaders to have heard of each other's drives.
	stuckAfter = 2 * time.Second
)

// Status asks whichever server answers for the state of the cluster.
func (c *Cluster) Status(ctx context.Context) (api.StatusResult, error) {
	return call(ctx, c, api.Status)
}

// Jobs asks whichever server answers for the running and recent jobs.
func (c *Cluster) Jobs(ctx context.Context) (api.JobsResult, error) { return call(ctx, c, api.Jobs) }

func call[R any](ctx context.Context, c *Cluster, method api.Method[api.Header, R]) (R, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	cfg := c.ClientConfig("")
	caller, hello, err := c.Login().Dial(ctx, cfg.Cluster, cfg.Servers)
	if err != nil {
		var none R
		return none, err
	}
	defer caller.Close()
	return api.Tell(ctx, caller, hello.Region, method, api.Header{})
}

func (c *Cluster) awaitReady(ctx context.Context, members []*member, fresh bool) error {
	began := time.Now()
	var stuck error
	hopeful := began
	err := c.await(ctx, members, func(s api.StatusResult) bool {
		if !c.unplaceable(s) {
			hopeful = time.Now()
		} else if time.Since(hopeful) > stuckAfter {
			stuck = ShapeError{errors.New("with these engines most copies of a range would be volatile; allow that with --volatile-copies any, " +
				"or use durable engines (Redis is one with appendonly yes and appendfsync always)")}
			return true
		}
		formed := len(s.Regions) >= len(c.plan.Regions) && !slices.ContainsFunc(s.Regions, leaderless)
		serves := formed && s.Ranges >= c.layout.Regions*c.layout.Ranges && s.Unavailable == 0
		switch {
		case !fresh:
			return serves || (len(s.Leaders) > 0 && time.Since(began) > damagedAfter)
		case !s.Healthy && !c.plan.Policy.Deferred():
			return false
		}
		return serves && !slices.ContainsFunc(s.Regions, func(r api.RegionInfo) bool { return !enrolled(r, c.layout.Drives) })
	})
	return cmp.Or(err, stuck)
}

// unplaceable reports whether a first range waits for a durable drive, though all are enrolled.
func (c *Cluster) unplaceable(s api.StatusResult) bool {
	unsettled := func(r api.RegionInfo) bool {
		return !enrolled(r, c.layout.Drives) || slices.ContainsFunc(r.Drives, func(d api.DriveInfo) bool { return d.Use != "spare" && d.Use != "holding" })
	}
	waits := func(problem string) bool {
		return strings.Contains(problem, "needs a durable spare") && strings.Contains(problem, fmt.Sprintf("a %s job", fsm.Place))
	}
	return slices.ContainsFunc(s.Problems, waits) && s.Jobs == 0 && !slices.ContainsFunc(s.Regions, unsettled)
}

func (c *Cluster) awaitRegion(ctx context.Context, members []*member, name string) error {
	drives := len(slices.DeleteFunc(slices.Clone(members), func(m *member) bool { return m.seat.Kind != Drive }))
	return c.await(ctx, members, func(s api.StatusResult) bool {
		return slices.ContainsFunc(s.Regions, func(r api.RegionInfo) bool { return r.Name == name && enrolled(r, drives) })
	})
}

// leaderless is false for a region that has left, as nobody waits for it.
func leaderless(r api.RegionInfo) bool {
	return !r.Reachable && r.Standing != fsm.Retired.String() && r.Standing != fsm.Evicted.String()
}

func enrolled(r api.RegionInfo, drives int) bool {
	for _, d := range r.Drives {
		if d.Use != "pending" && d.Health == "up" {
			drives--
		}
	}
	return r.Reachable && drives <= 0
}

// await polls the status until it is good. It gives up if one of the members ends.
func (c *Cluster) await(ctx context.Context, members []*member, good func(api.StatusResult) bool) error {
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	obstacle := errors.New("no server has answered")
	// Every poll asks every region, so a large cluster is polled less often.
	pause := max(pollEvery, time.Duration(len(members))*2*time.Millisecond)
	for {
		status, err := c.Status(ctx)
		switch {
		case err == nil && good(status):
			return nil
		case err == nil:
			obstacle = fmt.Errorf("it has %d ranges and %d leaders, and these problems: [%s]", status.Ranges, len(status.Leaders), strings.Join(status.Problems, "; "))
		case ctx.Err() == nil:
			obstacle = err
		}
		for _, m := range members {
			if m.run.Load().ended() {
				return fmt.Errorf("%s ended before the cluster was ready: %s", m.seat.Name, lastLine(m.info.Log))
			}
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("the cluster in %s is not ready (%w): %w", c.opts.Dir, ctx.Err(), obstacle)
		case <-time.After(pause):
		}
	}
}
