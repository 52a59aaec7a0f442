package server

import (
	"context"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/status"
)

// This file answers questions about the cluster's health.

func (s *Server) status(ctx context.Context, _ api.Header) (api.StatusResult, error) {
	return status.Take(ctx, s.caller, s.regions()).Status(s.cfg.Cluster.ID, s.serverInfo), nil
}

func (s *Server) ranges(ctx context.Context, _ api.Header) (api.RangesResult, error) {
	return status.Take(ctx, s.caller, s.regions()).Ranges(), nil
}

func (s *Server) jobs(ctx context.Context, _ api.Header) (api.JobsResult, error) {
	return status.Take(ctx, s.caller, s.regions()).Jobs(), nil
}

// survey makes sure that a deposed leader does not pass its state off as current.
func (s *Server) survey(term *leader.Leader, ctx context.Context, args api.Header) (api.Survey, error) { //nolint:revive // shaped like a method of Leader
	if err := s.group.Load().confirm(ctx); err != nil {
		return api.Survey{}, err
	}
	return term.Survey(ctx, args)
}

// probe gives the leader a second opinion on a drive.
func (s *Server) probe(ctx context.Context, args api.ProbeArgs) (api.ProbeResult, error) {
	d := s.machine.State().Drive(args.Drive)
	if d == nil {
		return api.ProbeResult{}, leader.ErrNotFound
	}
	_, err := leader.Answers(ctx, s.secret(), d.Addr, d.WWN)
	return api.ProbeResult{Up: err == nil}, nil
}
