package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/status"
)

// This file answers the health checks that gate a rolling restart.

const (
	// readyTimeout is well over the two idleAppends that a follower may take to hear
	// of a commit.
	readyTimeout = 2 * time.Second
	// peerReadyTimeout leaves a server the time to say why it is not ready.
	peerReadyTimeout = readyTimeout + 500*time.Millisecond
	applyPoll        = 20 * time.Millisecond
)

func (s *Server) registerHealth() {
	anyNode(s, api.SafeToStop, s.safeToStop)
	anyNode(s, api.Ready, s.allReady)
	anyNode(s, api.PeerReady, s.peerReady)
	onLeader(s, api.PeerInspect, s.inspect)
	onLeader(s, api.PeerCommit, s.commitIndex)
}

func (s *Server) safeToStop(ctx context.Context, args api.CheckArgs) (api.Verdict, error) {
	inspection, err := status.Inspect(ctx, s.caller, s.regions(), args.Names)
	if err != nil {
		return api.Verdict{}, err
	}
	return inspection.SafeToStop(), nil
}

func (s *Server) allReady(ctx context.Context, args api.CheckArgs) (api.Verdict, error) {
	inspection, err := status.Inspect(ctx, s.caller, s.regions(), args.Names)
	if err != nil {
		return api.Verdict{}, err
	}
	return inspection.Ready(), nil
}

// inspect is the leader's part of a health check. It confirms its term last, so
// that no other leader has changed what it reports.
func (s *Server) inspect(term *leader.Leader, ctx context.Context, args api.CheckArgs) (api.Inspection, error) { //nolint:revive // shaped like a method of Leader
	var peers []api.ReadyResult
	var asking sync.WaitGroup
	servers := s.groupInfo()
	if slices.ContainsFunc(servers, func(server api.ServerInfo) bool { return slices.Contains(args.Names, server.Name) }) {
		peers = make([]api.ReadyResult, len(servers))
		for i, server := range servers {
			asking.Go(func() { peers[i] = s.askReady(ctx, server.Name) })
		}
	}
	inspection := term.Inspect(ctx, args.Names)
	asking.Wait()
	inspection.Peers = peers
	return inspection, s.group.Load().confirm(ctx)
}

func (s *Server) askReady(ctx context.Context, name string) api.ReadyResult {
	ctx, cancel := context.WithTimeout(ctx, peerReadyTimeout)
	defer cancel()
	result, err := api.At(ctx, s.caller, s.addrOf(name), api.PeerReady, api.Header{})
	switch {
	case err != nil:
		result.Fault = fmt.Sprintf("it does not answer: %v", err)
	case result.Server != name:
		result.Fault = fmt.Sprintf("server %s answers at its address", result.Server)
	}
	result.Server = name
	return result
}

func (s *Server) peerReady(ctx context.Context, _ api.Header) (api.ReadyResult, error) {
	result := api.ReadyResult{Server: s.cfg.Name}
	if err := s.ready(ctx); err != nil {
		result.Fault = err.Error()
	}
	return result, nil
}

func (s *Server) commitIndex(_ *leader.Leader, ctx context.Context, _ api.Header) (api.CommitIndexReply, error) { //nolint:revive // shaped like a method of Leader
	g := s.group.Load()
	index := g.raft.CommitIndex()
	return api.CommitIndexReply{Index: index}, g.confirm(ctx)
}

// ready says why this server should not be counted on, if it should not. Callers
// share a check, so none of their contexts ends it; it has its own deadline.
func (s *Server) ready(context.Context) error {
	_, err, _ := s.http.readiness.Do("", func() (any, error) {
		ctx, cancel := context.WithTimeout(s.ctx, readyTimeout)
		defer cancel()
		return nil, s.checkReady(ctx)
	})
	return err
}

// checkReady takes the leader's word for what is committed. Raft's own commit index
// stops at the end of the local log, so a follower far behind looks current by it.
func (s *Server) checkReady(ctx context.Context) error {
	g := s.group.Load()
	if g == nil {
		return errors.New("it has not joined its region's Raft group")
	}
	if err := s.disk.fault(s.stallLimit()); err != nil {
		return err
	}
	committed, err := s.leaderCommit(ctx)
	if err != nil {
		return fmt.Errorf("it has no leader: %w", err)
	}
	for !s.hasApplied(g, committed.Index) {
		select {
		case <-ctx.Done():
			return fmt.Errorf("it is catching up, at entry %d of %d", g.raft.AppliedIndex(), committed.Index)
		case <-time.After(applyPoll):
		}
	}
	if !g.votes(s.cfg.Name) {
		return errors.New("it has no vote")
	}
	return nil
}

func (s *Server) leaderCommit(ctx context.Context) (api.CommitIndexReply, error) {
	if term := s.term(); term != nil {
		return s.commitIndex(term, ctx, api.Header{})
	}
	return toLeader(ctx, s, api.PeerCommit, api.Header{})
}

// hasApplied reports whether the state holds every command up to index. Raft calls
// an entry applied once it is queued, and the state machine never sees those that are
// not commands, so the ones between the two are looked up.
func (s *Server) hasApplied(g *group, index uint64) bool {
	if g.raft.AppliedIndex() < index {
		return false
	}
	for done := max(s.machine.index.Load(), g.snapshotIndex()); index > done; index-- {
		var entry raft.Log
		if err := s.disk.GetLog(index, &entry); err != nil || entry.Type == raft.LogCommand {
			return false
		}
	}
	return true
}

func (g *group) snapshotIndex() uint64 {
	index, _ := strconv.ParseUint(g.raft.Stats()["last_snapshot_index"], 10, 64) // Raft has no other way to ask
	return index
}

func (g *group) votes(name string) bool {
	member, ok := g.member(name)
	return ok && member.Suffrage == raft.Voter
}
