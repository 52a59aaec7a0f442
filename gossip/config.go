package gossip

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/hashicorp/memberlist"
)

const (
	keySize = 32
	// maxName bounds the cluster's id, and names of members and regions.
	maxName        = 128
	resolveTimeout = 5 * time.Second
)

// Config describes the local node.
type Config struct {
	// Cluster is the cluster's id. Nodes with another id are refused.
	Cluster string
	// Key encrypts and authenticates all traffic. It is 32 bytes long.
	Key []byte
	// Self is what other nodes learn of this one. Its Alive is ignored.
	Self Member
	// Listen is the host:port to bind, for both TCP and UDP. The host is
	// required, and port 0 picks a free one.
	Listen string
	// Advertise is the host:port that other nodes dial. It defaults to the bound
	// address, and is required if that is every interface.
	Advertise string
	// Seeds are host:port addresses of other nodes. They may be down, and may
	// include this node. Their names are resolved anew on every attempt.
	Seeds []string
	// Fast selects timing for loopback, which notices a death within about 5 s.
	// The default suits a WAN.
	Fast bool
	// Logger may be nil, to discard.
	Logger *slog.Logger
}

func (c Config) validate() error {
	for _, name := range []struct{ what, value string }{
		{"cluster id", c.Cluster}, {"member name", c.Self.Name}, {"region name", c.Self.Region},
	} {
		if name.value == "" || len(name.value) > maxName || !utf8.ValidString(name.value) {
			return fmt.Errorf("the %s must be 1 to %d bytes of UTF-8", name.what, maxName)
		}
	}
	if len(c.Key) != keySize {
		return fmt.Errorf("the key must be %d bytes, not %d", keySize, len(c.Key))
	}
	if onEarth := math.Abs(c.Self.Latitude) <= 90 && math.Abs(c.Self.Longitude) <= 180; !onEarth {
		return fmt.Errorf("latitude %v and longitude %v must be within ±90 and ±180", c.Self.Latitude, c.Self.Longitude)
	}
	for _, seed := range c.Seeds {
		if _, _, err := splitAddr(seed); err != nil {
			return fmt.Errorf("seed %q: %w", seed, err)
		}
	}
	return nil
}

// addresses resolves Listen and Advertise. A port of 0 stands for the bound one.
func (c Config) addresses() (listen, advertise netip.AddrPort, err error) {
	if listen, err = resolveOne(c.Listen); err != nil {
		return listen, advertise, fmt.Errorf("listen address %q: %w", c.Listen, err)
	}
	advertise = listen
	if c.Advertise != "" {
		if advertise, err = resolveOne(c.Advertise); err != nil {
			return listen, advertise, fmt.Errorf("advertise address %q: %w", c.Advertise, err)
		}
	}
	if advertise.Addr().IsUnspecified() {
		err = fmt.Errorf("other nodes cannot dial %s: set an advertise address that names one interface", advertise)
	}
	return listen, advertise, err
}

func splitAddr(addr string) (string, uint16, error) {
	host, portText, err := net.SplitHostPort(addr)
	if err != nil || host == "" {
		return "", 0, errors.New("want host:port")
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return "", 0, errors.New("the port must be a number up to 65535")
	}
	return host, uint16(port), nil
}

// resolve returns at least one address. Memberlist's own lookup has no deadline.
func resolve(ctx context.Context, addr string) ([]netip.AddrPort, error) {
	host, port, err := splitAddr(addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	addrs := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addrs[i] = netip.AddrPortFrom(ip.Unmap(), port)
	}
	return addrs, nil
}

// resolveOne prefers IPv4, as net.Listen does.
func resolveOne(addr string) (netip.AddrPort, error) {
	addrs, err := resolve(context.Background(), addr)
	if err != nil {
		return netip.AddrPort{}, err
	}
	for _, a := range addrs {
		if a.Addr().Is4() {
			return a, nil
		}
	}
	return addrs[0], nil
}

// timing returns memberlist's settings, and the pace of rejoining.
func (c Config) timing() (*memberlist.Config, rejoinPace) {
	m := memberlist.DefaultWANConfig()
	// A dead member's name is free at once for its new address. Zero means never.
	m.DeadNodeReclaimTime = time.Nanosecond
	// Compressing every small packet costs more than all the rest of a probe.
	m.EnableCompression = false
	if !c.Fast {
		return m, rejoinPace{first: time.Second, slowest: 30 * time.Second}
	}
	// A death takes a probe or two to suspect and SuspicionMult more to declare.
	// Ticking faster would show in the idle cost of a process with many nodes.
	m.ProbeInterval = 800 * time.Millisecond
	m.ProbeTimeout = 400 * time.Millisecond
	m.SuspicionMult = 3
	m.SuspicionMaxTimeoutMult = 1
	m.AwarenessMaxMultiplier = 2
	m.GossipInterval = 400 * time.Millisecond
	m.GossipToTheDeadTime = 15 * time.Second
	m.PushPullInterval = 30 * time.Second
	m.TCPTimeout = 5 * time.Second
	return m, rejoinPace{first: 100 * time.Millisecond, slowest: 5 * time.Second}
}
