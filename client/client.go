// Package client is the Go API of Kinetic KV. A Client asks the metadata servers
// which drives hold a key, caches the answer, and reads and writes the drives
// itself, so it keeps working while the servers are down.
//
// Every key is linearizable, unless its table has a weaker [Mode] or a read asks for
// [Nearest]. A write that fails was not applied, unless its error is [ErrOutcomeUnknown].
package client

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/replica"
)

const (
	defaultTimeout = 10 * time.Second
	// maxDriveTimeout bounds one request to one drive.
	maxDriveTimeout = 10 * time.Second
	// closeGrace is how long Close waits for third copies and access reports.
	closeGrace = time.Second
)

// Config says how to reach a cluster.
type Config struct {
	// Servers are addresses of metadata servers, in any region. One that answers is enough.
	Servers []string
	// Cluster, if set, is the id that those servers must have.
	Cluster string
	// CA names the PEM file of the cluster's CA, and Token is a credential's. Both are
	// needed, unless the cluster runs without TLS.
	CA, Token string
	// Region is where this client runs, which decides which drives are near. The
	// default is the region of the first server to answer.
	Region string
	// Timeout is how long an operation, or one page of a scan, keeps trying when its
	// context has no deadline. The default is 10 s. Time spent waiting for a split
	// to make room does not count.
	Timeout time.Duration
}

// Client is a connection to a cluster. Its data methods act on the table named
// "default". It is safe for concurrent use, and one is enough for a process.
type Client struct {
	*defaultTable
	timeout    time.Duration
	keyLimit   int
	credential *fsm.Credential // nil if it may do anything
	caller     *api.Caller
	atlas      *atlas
	routes     *routes
	fleet      *fleet.Fleet
	accesses   *accesses
	leases     replica.Leases
	tables     atomic.Pointer[catalogue]

	closed     atomic.Bool
	background sync.WaitGroup
	stop       context.CancelFunc
}

// defaultTable keeps the embedded field out of the public API.
type defaultTable = Table

// Open connects to a cluster. ctx bounds only that.
func Open(ctx context.Context, cfg Config) (*Client, error) {
	if len(cfg.Servers) == 0 || cfg.Timeout < 0 {
		return nil, fmt.Errorf("%w: a client needs at least one server, and a timeout that is not negative", ErrInvalid)
	}
	c := &Client{timeout: cmp.Or(cfg.Timeout, defaultTimeout)}
	c.leases.Term = replica.Lease
	ctx, cancel := c.bound(ctx)
	defer cancel()
	keyring, err := pki.Load(pki.Files{CA: cfg.CA})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if keyring == nil && cfg.Token != "" && !fleet.IsServerToken(cfg.Token) {
		return nil, fmt.Errorf("%w: a token is sent only over TLS, which needs the cluster's CA file", ErrInvalid)
	}
	login := api.Login{TLS: keyring.Client(pki.Server), Token: cfg.Token}
	caller, hello, err := login.Dial(ctx, cfg.Cluster, cfg.Servers)
	if err != nil {
		return nil, publicError(ctx, err)
	}
	c.atlas = newAtlas(caller, cmp.Or(cfg.Region, hello.Region), hello.Regions)
	if _, ok := c.atlas.find(c.atlas.home); !ok {
		caller.Close()
		return nil, fmt.Errorf("%w: no region is named %q; the cluster has %s", ErrInvalid, cfg.Region, strings.Join(c.atlas.nearestFirst(), ", "))
	}
	var dial dialer
	if len(hello.Latency) > 0 {
		caller, dial = c.atlas.slowDown(login, hello)
	}
	c.caller, c.keyLimit, c.credential = caller, hello.KeyLimit, hello.Credential
	c.routes, c.accesses = &routes{caller: caller, atlas: c.atlas}, &accesses{caller: caller, home: c.atlas.home}
	c.fleet = fleet.New(fleet.Config{
		Identity: hello.DriveIdentity, Key: hello.DriveKey, TLS: keyring.Client(pki.Drive),
		Timeout: min(c.timeout, maxDriveTimeout), Distance: c.atlas.distance, Dial: dial,
	})
	c.tables.Store(firstCatalogue())
	c.defaultTable = c.Table(DefaultTable)

	var life context.Context
	life, c.stop = context.WithCancel(context.Background())
	c.background.Go(func() { c.accesses.run(life) })
	c.background.Go(func() { c.atlas.run(life) })
	return c, nil
}

// Region returns the region that the client counts as its own.
func (c *Client) Region() string { return c.atlas.home }

// KeyLimit returns the most bytes that a key may have in this cluster.
func (c *Client) KeyLimit() int { return c.keyLimit }

// Close gives recent writes a moment to reach their third copy, and then ends
// every connection and every operation that is still running.
func (c *Client) Close() error {
	if c.closed.Swap(true) {
		return nil
	}
	c.stop()
	c.background.Wait()
	ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
	defer cancel()
	c.background.Go(func() { c.accesses.report(ctx, closeReportTimeout) })
	c.fleet.Drain(ctx)
	c.background.Wait()
	c.fleet.Close()
	c.caller.Close()
	return nil
}

// bound gives ctx the client's timeout, unless it has a deadline.
func (c *Client) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, c.timeout)
}
