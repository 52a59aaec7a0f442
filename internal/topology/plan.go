package topology

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

const (
	copies = 3
	// drivesPerRange leaves a spare for each copy, so that every range can split once.
	drivesPerRange = 2 * copies
	minKeyLimit    = 64
	idSize         = 8
	secretSize     = 32
)

// Settings are what a topology does not say. Zero values keep what the cluster
// has, or take the default.
type Settings struct {
	KeyLimit int
	// Secure counts only for a new cluster.
	Secure bool
	Policy server.Policy
	// NoJobRate lifts a limit that the cluster has.
	NoJobRate bool
}

// Check reports what is wrong with the settings.
func (s Settings) Check() error {
	if s.KeyLimit != 0 && (s.KeyLimit < minKeyLimit || s.KeyLimit > server.DefaultKeyLimit) {
		return fmt.Errorf("the key limit is %d, and must be from %d to %d", s.KeyLimit, minKeyLimit, server.DefaultKeyLimit)
	}
	return s.Policy.Check()
}

// Plan returns the cluster that t describes: a new one if old is nil, and otherwise
// old with t's members and its own founding facts.
func Plan(old *Cluster, t Topology, s Settings) (*Cluster, error) {
	taken := claims{}
	if err := cmp.Or(t.claim(taken), s.Check()); err != nil {
		return nil, err
	}
	var c *Cluster
	var err error
	if old == nil {
		c = found(t, s)
	} else if c, err = old.revise(t, s); err != nil {
		return nil, err
	}
	c.assignHTTP(old, taken)
	return c, c.checkDrives()
}

func random(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // never fails
	return b
}

func found(t Topology, s Settings) *Cluster {
	c := &Cluster{
		Format: format, ID: hex.EncodeToString(random(idSize)), secret: random(secretSize),
		KeyLimit: cmp.Or(s.KeyLimit, server.DefaultKeyLimit), Secure: s.Secure, Policy: Policy(s.Policy),
	}
	for i, r := range t.Regions {
		site := newSite(r, uint16(i+1), nil)
		m := cmp.Or(r.Ranges, max(1, len(r.Drives)/drivesPerRange))
		for j := range m {
			site.Spans = append(site.Spans, spanOf(rangetable.Share(i*m+j, len(t.Regions)*m)))
		}
		c.Regions = append(c.Regions, site)
	}
	return c
}

func newSite(r Region, id uint16, spans []Span) Site {
	r.Ranges = 0 // the spans say it
	r.Servers, r.Drives = slices.Clone(r.Servers), slices.Clone(r.Drives)
	for i, s := range r.Servers {
		r.Servers[i].Gossip = s.gossipAddr()
	}
	return Site{ID: id, Region: r, Spans: spans}
}

func (c *Cluster) revise(t Topology, s Settings) (*Cluster, error) {
	if s.KeyLimit != 0 && s.KeyLimit != c.KeyLimit {
		return nil, fmt.Errorf("cluster %s was founded with a key limit of %d, which cannot become %d", c.ID, c.KeyLimit, s.KeyLimit)
	}
	next := &Cluster{Format: format, ID: c.ID, secret: c.secret, KeyLimit: c.KeyLimit, Secure: c.Secure, Policy: Policy(s.Policy).or(c.Policy)}
	if s.NoJobRate {
		next.Policy.JobRate = 0
	}
	left := slices.Concat(c.Regions, c.Removed)
	slices.SortFunc(left, byID)
	lastID := left[len(left)-1].ID
	for _, r := range t.Regions {
		var was Site
		if i := slices.IndexFunc(left, func(s Site) bool { return s.Name == r.Name }); i >= 0 {
			was = left[i]
			left = slices.Delete(left, i, i+1)
		} else if lastID == math.MaxUint16 {
			return nil, errors.New("every region id has been used")
		} else {
			lastID++
			was.ID = lastID
		}
		if err := c.checkRevision(r, len(was.Spans)); err != nil {
			return nil, fmt.Errorf("region %s: %w", r.Name, err)
		}
		next.Regions = append(next.Regions, newSite(r, was.ID, was.Spans))
	}
	if !slices.ContainsFunc(next.Regions, func(s Site) bool { return c.Has(s.Name) }) {
		return nil, fmt.Errorf("the topology has none of the regions of cluster %s; a new cluster needs a new directory", c.ID)
	}
	slices.SortFunc(next.Regions, byID)
	next.Removed = left
	return next, nil
}

func byID(a, b Site) int { return cmp.Compare(a.ID, b.ID) }

func (c *Cluster) checkRevision(r Region, spans int) error {
	switch {
	case r.Ranges != 0 && spans == 0:
		return errors.New("a region that is added later starts with no ranges; leave out its ranges, and hand some over once it runs")
	case r.Ranges != 0 && r.Ranges != spans:
		return fmt.Errorf("it was founded with ranges: %d, which cannot become %d", spans, r.Ranges)
	}
	for _, site := range slices.Concat(c.Regions, c.Removed) {
		for _, s := range site.Servers {
			if site.Name != r.Name && slices.ContainsFunc(r.Servers, func(o Server) bool { return o.Name == s.Name }) {
				return fmt.Errorf("server %s belongs to region %s, and cannot move; give it a new name", s.Name, site.Name)
			}
		}
	}
	return nil
}

// checkDrives makes sure that the first ranges can be placed. Each has one copy in
// its own region, and one in each of the next two founders.
func (c *Cluster) checkDrives() error {
	latecomer := func(s Site) bool { return len(s.Spans) == 0 }
	if len(slices.DeleteFunc(slices.Clone(c.Removed), latecomer)) > 0 {
		return nil // a founder has left, so the founding is long past
	}
	founders := slices.DeleteFunc(slices.Clone(c.Regions), latecomer)
	each := copies
	if c.Policy.Deferred() {
		each = 1
	}
	needs := make([]int, len(founders))
	for i, site := range founders {
		for k := range each {
			needs[(i+k)%len(founders)] += len(site.Spans)
		}
	}
	var short []string
	for i, site := range founders {
		if len(site.Drives) < needs[i] {
			short = append(short, fmt.Sprintf("region %s has %d and needs %d", site.Name, len(site.Drives), needs[i]))
		}
	}
	if len(short) > 0 {
		return fmt.Errorf("too few drives, as each copy of each range takes one: %s", strings.Join(short, "; "))
	}
	return nil
}
