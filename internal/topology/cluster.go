package topology

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// The files that every cluster's directory has.
const (
	ClusterFile = "cluster.yaml"
	SecretFile  = "secret"
	ClientFile  = "client.yaml"
)

const format = 1

// Cluster is cluster.yaml with its secret. It is not changed once it is made.
type Cluster struct {
	Format   int    `yaml:"format"`
	ID       string `yaml:"id"`
	KeyLimit int    `yaml:"key-limit"`
	// Secure means that it has a CA, and that every port wants TLS and a credential.
	Secure bool `yaml:"secure,omitempty"`
	// Policy is kept for the next Plan. Servers take theirs from their own flags.
	Policy  Policy `yaml:"init-policy,omitempty"`
	Regions []Site `yaml:"regions"` // by id
	// Removed regions have left the topology. They are kept so that no id is reused.
	Removed []Site `yaml:"removed,omitempty"`

	secret []byte
}

// Site is a region with the facts that never change.
type Site struct {
	ID     uint16 `yaml:"id"`
	Region `yaml:",inline"`
	Spans  []Span `yaml:"spans,omitempty"`
}

// Span is a rangetable.Span with its bounds in hex.
type Span struct {
	Start string `yaml:"start"`
	End   string `yaml:"end"`
}

func spanOf(s rangetable.Span) Span {
	return Span{hex.EncodeToString([]byte(s.Start)), hex.EncodeToString([]byte(s.End))}
}

// keys is meaningful once the span has been checked.
func (s Span) keys() rangetable.Span {
	start, _ := hex.DecodeString(s.Start)
	end, _ := hex.DecodeString(s.End)
	return rangetable.Span{Start: rangetable.Key(start), End: rangetable.Key(end)}
}

// Existing returns the cluster in dir, or nil if there is none.
func Existing(dir string) (*Cluster, error) {
	path := filepath.Join(dir, ClusterFile)
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return Load(path, filepath.Join(dir, SecretFile))
}

// Load reads and checks a cluster's two files.
func Load(clusterFile, secretFile string) (*Cluster, error) {
	if err := checkFormat(clusterFile); err != nil {
		return nil, err
	}
	c := new(Cluster)
	err := config.ReadYAML(clusterFile, c)
	if err != nil {
		return nil, err
	}
	if err := c.check(); err != nil {
		return nil, fmt.Errorf("%s: %w", clusterFile, err)
	}
	if c.secret, err = readSecret(secretFile); err != nil {
		return nil, fmt.Errorf("the secret of cluster %s: %w", c.ID, err)
	}
	return c, nil
}

// checkFormat comes first, as a later format would explain any unknown key.
func checkFormat(path string) error {
	var head struct{ Format int }
	text, err := config.ReadText(path)
	if err == nil && yaml.Unmarshal(text, &head) == nil && head.Format > format {
		return fmt.Errorf("%s has format %d, and this version of kkv reads format %d", path, head.Format, format)
	}
	return err
}

func readSecret(path string) ([]byte, error) {
	text, err := readPrivate(path)
	if err != nil {
		return nil, err
	}
	secret, err := hex.DecodeString(strings.TrimSpace(string(text)))
	if err != nil || len(secret) < secretSize {
		return nil, fmt.Errorf("%s does not hold at least %d bytes in hex", path, secretSize)
	}
	return secret, nil
}

func (c *Cluster) check() error {
	if c.Format != format {
		return errors.New("it has no format number, so kkv init did not write it")
	}
	if err := CheckName("cluster", c.ID); err != nil {
		return err
	}
	var t Topology
	for _, site := range c.Regions {
		t.Regions = append(t.Regions, site.Region)
	}
	if err := t.check(); err != nil {
		return err
	}
	sites := slices.Concat(c.Regions, c.Removed)
	slices.SortFunc(sites, byID)
	var spans []Span
	for i, site := range sites {
		if site.ID == 0 || (i > 0 && site.ID == sites[i-1].ID) {
			return fmt.Errorf("region %q needs an id of its own, from 1", site.Name)
		}
		spans = append(spans, site.Spans...)
	}
	return checkSpans(spans)
}

// checkSpans makes sure that the spans, in order, make up the routing space.
func checkSpans(spans []Span) error {
	if len(spans) == 0 {
		return errors.New("no region has a span")
	}
	reached := ""
	for i, s := range spans {
		last := i == len(spans)-1
		if spanOf(s.keys()) != s || s.keys().Empty() || s.Start != reached || last != (s.End == "") {
			return fmt.Errorf("the regions' spans do not make up the routing space: see the one from %q to %q", s.Start, s.End)
		}
		reached = s.End
	}
	return nil
}

// Has reports whether a region is part of the cluster.
func (c *Cluster) Has(region string) bool {
	return slices.ContainsFunc(c.Regions, func(s Site) bool { return s.Name == region })
}

// ForServer returns the cluster as a server takes it.
func (c *Cluster) ForServer() server.Cluster {
	out := server.Cluster{ID: c.ID, Secret: slices.Clone(c.secret), KeyLimit: c.KeyLimit}
	for _, site := range c.Regions {
		r := server.Region{Name: site.Name, ID: site.ID, Latitude: *site.Latitude, Longitude: *site.Longitude}
		for _, s := range site.Servers {
			r.Servers = append(r.Servers, server.Member{Name: s.Name, Addr: s.Addr, Gossip: s.gossipAddr()})
		}
		for _, d := range site.Drives {
			r.Drives = append(r.Drives, fsm.Slot{Name: d.Name, Addr: d.Addr, Host: d.Host})
		}
		for _, s := range site.Spans {
			r.Spans = append(r.Spans, s.keys())
		}
		out.Regions = append(out.Regions, r)
	}
	return out
}

// ForClient returns the settings of a client in a region, by default the first.
// That region's servers come first.
func (c *Cluster) ForClient(region string) client.Config {
	if region == "" {
		region = c.Regions[0].Name
	}
	var near, far []string
	for _, site := range c.Regions {
		for _, s := range site.Servers {
			if site.Name == region {
				near = append(near, s.Addr)
			} else {
				far = append(far, s.Addr)
			}
		}
	}
	return client.Config{Servers: append(near, far...), Cluster: c.ID, Region: region}
}

// Server finds a server, and its region's name.
func (c *Cluster) Server(name string) (region string, s Server, ok bool) {
	for _, site := range c.Regions {
		if i := slices.IndexFunc(site.Servers, func(s Server) bool { return s.Name == name }); i >= 0 {
			return site.Name, site.Servers[i], true
		}
	}
	return "", Server{}, false
}

// Had reports whether a region has been removed from the cluster.
func (c *Cluster) Had(region string) bool {
	return slices.ContainsFunc(c.Removed, func(s Site) bool { return s.Name == region })
}
