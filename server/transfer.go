package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
)

// This file hands the leadership to another server, which spares the region an
// election's timeouts.

const (
	// handOffTimeout bounds what a leader adds to its own shutdown.
	handOffTimeout = 3 * time.Second
	// fitTimeout is how long a voter may take to say how it is.
	fitTimeout   = time.Second
	transferPoll = 10 * time.Millisecond
)

// handOff is called as the server closes. If it fails, the others hold an election.
func (s *Server) handOff() {
	g := s.group.Load()
	if g == nil {
		return
	}
	if g.stopping.Store(true); s.term() == nil || s.ctx.Err() != nil || len(g.members()) == 1 {
		return
	}
	ctx, cancel := context.WithTimeout(s.ctx, handOffTimeout)
	defer cancel()
	heir, err := s.successor(ctx, g, "")
	if err == nil {
		err = s.transfer(ctx, g, heir)
	}
	if err != nil {
		s.log.Info("stopping without a successor", "error", err)
	}
}

func (s *Server) transferLeadership(_ *leader.Leader, ctx context.Context, args api.ServerArgs) (api.Plan, error) { //nolint:revive // shaped like a method of Leader
	if args.Name == s.cfg.Name {
		return api.Plan{}, nil
	}
	g := s.group.Load()
	heir, err := s.successor(ctx, g, args.Name)
	if err != nil {
		return api.Plan{}, err
	}
	if !args.DryRun {
		err = s.transfer(ctx, g, heir)
	}
	return api.Plan{Steps: []string{fmt.Sprintf("hand the leadership of region %s from %s to %s", s.region.Name, s.cfg.Name, heir.ID)}}, err
}

// fitVoters returns the last index of each voter that is up, sound and staying.
func (s *Server) fitVoters(ctx context.Context, g *group) map[string]uint64 {
	ctx, cancel := context.WithTimeout(ctx, fitTimeout)
	defer cancel()
	fit := map[string]uint64{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, member := range g.members() {
		if member.Suffrage != raft.Voter || !g.hears(member.ID) {
			continue
		}
		asking.Go(func() {
			if index, err := s.fitness(ctx, string(member.ID)); err == nil {
				mu.Lock()
				defer mu.Unlock()
				fit[string(member.ID)] = index
			}
		})
	}
	asking.Wait()
	return fit
}

var errUnfit = errors.New("it is stopping, or has lost its log or its disk")

func (s *Server) fitness(ctx context.Context, name string) (index uint64, err error) {
	state, err := api.At(ctx, s.caller, s.addrOf(name), api.RaftState, api.Header{})
	if err == nil && (state.Server != name || state.Blank || state.Stopping || state.Fault != "") {
		err = errUnfit
	}
	return state.Index, err
}

// successor returns the named voter, or else the one with the most of the log.
func (s *Server) successor(ctx context.Context, g *group, name string) (raft.Server, error) {
	if _, listed := s.roster().Server(name); !listed && name != "" {
		return raft.Server{}, fmt.Errorf("%w: region %s has no server named %q", leader.ErrNotFound, s.region.Name, name)
	}
	fit, best := s.fitVoters(ctx, g), ""
	for _, server := range s.roster().Servers {
		index, ok := fit[server.Name]
		if ok && server.Name != s.cfg.Name && (name == "" || name == server.Name) && (best == "" || index > fit[best]) {
			best = server.Name
		}
	}
	heir, found := g.member(best)
	switch {
	case found:
		return heir, nil
	case name != "":
		return heir, fmt.Errorf("%w: server %s is down, or has no vote yet", fsm.ErrStale, name)
	}
	return heir, fmt.Errorf("%w: no other server of region %s is up and has a vote", fsm.ErrStale, s.region.Name)
}

// transfer returns once heir answers as the leader. This server stays until then,
// since heir may need its vote.
func (s *Server) transfer(ctx context.Context, g *group, heir raft.Server) error {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	if err := await(ctx, g.raft.LeadershipTransferToServer(heir.ID, heir.Address)); err != nil {
		return fmt.Errorf("handing the leadership to server %s: %w", heir.ID, err)
	}
	for ; ctx.Err() == nil; time.Sleep(transferPoll) {
		if _, err := s.fitness(ctx, string(heir.ID)); err != nil {
			return fmt.Errorf("server %s was to lead: %w", heir.ID, err)
		}
		if _, now := g.raft.LeaderWithID(); now != heir.ID {
			continue
		}
		if _, err := api.At(ctx, s.caller, s.addrOf(string(heir.ID)), api.Lookup, api.LookupArgs{Current: true}); err == nil || s.machine.State().Recovering() {
			s.log.Info("handed the leadership on", "to", string(heir.ID))
			return nil
		}
	}
	return fmt.Errorf("server %s has not taken the leadership: %w", heir.ID, ctx.Err())
}
