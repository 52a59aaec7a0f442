// Package s3 is a stateless gateway that serves the store's objects over Amazon S3's protocol.
//
// A request is authenticated, matched to an operation that names every parameter and
// x-amz- header that it heeds, authorised for its bucket, and run. Whatever else it
// asks for is refused, so that nothing is silently left undone.
package s3

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/web"
	"github.com/kinetickv/kinetickv/object"
)

const (
	// Region is what clients should sign with. Any other works too, as buckets span them all.
	Region = "us-east-1"
	// DefaultMemory is what a gateway stays within.
	DefaultMemory = 448 << 20
	// MinMemory is the least that it can stay within.
	MinMemory = 256 << 20

	defaultMaxConns = 1024
	// defaultPatience is how long a request may wait for memory, or for its client to move.
	defaultPatience = 30 * time.Second
)

// Config describes a gateway. Zero values take the defaults.
type Config struct {
	Client client.Config
	// Listen is for S3, and HTTPListen, if set, for health checks and metrics.
	Listen, HTTPListen string
	// TLSCert and TLSKey name PEM files, which may be of any CA. A secure cluster needs them.
	TLSCert, TLSKey string
	// Domains are those under which a host name stands for a bucket.
	Domains  []string
	Seal     access.Seal
	MaxConns int
	Memory   int64
	Logger   *slog.Logger // nil discards

	patience time.Duration // tests shorten it
}

// Gateway is a running gateway.
type Gateway struct {
	cfg     Config
	keyring *pki.Keyring
	kv      *client.Client
	store   *object.Store
	keys    *access.Keys
	grants  *access.Cache
	budget  *budget
	metrics *metrics

	port, monitor *web.Server
	draining      atomic.Bool
	closing       sync.Once

	// These make up the requests' ids.
	life     string
	requests atomic.Uint64
}

// Start connects to the cluster, and serves until Close. ctx bounds only the former.
// Like any user of the object library, a gateway runs its collector now and then.
func Start(ctx context.Context, cfg Config) (*Gateway, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	cfg.patience = cmp.Or(cfg.patience, defaultPatience)
	g := &Gateway{cfg: cfg, budget: newBudget(cmp.Or(cfg.Memory, DefaultMemory), cfg.patience), metrics: newMetrics(), life: rand.Text()[:8]}
	if err := g.start(ctx); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

func (g *Gateway) start(ctx context.Context) (err error) {
	cfg := g.cfg
	if cfg.Client.CA != "" && cfg.TLSCert == "" {
		return errors.New("the gateway of a secure cluster needs a certificate")
	}
	// It vouches for itself here: only S3 clients judge it, and it may be a public CA's.
	if g.keyring, err = pki.Load(pki.Files{CA: cfg.TLSCert, Cert: cfg.TLSCert, Key: cfg.TLSKey, Log: cfg.Logger}); err != nil {
		return err
	}
	if g.kv, err = client.Open(ctx, cfg.Client); err != nil {
		return err
	}
	if g.store, err = object.Open(ctx, g.kv, object.Options{Logger: cfg.Logger}); err != nil {
		return err
	}
	g.keys = access.Open(g.kv, cfg.Seal)
	g.grants = access.NewCache(g.keys)
	if err := g.keys.Probe(ctx); errors.Is(err, client.ErrDenied) {
		return fmt.Errorf("read the table %s: %w", access.Table, err)
	}
	g.port, err = web.StartStream(web.StreamConfig{
		Listen: cfg.Listen, TLS: g.keyring.Server(), Handler: g, Logger: cfg.Logger,
		MaxConns: cmp.Or(cfg.MaxConns, defaultMaxConns), Refused: g.metrics.refused.Inc,
	})
	if err != nil {
		return fmt.Errorf("opening the S3 port: %w", err)
	}
	if cfg.HTTPListen != "" {
		g.monitor, err = g.startMonitor()
	}
	return err
}

// URL returns the endpoint, with the address that it is bound to.
func (g *Gateway) URL() string {
	if g.keyring != nil {
		return "https://" + g.port.Addr()
	}
	return "http://" + g.port.Addr()
}

// HTTPAddr returns the address of the health checks and metrics, if there is one.
func (g *Gateway) HTTPAddr() string {
	if g.monitor == nil {
		return ""
	}
	return g.monitor.Addr()
}

// Drain takes no more requests, and waits until those under way have ended or ctx does.
func (g *Gateway) Drain(ctx context.Context) {
	g.draining.Store(true)
	g.port.Drain(ctx)
}

// Close cuts every connection. What was acknowledged is already in the store.
func (g *Gateway) Close() {
	g.closing.Do(func() {
		for _, port := range []*web.Server{g.port, g.monitor} {
			if port != nil {
				_ = port.Close()
			}
		}
		if g.store != nil {
			g.store.Close()
		}
		if g.kv != nil {
			_ = g.kv.Close() // it reports nothing
		}
	})
}
