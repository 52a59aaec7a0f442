package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// A drive's capacity is so much that no range splits.
const driveCapacity, memoryCapacity = 32 << 30, 1 << 30

var kkvSystem = system{
	name: "kkv", start: kkvShape{}.system,
	about: `3 regions, each of 3 server and 3 drive processes, with production defaults but no TLS. One
ordered table, whose keys fall in one range. A write waits for two synced copies of three.`,
}

// kkvShape is how a cluster differs from the usual one.
type kkvShape struct {
	secure, standard, hashed, latency bool
	rangesEach                        int    // in each region; the default is 1
	memory                            string // of a drive; the default is that of `kkv drive`
	engine                            string
	mode                              client.Mode
}

type kkvCluster struct {
	*dev.Cluster
	client *client.Client
	shape  kkvShape
	redis  children // for that engine
}

func (k kkvShape) system(ctx context.Context, s *settings, dir string) (cluster, error) {
	return k.start(ctx, s, dir)
}

func (k kkvShape) start(ctx context.Context, s *settings, dir string) (_ *kkvCluster, err error) {
	c, ranges := &kkvCluster{shape: k}, max(k.rangesEach, 1)
	defer func() {
		if err != nil {
			c.redis.kill()
		}
	}()
	o := dev.Options{
		Dir: dir, Binary: s.kkv, Regions: 3, Nodes: 3, Drives: 3 * ranges, Ranges: ranges, DriveCapacity: driveCapacity,
		Secure: k.secure, Standard: k.standard, Latency: k.latency, Prepare: k.argv,
	}
	if k.engine != "" {
		o.Engines = []string{k.engine}
	}
	if k.engine == drive.MemoryEngine {
		o.DriveCapacity = memoryCapacity
	}
	if k.engine == drive.RedisEngine {
		o.Dir = filepath.Join(dir, "kkv")
		if o.Redis.Addr, err = startEngineRedis(ctx, s, dir, &c.redis); err != nil {
			return nil, err
		}
	}
	if c.Cluster, err = dev.Start(ctx, o); err != nil {
		return nil, err
	}
	if c.client, err = client.Open(ctx, c.ClientConfig("")); err != nil {
		return nil, errors.Join(err, c.Cluster.Close())
	}
	return c, nil
}

// argv takes out what a development cluster sets: quick timers, and little memory.
func (k kkvShape) argv(m dev.Member) ([]string, error) {
	argv := slices.DeleteFunc(m.Argv, func(word string) bool { return word == "--fast" })
	if at := slices.Index(argv, "--memory"); at >= 0 {
		argv = slices.Delete(argv, at, at+2)
	}
	if m.Kind == dev.Drive && k.memory != "" {
		argv = append(argv, "--memory", k.memory)
	}
	return argv, nil
}

func (c *kkvCluster) store(ctx context.Context, prefix string) (ycsb.Store, error) {
	_, err := c.client.CreateTable(ctx, prefix, client.TableOptions{Hashed: c.shape.hashed, Mode: c.shape.mode})
	table := ycsb.Table{Table: c.client.Table(prefix)}
	if c.shape.weak() {
		return usualReads{table}, err
	}
	return table, err
}

func (c *kkvCluster) processes() (all []process) {
	for _, m := range c.Members() {
		p := process{name: m.Name, kind: m.Kind, pid: m.PID}
		if m.Kind == dev.Drive && !c.shape.secure {
			p.profileURL = m.URL("/debug/pprof/profile")
		}
		all = append(all, p)
	}
	return append(all, c.redis.processes()...)
}

// Close fails if the cluster has lost a member or a copy: it would have had less to do.
func (c *kkvCluster) Close() error {
	defer c.redis.kill()
	errs := []error{c.client.Close()}
	status, err := c.Status(context.Background())
	if err == nil && status.UnderReplicated > 0 {
		err = fmt.Errorf("the cluster did not keep three copies: %v", status.Problems)
	}
	for _, m := range c.Members() {
		errs = append(errs, c.Crashed(m.Name), c.Kill(m.Name))
	}
	return errors.Join(append(errs, err, c.Cluster.Close())...)
}
