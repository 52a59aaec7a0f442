package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// system is a column of a table: something that can be started and measured.
type system struct {
	name, about string
	// start runs a new cluster that keeps its files in dir.
	start func(ctx context.Context, s *settings, dir string) (cluster, error)
	// These multiply -keys and -workers, if they are set.
	keyFactor    float64
	workerFactor int
	// stale means that its usual reads may be, so that all are checked as nearest ones.
	stale bool
}

// cluster is a running system, with a client.
type cluster interface {
	// store returns where the keys with a prefix go.
	store(ctx context.Context, prefix string) (ycsb.Store, error)
	processes() []process
	io.Closer
}

// comparison is a suite that runs the same workloads on several systems, one at a time.
type comparison struct {
	file    string // for the results, without .json
	systems []system
	// only, if set, replaces the workloads that run by default.
	only []string
	show func(*settings, *outcome) error
}

var peers = comparison{file: "results", systems: []system{kkvSystem, etcdSystem, redisSystem}, show: showPeers}

// run takes the systems in turn within each round, so that a slow spell of the machine
// does not fall on one alone.
func (c comparison) run(ctx context.Context, s *settings) error {
	o, err := c.choose(s)
	if err != nil {
		return err
	}
	for round := range s.repeats {
		for _, sys := range o.systems {
			t := trial{settings: s, system: sys, round: round, outcome: o}
			if err := withCluster(ctx, s, sys.start, func(c cluster) error { return t.run(ctx, c) }); err != nil {
				return fmt.Errorf("%s: %w", sys.name, err)
			}
		}
	}
	if err := errors.Join(writeJSON(s, c.file, o.results()), c.show(s, o)); err != nil {
		return err
	}
	if s.cpu {
		showCPU(s, o)
	}
	return nil
}

func (c comparison) choose(s *settings) (*outcome, error) {
	o := &outcome{samples: map[cell][]sample{}}
	var systemNames, workloadNames []string
	for _, sys := range c.systems {
		if systemNames = append(systemNames, sys.name); s.systems == nil || slices.Contains(s.systems, sys.name) {
			o.systems = append(o.systems, sys)
		}
	}
	wanted := c.only
	if s.workloads != nil {
		wanted = s.workloads
	}
	for _, w := range workloads {
		if workloadNames = append(workloadNames, w.name); (wanted == nil && !w.extra) || slices.Contains(wanted, w.name) {
			o.workloads = append(o.workloads, w)
		}
	}
	return o, errors.Join(checkNames("system", s.systems, systemNames), checkNames("workload", wanted, workloadNames))
}

// withCluster runs body on a new cluster, and leaves nothing of it: not even dirty
// pages, which the next would have to wait for. After a failure its files stay.
func withCluster[C io.Closer](ctx context.Context, s *settings, start func(context.Context, *settings, string) (C, error), body func(C) error) error {
	dir, err := os.MkdirTemp(s.out, "data-")
	if err != nil {
		return err
	}
	c, err := start(ctx, s, dir)
	if err == nil {
		err = errors.Join(body(c), c.Close())
	}
	if err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w (its files and logs are in %s)", err, dir)
	}
	defer syscall.Sync()
	return errors.Join(err, os.RemoveAll(dir))
}
