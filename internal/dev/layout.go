package dev

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/topology"
)

const (
	layoutFile   = "dev.yaml"
	layoutFormat = 1
)

// layout is dev.yaml: what a directory needs, besides cluster.yaml, to bring the
// same members back.
type layout struct {
	Format int `yaml:"format"`
	// Regions is how many the cluster was founded with. Seats may name more.
	Regions  int    `yaml:"regions"`
	Nodes    int    `yaml:"nodes"`
	Drives   int    `yaml:"drives"`
	Ranges   int    `yaml:"ranges"`
	Capacity int64  `yaml:"drive-capacity"`
	Standard bool   `yaml:"standard"`
	Secure   bool   `yaml:"secure,omitempty"`
	Seats    []seat `yaml:"members"` // in the order in which they got their ports

	Engines []string    `yaml:"engines,omitempty"`
	Redis   drive.Redis `yaml:"redis,omitempty"`

	Gateway *gatewayPorts `yaml:"s3,omitempty"`

	// These say how new seats are made: see Options.
	proxied bool
	host    func(name string) string
	// latencyFile is empty without Options.Latency.
	latencyFile string
}

// seat is a member's lasting place.
type seat struct {
	Name   string `yaml:"name"`
	Kind   string `yaml:"kind"`
	Region string `yaml:"region"`
	Port   int    `yaml:"port"`
	Gossip int    `yaml:"gossip,omitempty"`
	// Host is empty for loopback.
	Host string `yaml:"host,omitempty"`
	// Listen and GossipListen are what it binds, if a proxy has Port and Gossip.
	Listen       int `yaml:"listen,omitempty"`
	GossipListen int `yaml:"gossip-listen,omitempty"`
	// HTTP is never proxied. It is the last port that the seat was given.
	HTTP int `yaml:"http,omitempty"`
	// Joins marks a drive that announces itself, and is not in the topology.
	Joins bool `yaml:"joins,omitempty"`
}

func (s seat) addr(port int) string {
	return net.JoinHostPort(cmp.Or(s.Host, "127.0.0.1"), strconv.Itoa(port))
}

// IsDir reports whether dir holds a development cluster.
func IsDir(dir string) bool {
	exists := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	}
	return exists(layoutFile) && exists(lockFile)
}

// readLayout returns the directory's layout, or a new one without seats.
func readLayout(o Options) (layout, error) {
	path := filepath.Join(o.Dir, layoutFile)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Join(o.Dir, topology.ClusterFile)); err == nil {
			return layout{}, fmt.Errorf("%s holds a cluster that kkv dev did not make", o.Dir)
		}
		return layout{
			Format: layoutFormat, Regions: cmp.Or(o.Regions, DefaultRegions), Nodes: cmp.Or(o.Nodes, DefaultNodes),
			Drives: cmp.Or(o.Drives, DefaultDrives), Ranges: o.Ranges,
			Capacity: cmp.Or(o.DriveCapacity, DefaultCapacity), Standard: o.Standard, Secure: o.Secure, Engines: o.Engines,
		}, nil
	}
	var l layout
	if err := config.ReadYAML(path, &l); err != nil {
		return l, err
	}
	if l.Format != layoutFormat || len(l.Seats) == 0 {
		return l, fmt.Errorf("%s is not a development cluster of format %d", path, layoutFormat)
	}
	err := cmp.Or(same("regions", l.Regions, o.Regions), same("nodes", l.Nodes, o.Nodes), same("drives", l.Drives, o.Drives),
		same("ranges", l.Ranges, o.Ranges), same("drive-capacity", size(l.Capacity), size(o.DriveCapacity)), same("standard", l.Standard, o.Standard),
		same("secure", l.Secure, o.Secure), same("engine", cmp.Or(strings.Join(l.Engines, ","), drive.PebbleEngine), strings.Join(o.Engines, ",")))
	if err != nil {
		return l, ShapeError{fmt.Errorf("the cluster in %s %w; leave the flag out, or use another --dir", o.Dir, err)}
	}
	return l, nil
}

