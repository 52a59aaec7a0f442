// Package topology turns an operator's description of regions, servers and drives
// into the files from which a cluster's members start.
package topology

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/config"
)

const (
	maxRegions = 256  // what gossip keeps track of
	maxRanges  = 4096 // that one region starts with
)

var (
	// safeName suits a file name, a shell word and a log line alike.
	safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)
	hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}$`)
)

// Topology is the file that an operator writes.
type Topology struct {
	Regions []Region `yaml:"regions"`
}

// Region is one site.
type Region struct {
	Name string `yaml:"name"`
	// The coordinates are pointers so that leaving them out is an error.
	Latitude  *float64 `yaml:"latitude"`
	Longitude *float64 `yaml:"longitude"`
	// Ranges is how many it starts with: by default one for every six drives.
	Ranges  int      `yaml:"ranges,omitempty"`
	Servers []Server `yaml:"servers"`
	Drives  []Drive  `yaml:"drives"`
}

// Server is a metadata server. Gossip defaults to the port after Addr's.
type Server struct {
	Name   string `yaml:"name"`
	Addr   string `yaml:"addr"`
	Gossip string `yaml:"gossip,omitempty"`
	HTTP   string `yaml:"http,omitempty"`
	Dir    string `yaml:"dir,omitempty"`
}

// Drive is a software drive if it has a Dir or a Capacity, and otherwise hardware.
type Drive struct {
	Name     string `yaml:"name"`
	Addr     string `yaml:"addr"`
	Host     string `yaml:"host,omitempty"`
	HTTP     string `yaml:"http,omitempty"`
	Capacity string `yaml:"capacity,omitempty"`
	Dir      string `yaml:"dir,omitempty"`
}

// Software reports whether kkv drive serves it.
func (d Drive) Software() bool { return d.Capacity != "" || d.Dir != "" }

// Read reads and checks a topology file.
func Read(path string) (Topology, error) {
	var t Topology
	if err := config.ReadYAML(path, &t); err != nil {
		return t, err
	}
	if err := t.check(); err != nil {
		return t, config.Locate(path, err)
	}
	return t, nil
}

// gossipAddr is meaningful once Addr has been checked.
func (s Server) gossipAddr() string {
	host, port, _ := net.SplitHostPort(s.Addr)
	n, _ := strconv.Atoi(port)
	return cmp.Or(s.Gossip, net.JoinHostPort(host, strconv.Itoa(n+1)))
}

func (t Topology) check() error { return t.claim(claims{}) }

// claim checks the topology, and records its names and addresses in seen.
func (t Topology) claim(seen claims) error {
	if len(t.Regions) == 0 || len(t.Regions) > maxRegions {
		return fmt.Errorf("there are %d regions, and must be from 1 to %d", len(t.Regions), maxRegions)
	}
	for i, r := range t.Regions {
		if err := seen.name("region", r.Name); err != nil {
			return config.InItem("regions", i, err)
		}
		if err := r.check(seen); err != nil {
			return config.InItem("regions", i, fmt.Errorf("region %s: %w", r.Name, err))
		}
	}
	return nil
}

func (r Region) check(seen claims) error {
	switch {
	case r.Latitude == nil || r.Longitude == nil:
		return errors.New("it needs a latitude and a longitude")
	case !(math.Abs(*r.Latitude) <= 90):
		return fmt.Errorf("latitude %v is not from -90 to 90", *r.Latitude)
	case !(math.Abs(*r.Longitude) <= 180):
		return fmt.Errorf("longitude %v is not from -180 to 180", *r.Longitude)
	case r.Ranges < 0 || r.Ranges > maxRanges:
		return fmt.Errorf("ranges is %d, and must be from 1 to %d", r.Ranges, maxRanges)
	case len(r.Servers) == 0:
		return errors.New("it has no servers")
	}
	for i, s := range r.Servers {
		if err := s.check(seen); err != nil {
			return config.InItem("servers", i, err)
		}
	}
	for i, d := range r.Drives {
		if err := d.check(seen); err != nil {
			return config.InItem("drives", i, err)
		}
	}
	return nil
}

func (s Server) check(seen claims) error {
	who := "server " + s.Name
	return cmp.Or(seen.name("server", s.Name), seen.addr(who, s.Addr),
		seen.addr("the gossip port of "+who, s.gossipAddr()), seen.http(who, s.HTTP), seen.dir(who, s.Addr, s.Dir))
}

func (d Drive) check(seen claims) error {
	who := "drive " + d.Name
	if err := cmp.Or(seen.name("drive", d.Name), seen.addr(who, d.Addr), seen.http(who, d.HTTP), seen.dir(who, d.Addr, d.Dir)); err != nil {
		return err
	}
	if d.HTTP != "" && d.HTTP != NoHTTP && !d.Software() {
		return fmt.Errorf("%s has an http address, but no dir or capacity to make it a software drive", who)
	}
	if err := CheckHost(d.Host); err != nil && d.Host != "" {
		return fmt.Errorf("%s: %w", who, err)
	}
	if d.Capacity != "" {
		if err := new(config.Size).Set(d.Capacity); err != nil {
			return fmt.Errorf("%s: capacity: %w", who, err)
		}
	}
	return nil
}

// claims records who has what must be unique in the cluster.
type claims map[string]string

func (c claims) take(what, who string) error {
	key := strings.ToLower(what) // as host names and some file systems compare
	if other, taken := c[key]; taken {
		return fmt.Errorf("%s is used twice, by %s and by %s", what, other, who)
	}
	c[key] = who
	return nil
}

func (c claims) name(kind, name string) error {
	if err := CheckName(kind, name); err != nil {
		return err
	}
	return c.take("the name "+name, "a "+kind)
}

func (c claims) addr(who, addr string) error {
	canonical, err := CheckAddr(addr)
	if err != nil {
		return fmt.Errorf("%s: %w", who, err)
	}
	return c.take("the address "+canonical, who)
}

func (c claims) dir(who, addr, dir string) error {
	if dir == "" {
		return nil
	}
	host, _, _ := net.SplitHostPort(addr)
	return c.take(fmt.Sprintf("the directory %q on %s", dir, host), who)
}

// CheckName reports what is wrong with the name of a region, server or drive.
func CheckName(kind, name string) error {
	if !safeName.MatchString(name) {
		return fmt.Errorf("%s name %q must be 1 to 63 letters, digits, '_', '.' and '-', and start with a letter or digit", kind, name)
	}
	return nil
}

// CheckHost reports what is wrong with a host's name or address.
func CheckHost(host string) error {
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) {
		return fmt.Errorf("host %q is neither a host name nor an IP address", host)
	}
	return nil
}

// CheckAddr returns the usual spelling of an address that others can dial.
func CheckAddr(addr string) (string, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "", fmt.Errorf("address %q is not host:port", addr)
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil || n == 0 {
		return "", fmt.Errorf("address %q needs a port from 1 to 65535", addr)
	}
	ip, err := netip.ParseAddr(host)
	switch {
	case host == "" || ip.IsUnspecified():
		return "", fmt.Errorf("address %q names no host that others can reach", addr)
	case err == nil:
		host = ip.String()
	case !hostName.MatchString(host):
		return "", fmt.Errorf("address %q has neither a host name nor an IP address", addr)
	}
	return net.JoinHostPort(host, strconv.FormatUint(n, 10)), nil
}
