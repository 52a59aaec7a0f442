package server

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/gossip"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file says who is where, from the state, the cluster file and gossip.

// gossipTick is how often gossip's news is taken in when the state does not change.
const gossipTick = 2 * time.Second

// A server's roles.
const (
	roleLeader  = "leader"
	roleVoter   = "voter"
	roleJoining = "joining"
	roleUnknown = "unknown"
)

// runGossip publishes the spans that the region owns, and learns where servers are.
func (s *Server) runGossip() {
	var claimed rangetable.Epoch
	for {
		changed, state := s.machine.Changed(), s.machine.State()
		if state.Clock != claimed && s.leader.Load() != nil {
			var spans []rangetable.Span
			for _, row := range state.Owned() {
				spans = append(spans, row.Span)
			}
			s.gossip.Claim(uint64(state.Clock), spans)
			claimed = state.Clock
		}
		s.caller.Learn(s.regions()...)
		select {
		case <-s.ctx.Done():
			return
		case <-changed:
		case <-time.After(gossipTick):
		}
	}
}

// regions returns the cluster's regions, each server at its latest known address.
func (s *Server) regions() []fsm.Region {
	state := s.machine.State()
	regions := slices.Clone(state.Regions)
	if len(regions) == 0 {
		regions = s.cfg.Cluster.regions()
	}
	members := s.gossip.Members()
	for i := range regions {
		regions[i].Servers = slices.Clone(regions[i].Servers)
		for _, member := range members {
			// A server that was removed may gossip on, so only an old roster is added to.
			_, listed := regions[i].Server(member.Name)
			if member.Region == regions[i].Name && (listed || state.Cluster == "" || state.Unsurveyed()) {
				regions[i].Servers = withMember(regions[i].Servers, member)
			}
		}
	}
	return regions
}

func withMember(servers []fsm.Server, member gossip.Member) []fsm.Server {
	i := slices.IndexFunc(servers, func(server fsm.Server) bool { return server.Name == member.Name })
	if i < 0 {
		return append(servers, fsm.Server{Name: member.Name, Addr: member.Addr})
	}
	servers[i].Addr = member.Addr
	return servers
}

// roster returns this server's region as its state has it. Only until the region is
// founded does the cluster file say who belongs.
func (s *Server) roster() fsm.Region {
	if region, ok := s.machine.State().FindRegion(s.region.Name); ok {
		return region
	}
	return Cluster{Regions: []Region{s.region}}.regions()[0]
}

// addrOf returns the address of one of this region's servers, or nothing. The cluster
// file comes before the roster, since it is how servers that have all moved meet again.
func (s *Server) addrOf(name string) string {
	member, _ := s.gossip.Member(name)
	if member.Alive {
		return member.Addr
	}
	if i := slices.IndexFunc(s.region.Servers, func(m Member) bool { return m.Name == name }); i >= 0 {
		return s.region.Servers[i].Addr
	}
	listing, _ := s.roster().Server(name)
	return cmp.Or(listing.Addr, member.Addr)
}

// fellows names the region's other servers that the cluster file or gossip knows of,
// those that are known to be up first.
func (s *Server) fellows() (names []string) {
	for _, member := range s.gossip.Members() {
		if member.Region == s.region.Name && member.Alive {
			names = append(names, member.Name)
		}
	}
	for _, member := range s.region.Servers {
		if !slices.Contains(names, member.Name) {
			names = append(names, member.Name)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == s.cfg.Name })
}

// serverInfo lists a region's servers as gossip sees them.
func (s *Server) serverInfo(region fsm.Region) []api.ServerInfo {
	infos := make([]api.ServerInfo, len(region.Servers))
	for i, server := range region.Servers {
		member, _ := s.gossip.Member(server.Name)
		infos[i] = api.ServerInfo{Name: server.Name, Addr: server.Addr, Role: roleUnknown, Alive: member.Alive}
	}
	return infos
}

// groupInfo lists this region's servers as their leader sees them. Raft's
// heartbeats say sooner than gossip who is there.
func (s *Server) groupInfo() []api.ServerInfo {
	g := s.group.Load()
	var infos []api.ServerInfo
	for _, member := range g.members() {
		info := api.ServerInfo{Name: string(member.ID), Addr: string(member.Address), Role: roleJoining, Alive: g.hears(member.ID)}
		if info.Name == s.cfg.Name {
			info.Role, info.Alive = roleLeader, true
		} else if member.Suffrage == raft.Voter {
			info.Role = roleVoter
		}
		infos = append(infos, info)
	}
	for _, server := range s.roster().Servers {
		if _, seated := g.member(server.Name); !seated {
			member, _ := s.gossip.Member(server.Name)
			infos = append(infos, api.ServerInfo{Name: server.Name, Addr: server.Addr, Role: roleUnknown, Alive: member.Alive})
		}
	}
	slices.SortFunc(infos, func(a, b api.ServerInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos
}
