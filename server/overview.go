package server

import (
	"context"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/status"
)

// This file answers questions about the cluster's health.

func (s *Server) status(ctx context.Context, _ api.Header) (api.StatusResult, error) {
	return status.Take(ctx, s.caller, s.regions()).Status(s.cfg.Cluster.ID, s.serverInfo), nil
}

func (s *Server) ranges(ctx context.Context, _ api.Header) (api.RangesResult, error) {
	result := status.Take(ctx, s.caller, s.regions()).Ranges()
	for i, info := range result.Ranges {
		result.Ranges[i].Row = forClient(info.Row) // a purge's keys may be in any table
	}
	return result, nil
}

func (s *Server) jobs(ctx context.Context, _ api.Header) (api.JobsResult, error) {
	return status.Take(ctx, s.caller, s.regions()).Jobs(), nil
}

// survey makes sure that a deposed leader does not pass its state off as current.
func (s *Server) survey(term *leader.Leader, ctx context.Context, _ api.Header) (api.Survey, error) { //nolint:revive // shaped like a method of Leader
	if err := s.group.Load().confirm(ctx); err != nil {
		return api.Survey{}, err
	}
	return term.Survey(s.examine(ctx, s.groupInfo())), nil
}

// examineTimeout keeps a follower that has just frozen from holding up a status.
const examineTimeout = 500 * time.Millisecond

// examine adds what only each server can say about itself.
func (s *Server) examine(ctx context.Context, servers []api.ServerInfo) []api.ServerInfo {
	ctx, cancel := context.WithTimeout(ctx, examineTimeout)
	defer cancel()
	last := s.group.Load().raft.LastIndex()
	var asking sync.WaitGroup
	for i := range servers {
		asking.Go(func() {
			if state, err := api.At(ctx, s.caller, s.addrOf(servers[i].Name), api.RaftState, api.Header{}); err == nil {
				servers[i].Behind, servers[i].Error = last-min(state.Index, last), state.Fault
			}
		})
	}
	asking.Wait()
	return servers
}

// probe gives the leader a second opinion on a drive.
func (s *Server) probe(ctx context.Context, args api.ProbeArgs) (api.ProbeResult, error) {
	d := s.machine.State().Drive(args.Drive)
	if d == nil {
		return api.ProbeResult{}, leader.ErrNotFound
	}
	_, err := leader.Answers(ctx, s.driveAccess(), d.Addr, d.WWN)
	return api.ProbeResult{Up: err == nil}, nil
}
