package fsm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Standing is a region's place in the cluster. It only ever rises, so regions
// agree on it by passing their lists around.
type Standing int

// The standings.
const (
	Active Standing = iota
	// Retiring regions hand over their ranges and lend to no other region.
	Retiring
	Retired
	// Evicted regions are refused. Their heir takes over their rows.
	Evicted
)

func (s Standing) String() string {
	return nameOf(int(s), "active", "retiring", "retired", "evicted")
}

func nameOf(i int, names ...string) string {
	if i < 0 || i >= len(names) {
		return fmt.Sprintf("unknown(%d)", i)
	}
	return names[i]
}

// Region is one region of the cluster.
type Region struct {
	Name      string  `msgpack:"name"`
	ID        uint16  `msgpack:"id"` // part of every epoch that it issues; never reused
	Latitude  float64 `msgpack:"latitude"`
	Longitude float64 `msgpack:"longitude"`
	// Servers is its roster: only they may join its group. Gossip may know later addresses.
	Servers []Server `msgpack:"servers"`
	// Lineage rises when its group is rebuilt or restored, and Revision with each change
	// to its roster. Only the region itself raises them, and the higher pair wins.
	Lineage  uint64 `msgpack:"lineage,omitempty"`
	Revision uint64 `msgpack:"revision,omitempty"`
	// Group is random, and chosen when its Raft group forms. It keeps a region that
	// was rebuilt from nothing from issuing rows over those that it has forgotten.
	Group    uint64   `msgpack:"group,omitempty"`
	Standing Standing `msgpack:"standing,omitempty"`
	Heir     string   `msgpack:"heir,omitempty"`
}

// Server is a metadata server and its msgpack port.
type Server struct {
	Name string `msgpack:"name"`
	Addr string `msgpack:"addr"`
}

// Gone reports whether the region has left the cluster, one way or the other.
func (r Region) Gone() bool { return r.Standing >= Retired }

// Server returns the roster's entry of that name.
func (r Region) Server(name string) (Server, bool) {
	if i := slices.IndexFunc(r.Servers, func(s Server) bool { return s.Name == name }); i >= 0 {
		return r.Servers[i], true
	}
	return Server{}, false
}

// Without returns the next revision of r, whose roster lacks that server.
func (r Region) Without(name string) Region {
	r.Servers = slices.DeleteFunc(slices.Clone(r.Servers), func(s Server) bool { return s.Name == name })
	r.Revision++
	return r
}

// With returns the next revision of r, whose roster has that server at that address.
func (r Region) With(server Server) Region {
	r = r.Without(server.Name)
	r.Servers = append(r.Servers, server)
	slices.SortFunc(r.Servers, func(a, b Server) int { return strings.Compare(a.Name, b.Name) })
	return r
}

func (r Region) revises(old Region) bool {
	return cmp.Or(cmp.Compare(r.Lineage, old.Lineage), cmp.Compare(r.Revision, old.Revision)) > 0
}

func (s *State) regionIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(s.Regions, name, func(r Region, name string) int { return strings.Compare(r.Name, name) })
}

// FindRegion returns the region of that name.
func (s *State) FindRegion(name string) (Region, bool) {
	if i, ok := s.regionIndex(name); ok {
		return s.Regions[i], true
	}
	return Region{}, false
}

// Standing returns a region's standing. One that is not known yet is Active.
func (s *State) Standing(name string) Standing {
	region, _ := s.FindRegion(name)
	return region.Standing
}

// MergeRegions adds regions, raises standings, and takes later rosters.
type MergeRegions struct {
	Regions []Region `msgpack:"regions"`
}

// News reports whether merging would change s.
func (c MergeRegions) News(s *State) bool {
	return slices.ContainsFunc(c.Regions, func(r Region) bool {
		known, ok := s.FindRegion(r.Name)
		return !ok || r.revises(known) || r.Standing > known.Standing || r.ID != known.ID || (r.Group != 0 && r.Group != known.Group)
	})
}

func (s *State) mergeRegions(regions []Region) error {
	for _, r := range regions {
		i, known := s.regionIndex(r.Name)
		taken := slices.IndexFunc(s.Regions, func(o Region) bool { return o.ID == r.ID })
		switch {
		case r.Name == "" || r.ID == 0:
			return fmt.Errorf("%w: a region needs a name and an id", ErrInvalid)
		case known && taken != i, !known && taken >= 0:
			return fmt.Errorf("%w: region %s with id %d clashes with a known region", ErrInvalid, r.Name, r.ID)
		case !known:
			s.Regions = slices.Insert(s.Regions, i, r)
		case r.Group != 0 && s.Regions[i].Group != 0 && r.Group != s.Regions[i].Group:
			return fmt.Errorf("%w: region %s has lost its servers' data and started afresh; restore it, or evict it and add it under a new name", ErrInvalid, r.Name)
		}
		s.Regions[i].Group = cmp.Or(s.Regions[i].Group, r.Group)
		if r.revises(s.Regions[i]) {
			s.Regions[i].Servers, s.Regions[i].Lineage, s.Regions[i].Revision = r.Servers, r.Lineage, r.Revision
		}
		if r.Standing > s.Regions[i].Standing {
			s.Regions[i].Standing, s.Regions[i].Heir = r.Standing, r.Heir
			if r.Standing == Evicted {
				s.evicted(r.Name)
			}
		}
	}
	return nil
}

// evicted takes back what a region borrowed. A region that learns of its own
// eviction gives up everything, and fences its drives without erasing them.
func (s *State) evicted(name string) {
	if name != s.Region {
		s.releaseLoans(func(l Loan) bool { return l.Region == name })
		// A row handed to it after the heir's survey would have no owner for good.
		for _, job := range slices.Clone(s.Jobs) {
			if job.NewOwner == name {
				_ = s.abort(&Abort{Job: job.ID, Why: "its new owner was evicted", Now: job.Started}) // it is running
			}
		}
		return
	}
	s.Table, s.Jobs, s.Unplaced, s.Recovery = rangetable.Table{}, nil, nil, nil
	clear(s.Ranges)
	for _, d := range s.Drives {
		shelved := *d
		shelved.Use, shelved.Epoch, shelved.Untrimmed = Shelved, s.issue(), false
		s.putDrive(&shelved)
	}
}
