package server

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/kineticctl"
)

// term returns this node's leadership, or nil. While its disk hangs, Raft cannot
// even tell it that it was deposed.
func (s *Server) term() *leader.Leader {
	if s.port.raftCut.Load() {
		return nil
	}
	return s.leader.Load()
}

// lead runs a term for each time that this node is elected, until the server stops.
func (s *Server) lead(g *group) {
	endTerm := func() {}
	defer func() { endTerm() }()
	var led time.Time // when this node's last term ended
	for {
		select {
		case <-s.ctx.Done():
			return
		case elected := <-g.raft.LeaderCh():
			// Two elections in a row mean that a term ended in between.
			if s.leader.Load() != nil {
				led = time.Now()
			}
			if endTerm(); !elected {
				continue
			}
			unwatched := time.Since(led) > s.election() && time.Since(g.raft.LastContact()) > s.election()
			ctx, cancel := context.WithCancel(s.ctx)
			done := make(chan struct{})
			go func() {
				defer close(done)
				s.runTerm(ctx, g, unwatched)
			}()
			endTerm = func() {
				cancel()
				<-done
			}
		}
	}
}

func (s *Server) runTerm(ctx context.Context, g *group, unwatched bool) {
	// Being elected does not make the state current; a barrier does.
	if !s.retry(ctx, "apply the log", func(ctx context.Context) error { return await(ctx, g.raft.Barrier(commitTimeout)) }) {
		return
	}
	s.seated.Store(true)
	defer s.seated.Store(false)
	if !s.retry(ctx, "initialise the region", func(ctx context.Context) error { return s.initialise(ctx, g) }) {
		return
	}
	s.log.Info("leading", "region", s.region.Name)
	term := leader.Start(ctx, leader.Config{
		Name: s.cfg.Name, Ledger: g, Caller: s.caller, Access: s.driveAccess(), KeyLimit: s.cfg.Cluster.KeyLimit, Settings: s.settings,
		Election: s.election(), Unwatched: unwatched, Servers: s.groupInfo, Owner: s.gossip.Owner, Tables: s.tableIDs, Log: s.log,
	})
	s.leader.Store(term)
	var listed []string
	for _, slot := range s.region.Drives {
		listed = append(listed, slot.Addr)
	}
	term.Recover(ctx, listed)
	<-ctx.Done()
	s.leader.Store(nil)
	term.Stop()
}

// initialise commits the region's first state, unless it has one. It waits for
// every server's vote, so that nothing is decided by the founder's disk alone.
func (s *Server) initialise(ctx context.Context, g *group) error {
	if g.State().Cluster != "" {
		return nil
	}
	for _, server := range s.groupInfo() {
		if server.Role != roleLeader && server.Role != roleVoter {
			return fmt.Errorf("server %s has not joined", server.Name)
		}
	}
	if err := s.drivesUnused(ctx); err != nil {
		return err
	}
	first := fsm.Init{Cluster: s.cfg.Cluster.ID, Region: s.region.Name, Regions: s.cfg.Cluster.regions(), Spans: s.region.Spans}
	self := slices.IndexFunc(first.Regions, func(r fsm.Region) bool { return r.Name == s.region.Name })
	first.Regions[self].Group = rand.Uint64() | 1
	for _, slot := range s.region.Drives {
		if slot.Host == "" {
			slot.Host, _, _ = net.SplitHostPort(slot.Addr) // a bad address shows at enrolment
		}
		first.Slots = append(first.Slots, slot)
	}
	_, err := g.Commit(ctx, fsm.Command{Init: &first})
	return err
}

// drivesUnused keeps servers that have all lost their data from starting the
// region over, and serving empty ranges in place of those on its drives.
func (s *Server) drivesUnused(ctx context.Context) error {
	const sample = 32
	slots := s.region.Drives[:min(len(s.region.Drives), sample)]
	var asking errgroup.Group
	var answered atomic.Int64
	for _, slot := range slots {
		asking.Go(func() error {
			epoch, err := leader.Answers(ctx, s.driveAccess(), slot.Addr, "")
			if err == nil && epoch != 0 {
				return fmt.Errorf("drive %s is already in use by this cluster, so the region's servers have lost their data; see `kkv snapshot restore`, or stop them and evict the region", slot.Name)
			}
			if err == nil || errors.Is(err, kineticctl.ErrDenied) { // as a new drive is
				answered.Add(1)
			}
			return nil
		})
	}
	if err := asking.Wait(); err != nil || len(slots) == 0 || 2*int(answered.Load()) > len(slots) {
		return err
	}
	return fmt.Errorf("only %d of its first %d drives answer", answered.Load(), len(slots))
}