// size spells a number of bytes as a flag takes it, and 0 as nothing.
func size(n int64) string {
	if n == 0 {
		return ""
	}
	return config.Size(n).String()
}

func same[T comparable](flag string, have, want T) error {
	var unset T
	if want != unset && want != have {
		return fmt.Errorf("has --%s=%v, not %v", flag, have, want)
	}
	return nil
}

func (l layout) count(region, kind string) (n int) {
	for _, s := range l.Seats {
		if s.Region == region && s.Kind == kind {
			n++
		}
	}
	return n
}

// addSeat gives a new member its name and ports.
func (l *layout) addSeat(p ports, region, kind string, joins bool) (err error) {
	s := seat{Name: fmt.Sprintf("%s-%c%d", region, kind[0], l.count(region, kind)+1), Kind: kind, Region: region, Joins: joins}
	previous := 0
	if len(l.Seats) > 0 {
		previous = l.Seats[len(l.Seats)-1].HTTP
	}
	if l.host != nil {
		s.Host = l.host(s.Name)
	}
	take := func(port *int, wanted bool) {
		if wanted && err == nil {
			*port, err = p.after(previous)
			previous = *port
		}
	}
	take(&s.Port, true)
	take(&s.Gossip, kind == Server)
	take(&s.Listen, l.proxied)
	take(&s.GossipListen, l.proxied && kind == Server)
	take(&s.HTTP, true)
	l.Seats = append(slices.Clip(l.Seats), s) // a copy of the layout keeps its own seats
	return err
}

// addRegion seats the servers and drives of the next city.
func (l *layout) addRegion(p ports) (string, error) {
	i := slices.IndexFunc(cities, func(c city) bool { return l.count(c.region, Server) == 0 })
	if i < 0 {
		return "", fmt.Errorf("a development cluster has at most %d regions", len(cities))
	}
	for _, kind := range slices.Concat(slices.Repeat([]string{Server}, l.Nodes), slices.Repeat([]string{Drive}, l.Drives)) {
		if err := l.addSeat(p, cities[i].region, kind, false); err != nil {
			return "", err
		}
	}
	return cities[i].region, nil
}

// reclaim takes back the ports of an earlier run.
func (l layout) reclaim(p ports) error {
	for _, s := range l.Seats {
		for _, port := range []int{s.Port, s.Gossip, s.Listen, s.GossipListen, s.HTTP} {
			if port == 0 {
				continue
			}
			if err := p.claim(port); err != nil {
				return err
			}
			if err := probe(port); err != nil {
				return fmt.Errorf("port %d of %s is taken, perhaps by a member that still runs: %w", port, s.Name, err)
			}
		}
	}
	return nil
}

// addHTTP gives a port to each seat of a directory that was made without them.
func (l *layout) addHTTP(p ports) (err error) {
	previous := 0
	for i := range l.Seats {
		if s := &l.Seats[i]; s.HTTP == 0 {
			if s.HTTP, err = p.after(previous); err != nil {
				return err
			}
			previous = s.HTTP
		}
	}
	return nil
}

func (l layout) topology() topology.Topology {
	var t topology.Topology
	for i, c := range cities {
		r := topology.Region{Name: c.region, Latitude: &c.latitude, Longitude: &c.longitude}
		if i < l.Regions {
			r.Ranges = l.Ranges
		}
		for _, s := range l.Seats {
			switch {
			case s.Region != c.region || s.Joins:
			case s.Kind == Server:
				r.Servers = append(r.Servers, topology.Server{Name: s.Name, Addr: s.addr(s.Port), Gossip: s.addr(s.Gossip), HTTP: s.addr(s.HTTP)})
			default:
				r.Drives = append(r.Drives, topology.Drive{Name: s.Name, Addr: s.addr(s.Port)})
			}
		}
		if len(r.Servers) > 0 {
			t.Regions = append(t.Regions, r)
		}
	}
	return t
}
