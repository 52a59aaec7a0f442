package server

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// A blank node never votes on the strength of its name: it may have lost a log
// that others counted on. It asks the leader to make it a non-voter, starts Raft
// only then, and gets its vote back once it has caught up. A group is founded only
// by the region's first server, and only when every other one says it is blank too.

const (
	minJoinRetry, maxJoinRetry = 20 * time.Millisecond, time.Second
	joinTimeout                = 2 * time.Second
	// maxLag is how many entries a node may be behind and still get a vote.
	maxLag = 64
)

// retry calls try until it succeeds or the server stops, and logs a lasting failure.
func (s *Server) retry(ctx context.Context, what string, try func(context.Context) error) bool {
	logged := time.Now()
	for wait := minJoinRetry; ctx.Err() == nil; wait = min(wait+wait/4, maxJoinRetry) {
		attempt, cancel := context.WithTimeout(ctx, joinTimeout+commitTimeout)
		err := try(attempt)
		cancel()
		if err == nil {
			return true
		}
		if time.Since(logged) > warnEvery {
			s.log.Warn("waiting to "+what, "error", err)
			logged = time.Now()
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	return false
}

// runGroup takes this node's seat, and keeps it until the server stops.
func (s *Server) runGroup() {
	blank, err := s.storage.blank()
	found := false
	if err == nil && blank && !s.retry(s.ctx, "join or found the region's group", func(ctx context.Context) (err error) {
		found, err = s.seek(ctx)
		return err
	}) {
		return
	}
	var g *group
	if err == nil {
		g, err = s.startGroup(found)
	}
	if err != nil {
		s.fail(err)
		return
	}
	s.group.Store(g)
	s.work.Go(func() { s.retry(s.ctx, "get a vote", func(ctx context.Context) error { return s.claimVote(ctx, g) }) })
	s.lead(g)
	if err := g.raft.Shutdown().Error(); err != nil {
		s.log.Warn("Raft did not stop cleanly", "error", err)
	}
}

// seek gets a blank node a place in the group, or reports that it should found one.
func (s *Server) seek(ctx context.Context) (found bool, err error) {
	found = s.region.Servers[0].Name == s.cfg.Name
	err = fmt.Errorf("server %s has not founded it yet", s.region.Servers[0].Name)
	for _, other := range s.region.Servers {
		if other.Name == s.cfg.Name {
			continue
		}
		addr := s.addrOf(other.Name)
		ask, cancel := context.WithTimeout(ctx, joinTimeout)
		state, failure := api.At(ask, s.caller, addr, api.RaftState, api.Header{Region: s.region.Name})
		cancel()
		if failure == nil && state.Server != other.Name {
			failure = fmt.Errorf("%s answers at its address", state.Server)
		}
		if failure == nil && !state.Blank {
			if _, failure = api.At(ctx, s.caller, addr, api.RaftJoin, s.joinArgs(true, 0)); failure == nil {
				return false, nil
			}
		}
		if failure != nil {
			found, err = false, fmt.Errorf("server %s: %w", other.Name, failure)
		}
	}
	if found {
		return true, nil
	}
	return false, err
}

func (s *Server) joinArgs(blank bool, applied uint64) api.JoinArgs {
	return api.JoinArgs{Server: fsm.Server{Name: s.cfg.Name, Addr: s.cfg.Advertise}, Blank: blank, Applied: applied}
}

// claimVote has the leader record this node as a voter at its present address. Its
// own log cannot tell: part of the way through a refill, that shows the seat it lost.
func (s *Server) claimVote(ctx context.Context, g *group) error {
	result, err := api.Ask(ctx, s.caller, s.region.Name, api.RaftJoin, s.joinArgs(false, g.raft.LastIndex()))
	if err == nil && !result.Voter {
		err = fmt.Errorf("still catching up, at entry %d", g.raft.LastIndex())
	}
	return err
}

func (s *Server) raftState(context.Context, api.Header) (api.RaftStateResult, error) {
	blank, err := s.storage.blank()
	state := api.RaftStateResult{Server: s.cfg.Name, Blank: blank}
	if g := s.group.Load(); g != nil {
		state.Blank, state.Index = false, g.raft.LastIndex()
	}
	if fault := s.disk.fault(s.stallLimit()); fault != nil {
		state.Fault = fault.Error()
	}
	return state, err
}

// join is the leader's side of joining.
func (s *Server) join(ctx context.Context, args api.JoinArgs) (api.RaftJoinResult, error) {
	if !s.seated.Load() {
		return toLeader(ctx, s, api.RaftJoin, args)
	}
	g := s.group.Load()
	id, addr := raft.ServerID(args.Server.Name), raft.ServerAddress(args.Server.Addr)
	member, known := g.member(args.Server.Name)
	if !known && !s.inRegion(args.Server.Name) {
		return api.RaftJoinResult{}, rpc.Errorf(rpc.CodeInvalid, "region %s has no server named %q", s.region.Name, args.Server.Name)
	}
	if args.Blank && known {
		// Removing it also makes the leader forget how much of the log it had.
		if err := s.stillBlank(ctx, args.Server); err != nil {
			return api.RaftJoinResult{}, err
		}
		if err := await(ctx, g.raft.RemoveServer(id, 0, commitTimeout)); err != nil {
			return api.RaftJoinResult{}, err
		}
	}
	caughtUp := args.Applied > 0 && args.Applied+maxLag >= g.raft.LastIndex()
	switch {
	case args.Blank || !known || (member.Address != addr && member.Suffrage != raft.Voter):
		return api.RaftJoinResult{}, await(ctx, g.raft.AddNonvoter(id, addr, 0, commitTimeout))
	case member.Suffrage == raft.Voter && member.Address == addr:
		return api.RaftJoinResult{Voter: true}, nil
	case member.Suffrage == raft.Voter || caughtUp:
		return api.RaftJoinResult{Voter: true}, await(ctx, g.raft.AddVoter(id, addr, 0, commitTimeout))
	}
	return api.RaftJoinResult{}, nil
}

// stillBlank keeps a delayed or mistaken request from unseating a sound member.
func (s *Server) stillBlank(ctx context.Context, server fsm.Server) error {
	ctx, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	state, err := api.At(ctx, s.caller, server.Addr, api.RaftState, api.Header{})
	if err == nil && (!state.Blank || state.Server != server.Name || server.Name == s.cfg.Name) {
		err = rpc.Errorf(rpc.CodeConflict, "server %s is not blank", server.Name)
	}
	return err
}
