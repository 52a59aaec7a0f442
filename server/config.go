package server

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Key limits. The default fits drives that take 4,096 bytes; 1,000 fits those
// that stop at 1,024.
const (
	DefaultKeyLimit = 4000
	minKeyLimit     = 64
	minSecretSize   = 32
)

// Config describes one metadata server.
type Config struct {
	// Name is this server's name in Cluster.
	Name string
	// Dir holds the Raft log and snapshots.
	Dir string
	// Listen serves msgpack and Raft, and Advertise is how others reach that. Both
	// default to the server's address in Cluster. Gossip has the same pair.
	Listen, Advertise             string
	GossipListen, GossipAdvertise string
	// HTTPListen, if set, serves metrics, health checks and the console.
	HTTPListen string
	// TLSCA, TLSCert and TLSKey name PEM files, which are read again when they change.
	// With them all traffic is encrypted, and callers need a credential. Without them
	// only loopback may be listened on, unless Insecure is set.
	TLSCA, TLSCert, TLSKey string
	Insecure               bool
	// MaxConnections bounds those of clients to the msgpack port: 2048.
	MaxConnections int
	Cluster        Cluster
	Policy         Policy
	// Fast selects timeouts for loopback instead of a WAN.
	Fast bool
	// LatencyFile is for `kkv dev --latency`, which writes it. It makes this server and
	// its clients delay their connections to other regions.
	LatencyFile string
	// Logger may be nil, to discard.
	Logger *slog.Logger
}

// Cluster is what all servers are given. A region's drives and spans are read only
// when its group first forms; from then on its Raft log is the truth.
type Cluster struct {
	ID string
	// Secret is at least 32 random bytes, from which the drives' and gossip's keys derive.
	Secret   []byte
	KeyLimit int
	Regions  []Region
}

// Region is one region of a Cluster.
type Region struct {
	Name                string
	ID                  uint16 // from 1; never reused
	Latitude, Longitude float64
	Servers             []Member
	Drives              []fsm.Slot
	// Spans are the ranges that it starts with. All regions' together must make up
	// the routing space, so a region that is added later has none.
	Spans []rangetable.Span
}

// Member is a server of a Region, with the addresses of its two ports.
type Member struct {
	Name, Addr, Gossip string
}

// Policy steers the leader's jobs. Zero values take the defaults.
type Policy struct {
	// Backup is "immediate", or "deferred" to keep one copy until a drive reaches SplitAt.
	Backup string
	// SplitAt is how full a drive gets before its range splits: 0.8.
	SplitAt float64
	// DeadAfter is how long a drive may be silent before it is replaced: 10 minutes,
	// or with Fast 10 seconds.
	DeadAfter time.Duration
	// Placement is "optimal" or "paper".
	Placement string
	// ScrubEvery is the time between two scrubs of a range: a week, or with Fast 10 minutes.
	ScrubEvery time.Duration
	// PurgeAfter is how long tombstones are kept: an hour, or with Fast 10 seconds.
	PurgeAfter time.Duration
	// JobRate limits each move to so many bytes a second: no limit. ScrubRate is the
	// same for scrubs: 32 MiB.
	JobRate, ScrubRate uint64
	// VolatileCopies is how many of a range's copies may be on drives that are not
	// durable: a "minority", or "any".
	VolatileCopies string
}

// Check reports what is wrong with the policy.
func (p Policy) Check() error {
	_, err := p.settings(false)
	return err
}

