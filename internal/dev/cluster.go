// Package dev runs a whole cluster on loopback, in this process or as child
// processes, for "kkv dev" and for tests.
package dev

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/topology"
)

const (
	lockFile    = "dev.lock"
	membersFile = "members.json"
	latencyFile = "latency.json"
	logDir      = "logs"
)

var errClosed = errors.New("the cluster is closed")

// Cluster is a running development cluster. It is safe for concurrent use.
type Cluster struct {
	opts  Options
	lock  io.Closer
	close func() error

	// mu guards what follows, and the files that mirror it. It is taken after a
	// member's own lock, and never held while a member starts or stops.
	mu      sync.Mutex
	closed  bool
	ports   ports
	layout  layout
	plan    *topology.Cluster
	login   api.Login // an admin's, if the cluster is secure
	members []*member // one for each of the layout's seats
}

// Start brings up the cluster in o.Dir, making it if need be. It returns once a
// new cluster is healthy, or once one that is restarted or defers its backups
// serves. ctx bounds only that.
func Start(ctx context.Context, o Options) (*Cluster, error) {
	if err := o.complete(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(o.Dir, 0o755); err != nil {
		return nil, err
	}
	c := &Cluster{opts: o, ports: ports{}}
	c.close = sync.OnceValue(c.shutDown)
	err := patiently(func() (err error) {
		c.lock, err = vfs.Default.Lock(filepath.Join(o.Dir, lockFile))
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("cannot lock %s, which may be in use by another kkv dev: %w", o.Dir, err)
	}
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context) error {
	l, err := readLayout(c.opts)
	if err != nil {
		return err
	}
	if err := l.takeRedis(c.opts.Redis); err != nil {
		return err
	}
	l.proxied, l.host = c.opts.Proxied, c.opts.Host
	if c.opts.Latency {
		l.latencyFile = filepath.Join(c.opts.Dir, latencyFile)
	}
	if c.plan, err = topology.Existing(c.opts.Dir); err != nil {
		return err
	}
	fresh := c.plan == nil
	if err := patiently(func() error { return l.reclaim(c.ports) }); err != nil {
		return fmt.Errorf("the cluster in %s needs its ports back: %w", c.opts.Dir, err)
	}
	if l.inMemory() {
		fresh, c.opts.Policy.VolatileCopies = true, cmp.Or(c.opts.Policy.VolatileCopies, "any")
		if err := l.forget(c.opts.Dir); err != nil {
			return err
		}
	}
	if err := l.placeGateway(c.ports, c.opts.S3); err != nil {
		return err
	}
	if err := l.addHTTP(c.ports); err != nil {
		return err
	}
	for len(l.topology().Regions) < l.Regions {
		if _, err := l.addRegion(c.ports); err != nil {
			return err
		}
	}
	members, err := c.adopt(l)
	if err != nil {
		return err
	}
	if err := c.launch(members); err != nil {
		return err
	}
	return c.awaitReady(ctx, members, fresh)
}

// adopt makes l the layout, on disk as well, and returns the members that it adds.
// The caller holds c.mu, or has not shared c yet.
func (c *Cluster) adopt(l layout) ([]*member, error) {
	plan, err := topology.Plan(c.plan, l.topology(), topology.Settings{Secure: l.Secure, Policy: c.opts.Policy, NoJobRate: c.opts.NoJobRate})
	if err != nil {
		return nil, ShapeError{err}
	}
	l.Ranges = len(plan.Regions[0].Spans)
	if err := os.MkdirAll(filepath.Join(c.opts.Dir, logDir), 0o755); err != nil {
		return nil, err
	}
	if err := topology.WriteYAML(filepath.Join(c.opts.Dir, layoutFile), "Written by kkv dev. Do not edit it.", l); err != nil {
		return nil, err
	}
	if err := errors.Join(plan.Save(c.opts.Dir), l.saveLatency()); err != nil {
		return nil, err
	}
	known := len(c.members)
	if l.Secure {
		if err := c.secure(l.Seats[known:]); err != nil {
			return nil, err
		}
	}
	c.layout, c.plan = l, plan
	for _, s := range l.Seats[known:] {
		c.members = append(c.members, c.newMember(s))
	}
	return slices.Clone(c.members[known:]), nil
}

// launch starts members, the drives first so that the servers find them, and
// then rewrites members.json.
func (c *Cluster) launch(members []*member) error {
	for _, kind := range []string{Drive, Server} {
		if err := each(members, kind, c.restart); err != nil {
			return err
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return errClosed
	}
	text, err := json.MarshalIndent(c.describe(), "", "  ")
	if err != nil {
		return err
	}
	return topology.WriteFile(filepath.Join(c.opts.Dir, membersFile), append(text, '\n'), 0o644)
}

// each runs do on the members of one kind at once, and returns the first's error.
func each(members []*member, kind string, do func(*member) error) error {
	errs := make([]error, len(members))
	var wg sync.WaitGroup
	for i, m := range members {
		if m.seat.Kind == kind {
			wg.Go(func() { errs[i] = do(m) })
		}
	}
	wg.Wait()
	return cmp.Or(errs...)
}

// Dir returns the cluster's directory, as an absolute path.
func (c *Cluster) Dir() string { return c.opts.Dir }

// Members lists the servers and drives, whether or not they run.
func (c *Cluster) Members() []Member {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.describe()
}

func (c *Cluster) describe() []Member {
	list := make([]Member, len(c.members))
	for i, m := range c.members {
		list[i] = m.describe()
	}
	return list
}

// ClientConfig returns the settings of a client in a region, by default the first.
// In a secure cluster it is an admin.
func (c *Cluster) ClientConfig(region string) client.Config {
	c.mu.Lock()
	defer c.mu.Unlock()
	cfg := c.plan.ForClient(region)
	if c.plan.Secure {
		cfg.CA, cfg.Token = filepath.Join(c.opts.Dir, topology.CAFile), c.login.Token
	}
	return cfg
}

// grow changes a copy of the layout, adopts it, and starts the new members.
func (c *Cluster) grow(change func(*layout) error) ([]*member, error) {
	added, err := func() ([]*member, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.closed {
			return nil, errClosed
		}
		l := c.layout
		if err := change(&l); err != nil {
			return nil, err
		}
		return c.adopt(l)
	}()
	if err != nil {
		return nil, err
	}
	return added, c.launch(added)
}

// AddDrive starts a new drive, which then joins its region by itself.
func (c *Cluster) AddDrive(region string) (Member, error) {
	added, err := c.grow(func(l *layout) error {
		if !c.plan.Has(region) {
			return fmt.Errorf("there is no region %q", region)
		}
		return l.addSeat(c.ports, region, Drive, true)
	})
	if err != nil {
		return Member{}, err
	}
	return added[0].describe(), nil
}

// AddRegion starts a region shaped like the others, but with no ranges. It returns
// once the cluster sees the region's leader and all its drives.
func (c *Cluster) AddRegion(ctx context.Context) (name string, err error) {
	added, err := c.grow(func(l *layout) (err error) {
		name, err = l.addRegion(c.ports)
		return err
	})
	if err != nil {
		return name, err
	}
	return name, c.awaitRegion(ctx, added, name)
}

// Close stops every member, and frees the ports and the directory. The data stays.
func (c *Cluster) Close() error { return c.close() }

func (c *Cluster) shutDown() error {
	c.mu.Lock()
	c.closed = true // so neither members nor ports change again
	c.mu.Unlock()
	stop := func(m *member) error { return m.end(false) }
	// Servers go first, or they would take the drives for lost.
	err := errors.Join(each(c.members, Server, stop), each(c.members, Drive, stop))
	c.ports.release()
	return errors.Join(err, c.lock.Close())
}
