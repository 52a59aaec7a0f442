package server

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/internal/rpc"
)

// raftTransport has the methods that Raft looks for in a transport, which a wrapper must keep.
type raftTransport interface {
	raft.Transport
	raft.WithPreVote
	raft.WithClose
}

// witness is Raft's transport, and notes the latest request that each follower accepted.
// VerifyLeader counts replies to requests from before it was called, so a leader that
// wakes from a pause can be confirmed by those that it finds in its sockets.
type witness struct {
	raftTransport
	sent atomic.Uint64 // numbers the requests

	mu       sync.Mutex
	accepted map[raft.ServerID]uint64
}

func newWitness(transport raftTransport) *witness {
	return &witness{raftTransport: transport, accepted: map[raft.ServerID]uint64{}}
}

// AppendEntries carries every heartbeat.
func (w *witness) AppendEntries(id raft.ServerID, addr raft.ServerAddress, args *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	number := w.sent.Add(1)
	err := w.raftTransport.AppendEntries(id, addr, args, reply)
	if err == nil && reply.Success {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.accepted[id] = max(w.accepted[id], number)
	}
	return err
}

// acceptedSince reports whether a follower accepted a request numbered above mark.
func (w *witness) acceptedSince(mark uint64, id raft.ServerID) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.accepted[id] > mark
}

// quorumSince reports whether most voters are self, or accepted a request numbered above mark.
func (w *witness) quorumSince(mark uint64, self raft.ServerID, voters []raft.Server) bool {
	votes := 0
	for _, voter := range voters {
		if voter.ID == self || w.acceptedSince(mark, voter.ID) {
			votes++
		}
	}
	return 2*votes > len(voters)
}

// futureFunc lets await bound a call that can block before it returns its future.
type futureFunc func() error

func (f futureFunc) Error() error { return f() }

// confirm returns once it is certain that this node led when it was called.
func (g *group) confirm(ctx context.Context) error {
	if err := g.verify(ctx); err != nil {
		return rpc.Errorf(rpc.CodeUnavailable, "this server may no longer lead: %v", err)
	}
	return nil
}

func (g *group) verify(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, commitTimeout)
	defer cancel()
	for mark := g.witness.sent.Load(); ; {
		members := g.members()
		if slices.ContainsFunc(members, func(m raft.Server) bool { return m.Suffrage != raft.Voter }) {
			return await(ctx, g.raft.Barrier(commitTimeout)) // VerifyLeader would count the non-voters' replies
		}
		// Each round sends heartbeats, and waits for a reply.
		err := await(ctx, futureFunc(func() error { return g.raft.VerifyLeader().Error() }))
		if err != nil || g.witness.quorumSince(mark, g.self, members) {
			return err
		}
	}
}