func (p Policy) settings(fast bool) (jobs.Settings, error) {
	s := jobs.Settings{
		Deferred: p.Backup == "deferred", SplitAt: cmp.Or(p.SplitAt, 0.8), JobRate: p.JobRate, ScrubRate: cmp.Or(p.ScrubRate, 32<<20),
		DeadAfter: 10 * time.Minute, ScrubEvery: 7 * 24 * time.Hour, HalfLife: 10 * time.Minute, PurgeAfter: time.Hour,
	}
	if fast {
		s.DeadAfter, s.ScrubEvery, s.HalfLife, s.PurgeAfter = 10*time.Second, 10*time.Minute, 10*time.Second, 10*time.Second
	}
	s.DeadAfter, s.ScrubEvery = cmp.Or(p.DeadAfter, s.DeadAfter), cmp.Or(p.ScrubEvery, s.ScrubEvery)
	s.PurgeAfter = cmp.Or(p.PurgeAfter, s.PurgeAfter)
	s.VolatileMajority = p.VolatileCopies == "any"
	var err error
	s.Placement, err = placement.ParsePolicy(cmp.Or(p.Placement, string(placement.Optimal)))
	switch {
	case err != nil:
		return s, err
	case p.Backup != "" && p.Backup != "immediate" && !s.Deferred:
		return s, fmt.Errorf("backup %q is neither immediate nor deferred", p.Backup)
	case p.VolatileCopies != "" && p.VolatileCopies != "minority" && !s.VolatileMajority:
		return s, fmt.Errorf("volatile-copies %q is neither minority nor any", p.VolatileCopies)
	case !(s.SplitAt >= 0.05 && s.SplitAt <= 0.9):
		return s, fmt.Errorf("split-at is %v%%, and must be from 5%% to 90%%", 100*s.SplitAt)
	case s.DeadAfter < time.Second || s.ScrubEvery < time.Second || s.PurgeAfter < time.Second:
		return s, errors.New("dead-after, scrub-every and purge-after must be at least 1s")
	}
	return s, nil
}

// complete fills in the defaults, and returns this server's region.
func (cfg *Config) complete() (Region, error) {
	c := &cfg.Cluster
	c.KeyLimit = cmp.Or(c.KeyLimit, DefaultKeyLimit)
	switch {
	case cfg.Dir == "":
		return Region{}, errors.New("a server needs a data directory")
	case c.ID == "" || len(c.Secret) < minSecretSize:
		return Region{}, fmt.Errorf("a cluster needs an id, and a secret of at least %d bytes", minSecretSize)
	case c.KeyLimit < minKeyLimit || c.KeyLimit > DefaultKeyLimit:
		return Region{}, fmt.Errorf("the key limit is %d, and must be from %d to %d", c.KeyLimit, minKeyLimit, DefaultKeyLimit)
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	for _, region := range c.Regions {
		if i := slices.IndexFunc(region.Servers, func(m Member) bool { return m.Name == cfg.Name }); i >= 0 {
			self := region.Servers[i]
			cfg.Advertise, cfg.GossipAdvertise = cmp.Or(cfg.Advertise, self.Addr), cmp.Or(cfg.GossipAdvertise, self.Gossip)
			cfg.Listen, cfg.GossipListen = cmp.Or(cfg.Listen, cfg.Advertise), cmp.Or(cfg.GossipListen, cfg.GossipAdvertise)
			return region, cfg.checkExposure()
		}
	}
	return Region{}, fmt.Errorf("cluster %s has no server named %q", c.ID, cfg.Name)
}

func (cfg *Config) checkExposure() error {
	if cfg.MaxConnections < 0 {
		return errors.New("max-connections cannot be negative")
	}
	for _, addr := range []string{cfg.Listen, cfg.GossipListen, cfg.HTTPListen} {
		if addr != "" && cfg.TLSCA == "" && !cfg.Insecure && !pki.Loopback(addr) {
			return fmt.Errorf("%s is not on loopback, so it needs --tls-ca, --tls-cert and --tls-key; with --insecure instead, whoever reaches it controls the cluster", addr)
		}
	}
	return nil
}

func (cfg *Config) keyring(log *slog.Logger) (*pki.Keyring, error) {
	keyring, err := pki.Load(pki.Files{CA: cfg.TLSCA, Cert: cfg.TLSCert, Key: cfg.TLSKey, Log: log})
	if keyring != nil && keyring.Role() != pki.Server {
		return nil, fmt.Errorf("a server needs a server's certificate, which --tls-cert %q is not", cfg.TLSCert)
	}
	return keyring, err
}

func (c Cluster) regions() []fsm.Region {
	regions := make([]fsm.Region, len(c.Regions))
	for i, r := range c.Regions {
		regions[i] = fsm.Region{Name: r.Name, ID: r.ID, Latitude: r.Latitude, Longitude: r.Longitude}
		for _, m := range r.Servers {
			regions[i].Servers = append(regions[i].Servers, fsm.Server{Name: m.Name, Addr: m.Addr})
		}
	}
	return regions
}
