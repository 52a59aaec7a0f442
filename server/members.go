package server

import (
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
	regions := slices.Clone(s.machine.State().Regions)
	if len(regions) == 0 {
		regions = s.cfg.Cluster.regions()
	}
	members := s.gossip.Members()
	for i := range regions {
		regions[i].Servers = slices.Clone(regions[i].Servers)
		for _, member := range members {
			if member.Region == regions[i].Name {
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

// addrOf returns the address of one of this region's servers, or nothing.
func (s *Server) addrOf(name string) string {
	member, _ := s.gossip.Member(name)
	if i := slices.IndexFunc(s.region.Servers, func(m Member) bool { return m.Name == name }); i >= 0 && !member.Alive {
		return s.region.Servers[i].Addr
	}
	return member.Addr
}

func (s *Server) inRegion(name string) bool {
	member, _ := s.gossip.Member(name)
	return member.Region == s.region.Name || slices.ContainsFunc(s.region.Servers, func(m Member) bool { return m.Name == name })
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
	for _, server := range s.region.Servers {
		if _, seated := g.member(server.Name); !seated {
			member, _ := s.gossip.Member(server.Name)
			infos = append(infos, api.ServerInfo{Name: server.Name, Addr: server.Addr, Role: roleUnknown, Alive: member.Alive})
		}
	}
	slices.SortFunc(infos, func(a, b api.ServerInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos
}
