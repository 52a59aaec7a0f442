package server

import (
	"context"
	"errors"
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
	s.work.Go(func() { s.keepSeat(g) })
	s.lead(g)
	if err := g.raft.Shutdown().Error(); err != nil {
		s.log.Warn("Raft did not stop cleanly", "error", err)
	}
}

// keepSeat gets this node its vote, and stops it if the region no longer wants it.
func (s *Server) keepSeat(g *group) {
	for seated := false; ; seated = true {
		changed, roster := s.machine.Changed(), s.roster()
		if roster.Lineage > g.lineage {
			_ = s.meetLineage(g.lineage, roster.Lineage) // it stops the server
		}
		// Its own roster may be an old one that it is replaying, so it asks the leader.
		if _, listed := roster.Server(s.cfg.Name); !seated || !listed {
			s.retry(s.ctx, "get a vote", func(ctx context.Context) error { return s.claimVote(ctx, g) })
		}
		select {
		case <-s.ctx.Done():
			return
		case <-changed:
		}
	}
}

// seek gets a blank node a place in the group, or reports that it should found one.
func (s *Server) seek(ctx context.Context) (found bool, err error) {
	found = s.region.Servers[0].Name == s.cfg.Name
	err = fmt.Errorf("server %s has not founded it yet", s.region.Servers[0].Name)
	for _, name := range s.fellows() {
		blank, failure := s.askForPlace(ctx, name)
		switch {
		case failure == nil && !blank:
			return false, nil
		case errors.Is(failure, errUnlisted):
			return false, fmt.Errorf("%w; admit it with `kkv server add %s %s --region %s`", failure, s.cfg.Name, s.cfg.Advertise, s.region.Name)
		case failure != nil:
			found, err = false, fmt.Errorf("server %s: %w", name, failure)
		}
	}
	if found {
		return true, nil
	}
	return false, err
}

var errUnlisted = errors.New("this server is not on the region's roster")

// askForPlace joins the group through another server, unless that is blank too.
func (s *Server) askForPlace(ctx context.Context, name string) (blank bool, err error) {
	addr := s.addrOf(name)
	ask, cancel := context.WithTimeout(ctx, joinTimeout)
	defer cancel()
	state, err := api.At(ask, s.caller, addr, api.RaftState, api.Header{Region: s.region.Name})
	if err == nil && state.Server != name {
		err = fmt.Errorf("%s answers at its address", state.Server)
	}
	if err != nil || state.Blank {
		return state.Blank, err
	}
	place, err := api.At(ctx, s.caller, addr, api.RaftJoin, api.JoinArgs{Server: s.self(), Blank: true})
	switch {
	case place.Unlisted, rpc.CodeOf(err) == rpc.CodeInvalid:
		return false, errUnlisted
	case err != nil:
		return false, err
	}
	return false, s.storage.log.SetUint64(lineageKey, place.Lineage)
}

func (s *Server) self() fsm.Server { return fsm.Server{Name: s.cfg.Name, Addr: s.cfg.Advertise} }

// claimVote has the leader record this node as a voter at its present address. Its
// own log cannot tell: part of the way through a refill, that shows the seat it lost.
func (s *Server) claimVote(ctx context.Context, g *group) error {
	result, err := api.Ask(ctx, s.caller, s.region.Name, api.RaftJoin, api.JoinArgs{Server: s.self(), Applied: g.raft.LastIndex(), Lineage: g.lineage})
	if err == nil {
		err = s.meetLineage(g.lineage, result.Lineage)
	}
	switch {
	case err != nil || result.Voter:
		return err
	case !result.Unlisted:
		return fmt.Errorf("still catching up, at entry %d", g.raft.LastIndex())
	case !g.leaving.Load():
		s.fail(fmt.Errorf("server %s has been removed from region %s; to use it again, empty %s and run `kkv server add`", s.cfg.Name, s.region.Name, s.cfg.Dir))
	}
	return errUnlisted
}

func (s *Server) raftState(context.Context, api.Header) (api.RaftStateResult, error) {
	blank, err := s.storage.blank()
	state := api.RaftStateResult{Server: s.cfg.Name, Blank: blank}
	if g := s.group.Load(); g != nil {
		state.Blank, state.Index, state.Stopping = false, g.raft.LastIndex(), g.stopping.Load()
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
	result := api.RaftJoinResult{Lineage: g.lineage}
	if !args.Blank && args.Lineage != g.lineage {
		return result, nil
	}
	if args.Blank {
		if _, listed := s.roster().Server(args.Server.Name); !listed {
			return result, rpc.Errorf(rpc.CodeInvalid, "region %s has no server named %q", s.region.Name, args.Server.Name)
		}
		if err := s.stillBlank(ctx, args.Server); err != nil {
			return result, err
		}
	}
	g.seating.Lock()
	defer g.seating.Unlock()
	roster := s.roster()
	listing, listed := roster.Server(args.Server.Name)
	if result.Unlisted = !listed; !listed {
		return result, s.unseat(ctx, g, args.Server.Name)
	}
	if listing != args.Server && g.State().Cluster != "" {
		if err := g.revise(ctx, roster.With(args.Server)); err != nil {
			return result, err
		}
	}
	var err error
	result.Voter, err = g.seat(ctx, args)
	return result, err
}

// unseat finishes a removal whose leader was lost half way. It also makes sure that
// no server is sent away on a deposed leader's word.
func (s *Server) unseat(ctx context.Context, g *group, name string) error {
	if _, seated := g.member(name); !seated {
		return g.confirm(ctx)
	}
	if _, err := s.canSpare(ctx, g, name); err != nil {
		return err
	}
	return await(ctx, g.raft.RemoveServer(raft.ServerID(name), 0, commitTimeout))
}

// seat takes a server on the roster one step towards its vote.
func (g *group) seat(ctx context.Context, args api.JoinArgs) (voter bool, err error) {
	id, addr := raft.ServerID(args.Server.Name), raft.ServerAddress(args.Server.Addr)
	member, known := g.member(args.Server.Name)
	if args.Blank && known {
		// Removing it also makes the leader forget how much of the log it had.
		if err := await(ctx, g.raft.RemoveServer(id, 0, commitTimeout)); err != nil {
			return false, err
		}
	}
	caughtUp := args.Applied > 0 && args.Applied+maxLag >= g.raft.LastIndex()
	switch {
	case args.Blank || !known || (member.Address != addr && member.Suffrage != raft.Voter):
		return false, await(ctx, g.raft.AddNonvoter(id, addr, 0, commitTimeout))
	case member.Suffrage == raft.Voter && member.Address == addr:
		return true, nil
	case member.Suffrage == raft.Voter || caughtUp:
		return true, await(ctx, g.raft.AddVoter(id, addr, 0, commitTimeout))
	}
	return false, nil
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
