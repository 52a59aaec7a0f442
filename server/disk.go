package server

import (
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// diskRetry is the pause before another try at saving a term or a vote.
const diskRetry = 200 * time.Millisecond

type raftStore interface {
	raft.LogStore
	raft.StableStore
}

// disk is Raft's store, watched. Raft does not notice a disk that hangs, since
// heartbeats bypass it, and it panics at one that is full.
type disk struct {
	raftStore
	stopped <-chan struct{} // closed once the port is

	turn chan struct{} // a lock whose waiters are served in order

	mu      sync.Mutex
	writing map[*time.Time]bool // when each write in progress began
	failure error               // of the last write
	written chan struct{}       // wakes the watcher
}

func newDisk(store raftStore, stopped <-chan struct{}) *disk {
	return &disk{raftStore: store, stopped: stopped, turn: make(chan struct{}, 1), writing: map[*time.Time]bool{}, written: make(chan struct{}, 1)}
}

// begin notes a write in progress, until the function that it returns is called.
func (d *disk) begin() (end func()) {
	began := time.Now()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.writing[&began] = true
	select {
	case d.written <- struct{}{}:
	default:
	}
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.writing, &began)
	}
}

func (d *disk) write(do func() error) error {
	defer d.begin()()
	err := do()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
	return err
}

// insist repeats a write that Raft cannot go on without, until there is room for it.
// All that time counts as a hang, so that no more heartbeats pile up behind it, and
// writes keep their order, so that an older term does not land last.
func (d *disk) insist(do func() error) error {
	defer d.begin()()
	d.turn <- struct{}{}
	defer func() { <-d.turn }()
	for d.write(do) != nil {
		select {
		case <-time.After(diskRetry):
		case <-d.stopped:
			// The port is closed by now, so the vote that was not saved is never sent.
			return nil
		}
	}
	return nil
}

// stalled returns how long the oldest write in progress has taken, if there is one.
func (d *disk) stalled() (longest time.Duration, busy bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for began := range d.writing {
		longest = max(longest, time.Since(*began))
	}
	return longest, len(d.writing) > 0
}

// fault says what is wrong with the disk, if a write may take so long.
func (d *disk) fault(limit time.Duration) error {
	took, _ := d.stalled()
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.failure != nil:
		return fmt.Errorf("it cannot write its Raft log: %w", d.failure)
	case took > limit:
		return fmt.Errorf("a write to its Raft log has hung for %v", took.Round(time.Second))
	}
	return nil
}

func (d *disk) StoreLog(entry *raft.Log) error { return d.StoreLogs([]*raft.Log{entry}) }

func (d *disk) StoreLogs(entries []*raft.Log) error {
	return d.write(func() error { return d.raftStore.StoreLogs(entries) })
}

func (d *disk) DeleteRange(from, to uint64) error {
	return d.write(func() error { return d.raftStore.DeleteRange(from, to) })
}

func (d *disk) Set(key, value []byte) error {
	return d.insist(func() error { return d.raftStore.Set(key, value) })
}

func (d *disk) SetUint64(key []byte, value uint64) error {
	return d.insist(func() error { return d.raftStore.SetUint64(key, value) })
}

// stallLimit is how long a write may take before the node steps aside.
func (s *Server) stallLimit() time.Duration { return 3 * s.heartbeat() }

// watchDisk cuts the node off from Raft for as long as a write hangs, so that the
// others elect a leader that can commit.
func (s *Server) watchDisk() {
	for {
		took, busy := s.disk.stalled()
		if hung := took > s.stallLimit(); s.port.cutOff(hung) && hung {
			s.log.Error("leaving Raft until the disk answers", "hung", took)
		}
		var again <-chan time.Time
		if busy {
			again = time.After(diskRetry)
		}
		select {
		case <-s.ctx.Done():
			return
		case <-s.disk.written:
		case <-again:
		}
	}
}
