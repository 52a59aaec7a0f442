package server

import (
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// slowReplies can hold back the replies that a follower has sent.
type slowReplies struct {
	*raft.InmemTransport
	holding atomic.Bool
	release chan struct{}
}

func (s *slowReplies) AppendEntries(id raft.ServerID, addr raft.ServerAddress, args *raft.AppendEntriesRequest, reply *raft.AppendEntriesResponse) error {
	err := s.InmemTransport.AppendEntries(id, addr, args, reply)
	if s.holding.Load() {
		<-s.release
	}
	return err
}

// pair starts a leader and a follower on synctest's clock, and returns the former.
func pair(t *testing.T) (*group, *slowReplies) {
	both := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}, {ID: "b", Address: "b"}}}
	start := func(id raft.ServerID, patience time.Duration, transport raftTransport) *group {
		conf, store, saved := raft.DefaultConfig(), raft.NewInmemStore(), raft.NewInmemSnapshotStore()
		conf.LocalID, conf.Logger = id, raftLogger(slog.New(slog.DiscardHandler))
		conf.HeartbeatTimeout, conf.ElectionTimeout, conf.LeaderLeaseTimeout = patience, patience, patience
		g := &group{machine: newMachine(func(error) {}), self: id, witness: newWitness(transport), missed: map[raft.ServerID]uint64{}}
		err := raft.BootstrapCluster(conf, store, store, saved, g.witness, both)
		if err == nil {
			g.raft, err = raft.NewRaft(conf, g.machine, store, store, saved, g.witness)
		}
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = g.raft.Shutdown().Error() })
		return g
	}
	_, a := raft.NewInmemTransport("a")
	_, b := raft.NewInmemTransport("b")
	a.Connect("b", b)
	link := &slowReplies{InmemTransport: a, release: make(chan struct{})}
	start("b", time.Hour, b)
	leader := start("a", time.Second, link)
	<-leader.raft.LeaderCh()
	if err := leader.confirm(t.Context()); err != nil {
		t.Fatal(err)
	}
	synctest.Wait()
	return leader, link
}

func TestAnOldReplyConfirmsNoLeader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		leader, link := pair(t)
		link.holding.Store(true)
		time.Sleep(time.Second / 4) // over a heartbeat, and within the lease
		link.DisconnectAll()
		confirmed := make(chan error)
		go func() { confirmed <- leader.confirm(t.Context()) }()
		synctest.Wait()
		close(link.release)
		if err := <-confirmed; rpc.CodeOf(err) != rpc.CodeUnavailable {
			t.Errorf("a leader that was cut off before the call got %v", err)
		}
	})
}

func TestAFollowerIsHeardAgainThoughRaftNeverSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		leader, _ := pair(t)
		leader.observe(&raft.Observation{Data: raft.FailedHeartbeatObservation{PeerID: "b"}})
		if leader.hears("b") {
			t.Error("it is heard right after a failed heartbeat")
		}
		time.Sleep(time.Second / 4) // over a heartbeat
		if !leader.hears("b") {
			t.Error("it is not heard after a heartbeat that it answered")
		}
	})
}

func TestACommitDuringAHandOverIsNotInDoubt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		leader, _ := pair(t)
		transfer := leader.raft.LeadershipTransferToServer("b", "b") // b cannot call a, so this lasts
		synctest.Wait()
		if _, err := leader.Commit(t.Context(), fsm.Command{}); rpc.CodeOf(err) != rpc.CodeUnavailable {
			t.Errorf("got %v", err)
		}
		_ = transfer.Error()
	})
}
