package server

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
)

// This file carries out operators' commands about servers. They change the roster,
// which is part of the state. Raft's own list follows it: a server on the roster asks
// for its place, so one that never starts never counts against the quorum.

// maxServers bounds a roster, with room to replace one of nine.
const maxServers = 10

var serverName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

func (s *Server) registerMembership() {
	onLeader(s, api.ServerAdd, s.addServer)
	onLeader(s, api.ServerRemove, s.removeServer)
	onLeader(s, api.ServerTransfer, s.transferLeadership)
	onLeader(s, api.ServerResume, (*leader.Leader).Resume)
	onLeader(s, api.SnapshotRead, s.readSnapshot)
}

// revise commits the region's next roster. The caller holds g.seating.
func (g *group) revise(ctx context.Context, next fsm.Region) error {
	state, err := g.Commit(ctx, fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{next}}})
	if err != nil {
		return err
	}
	if now, _ := state.FindRegion(next.Name); !slices.Equal(now.Servers, next.Servers) {
		return fmt.Errorf("%w: the roster changed meanwhile; try again", fsm.ErrStale)
	}
	return nil
}

func (s *Server) addServer(_ *leader.Leader, ctx context.Context, args api.ServerAddArgs) (plan api.Plan, err error) { //nolint:revive // shaped like a method of Leader
	g := s.group.Load()
	g.seating.Lock()
	defer g.seating.Unlock()
	if err := s.checkNewcomer(g, args); err != nil {
		return plan, err
	}
	roster := s.roster()
	old, listed := roster.Server(args.Name)
	switch {
	case old == args.Server:
		return plan, nil
	case listed:
		plan.Steps = []string{fmt.Sprintf("look for server %s at %s", args.Name, args.Addr)}
	default:
		plan.Steps = []string{fmt.Sprintf("let server %s at %s join region %s, with a vote once it has caught up", args.Name, args.Addr, roster.Name)}
	}
	if args.DryRun {
		return plan, nil
	}
	return plan, g.revise(ctx, roster.With(args.Server))
}

func (s *Server) checkNewcomer(g *group, args api.ServerAddArgs) error {
	if host, port, err := net.SplitHostPort(args.Addr); err != nil || host == "" || port == "" || len(args.Addr) > maxAddrSize {
		return fmt.Errorf("%w: %q is not a host and port", fsm.ErrInvalid, args.Addr)
	}
	if !serverName.MatchString(args.Name) || args.Name == args.Replaces {
		return fmt.Errorf("%w: a server needs a name of its own, of up to 63 letters, digits and _.-", fsm.ErrInvalid)
	}
	for _, region := range s.regions() {
		for _, other := range region.Servers {
			vacated := other.Name == args.Replaces && !g.hears(raft.ServerID(other.Name))
			switch {
			case region.Gone():
			case other.Name == args.Name && region.Name != s.region.Name:
				return fmt.Errorf("%w: region %s has a server named %s", fsm.ErrInvalid, region.Name, args.Name)
			case other.Name != args.Name && other.Addr == args.Addr && !vacated:
				return fmt.Errorf("%w: server %s has the address %s", fsm.ErrInvalid, other.Name, args.Addr)
			}
		}
	}
	roster := s.roster()
	if _, listed := roster.Server(args.Name); !listed && len(roster.Servers) >= maxServers {
		return fmt.Errorf("%w: a region has at most %d servers", fsm.ErrInvalid, maxServers)
	}
	return nil
}

// maxAddrSize fits the longest host name and a port.
const maxAddrSize = 260

func (s *Server) removeServer(_ *leader.Leader, ctx context.Context, args api.ServerArgs) (api.Plan, error) { //nolint:revive // shaped like a method of Leader
	g := s.group.Load()
	g.seating.Lock()
	defer g.seating.Unlock()
	roster := s.roster()
	_, listed := roster.Server(args.Name)
	if _, seated := g.member(args.Name); !listed && !seated {
		return api.Plan{}, fmt.Errorf("%w: region %s has no server named %q", leader.ErrNotFound, roster.Name, args.Name)
	}
	voters, err := s.canSpare(ctx, g, args.Name)
	if err != nil {
		return api.Plan{}, err
	}
	plan := api.Plan{Steps: []string{fmt.Sprintf("take server %s out of region %s, leaving %d with a vote, of which %d may fail", args.Name, roster.Name, voters, (voters-1)/2)}}
	if args.Name == s.cfg.Name {
		plan.Steps = slices.Insert(plan.Steps, 0, "hand the leadership to another server")
	}
	switch {
	case args.DryRun:
		return plan, nil
	case args.Name == s.cfg.Name:
		return plan, s.removeSelf(ctx, g, args)
	case listed:
		if err := g.revise(ctx, roster.Without(args.Name)); err != nil {
			return plan, err
		}
	}
	return plan, await(ctx, g.raft.RemoveServer(raft.ServerID(args.Name), 0, commitTimeout))
}

// removeSelf leaves the removal to a successor, so that the region is never leaderless.
func (s *Server) removeSelf(ctx context.Context, g *group, args api.ServerArgs) error {
	heir, err := s.successor(ctx, g, "")
	if err == nil {
		err = s.transfer(ctx, g, heir)
	}
	if err != nil {
		return err
	}
	g.leaving.Store(true) // or it could stop before it has answered
	defer g.leaving.Store(false)
	args.Hops = 0
	_, err = toLeader(ctx, s, api.ServerRemove, args)
	return err
}

// canSpare returns how many voters there would be without a server, and refuses
// unless most of them are fit.
func (s *Server) canSpare(ctx context.Context, g *group, name string) (voters int, err error) {
	fit := s.fitVoters(ctx, g)
	delete(fit, name)
	for _, member := range g.members() {
		if member.Suffrage == raft.Voter && member.ID != raft.ServerID(name) {
			voters++
		}
	}
	switch {
	case voters == 0:
		return 0, fmt.Errorf("%w: server %s has region %s's only vote; add another first", fsm.ErrStale, name, s.region.Name)
	case 2*len(fit) <= voters:
		return 0, fmt.Errorf("%w: without server %s only %d of %d voters would be up, and region %s would lose its quorum; remove or repair those that are down first",
			fsm.ErrStale, name, len(fit), voters, s.region.Name)
	}
	return voters, nil
}
