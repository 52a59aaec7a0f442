package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	// A region's servers are close together, so Raft's timeouts are a LAN's.
	heartbeatTimeout     = time.Second
	fastHeartbeatTimeout = 800 * time.Millisecond
	// idleAppend is how long a follower may go without hearing what is committed.
	// Shorter would only burn CPU: whoever needs a fresh row asks the leader.
	idleAppend = 500 * time.Millisecond

	transportTimeout = 10 * time.Second
	transportConns   = 3
	commitTimeout    = 5 * time.Second

	// The state is small, so snapshots are cheap, and keep restarts short.
	snapshotEntries = 2048
	trailingEntries = 4096
)

// group is this node's seat in its region's Raft group.
type group struct {
	*machine
	raft    *raft.Raft
	self    raft.ServerID
	witness *witness
	lineage uint64

	// seating orders changes to the roster and to Raft's list of servers.
	seating sync.Mutex
	// stopping means that the server is closing, and leaving that it is having itself removed.
	stopping, leaving atomic.Bool
	downloads         downloads

	mu sync.Mutex
	// missed has, for each follower that missed a heartbeat in this term, how many
	// requests the witness had sent by the latest.
	missed map[raft.ServerID]uint64
}

// observe follows Raft's heartbeats. Raft calls it inline, and it passes nothing on.
func (g *group) observe(o *raft.Observation) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch event := o.Data.(type) {
	case raft.FailedHeartbeatObservation:
		g.missed[event.PeerID] = g.witness.sent.Load()
	case raft.LeaderObservation:
		clear(g.missed)
	case raft.PeerObservation:
		delete(g.missed, event.Peer.ID)
	}
	return false
}

// hears does not wait for Raft to say that heartbeats have resumed. After a server has been
// removed and added again, a failure may come from its old loop, which never will.
func (g *group) hears(id raft.ServerID) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	mark, missed := g.missed[id]
	return !missed || g.witness.acceptedSince(mark, id)
}

func (s *Server) heartbeat() time.Duration {
	if s.cfg.Fast {
		return fastHeartbeatTimeout
	}
	return heartbeatTimeout
}

// election is the longest that replacing a dead leader should take: up to three
// timeouts to notice, and two more for a vote that splits.
func (s *Server) election() time.Duration { return 5 * s.heartbeat() }

// startGroup starts Raft. With found, it first makes a group of this node alone.
func (s *Server) startGroup(found bool) (*group, error) {
	lineage, err := s.storage.readLineage()
	if err != nil {
		return nil, err
	}
	conf := raft.DefaultConfig()
	conf.LocalID, conf.Logger = raft.ServerID(s.cfg.Name), raftLogger(s.log)
	conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = s.heartbeat(), s.heartbeat(), s.heartbeat()
	conf.CommitTimeout, conf.BatchApplyCh = idleAppend, true
	conf.SnapshotThreshold, conf.TrailingLogs, conf.ShutdownOnRemove = snapshotEntries, trailingEntries, false
	transport := raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: lineageStream{s.port, s, lineage}, MaxPool: transportConns, Timeout: transportTimeout,
		Logger: conf.Logger, ServerAddressProvider: addresses{s},
	})
	if found {
		// Shortening the timeout later makes Raft look for a leader at once, and a
		// founder has nobody to wait for.
		conf.HeartbeatTimeout, conf.ElectionTimeout = s.heartbeat()+1, s.heartbeat()+1
		alone := raft.Configuration{Servers: []raft.Server{{ID: conf.LocalID, Address: transport.LocalAddr()}}}
		err = raft.BootstrapCluster(conf, s.disk, s.disk, s.storage.snapshots, transport, alone)
	}
	g := &group{machine: s.machine, self: conf.LocalID, witness: newWitness(transport), lineage: lineage, missed: map[raft.ServerID]uint64{}}
	if err == nil {
		g.raft, err = raft.NewRaft(conf, s.machine, s.disk, s.disk, s.storage.snapshots, g.witness)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting Raft: %w", err), transport.Close())
	}
	g.raft.RegisterObserver(raft.NewObserver(nil, false, g.observe))
	s.port.raftOpen.Store(true)
	timing := g.raft.ReloadableConfig()
	timing.HeartbeatTimeout, timing.ElectionTimeout = s.heartbeat(), s.heartbeat()
	if err := g.raft.ReloadConfig(timing); err != nil {
		s.log.Warn("cannot set Raft's timeouts", "error", err)
	}
	return g, nil
}

// addresses finds servers by name, so that they can all move without a quorum.
type addresses struct{ s *Server }

func (a addresses) ServerAddr(id raft.ServerID) (raft.ServerAddress, error) {
	if addr := a.s.addrOf(string(id)); addr != "" {
		return raft.ServerAddress(addr), nil
	}
	return "", fmt.Errorf("server %s is not in gossip, the cluster file or the roster", id)
}

// await gives a future a deadline, since some never end if Raft shuts down.
func await(ctx context.Context, future raft.Future) error {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Commit returns the state after the command, or the state machine's refusal.
func (g *group) Commit(ctx context.Context, cmd fsm.Command) (*fsm.State, error) {
	data, err := seal(cmd)
	if err == nil {
		err = ctx.Err() // a term that has ended proposes nothing in a later one
	}
	if err != nil {
		return nil, err
	}
	future := g.raft.Apply(data, commitTimeout)
	switch err := await(ctx, future); {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrEnqueueTimeout), errors.Is(err, raft.ErrLeadershipTransferInProgress):
		return nil, rpc.Errorf(rpc.CodeUnavailable, "committing: %v", err)
	case err != nil:
		return nil, rpc.Errorf(rpc.CodeOutcomeUnknown, "committing: %v", err)
	}
	result := future.Response().(applied)
	return result.state, result.err
}

func (g *group) members() []raft.Server {
	// This future is complete when it is returned.
	return g.raft.GetConfiguration().Configuration().Servers
}

func (g *group) member(name string) (raft.Server, bool) {
	for _, member := range g.members() {
		if member.ID == raft.ServerID(name) {
			return member, true
		}
	}
	return raft.Server{}, false
}
