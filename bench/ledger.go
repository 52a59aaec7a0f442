package main

import (
	"context"
	"errors"
	"sync"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// ledger is a leader.Ledger without Raft.
type ledger struct {
	// fail ends the measurement.
	fail func(error)

	mu             sync.Mutex
	state          *fsm.State
	changed        chan struct{}
	commits, bytes int
}

func (l *ledger) State() *fsm.State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

func (l *ledger) Changed() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.changed
}

func (l *ledger) Commit(_ context.Context, cmd fsm.Command) (*fsm.State, error) {
	if cmd.SetHealth != nil {
		l.fail(errors.New("a health check timed out, so the leader lacks the CPU for this many drives"))
	}
	entry, err := rpc.Marshal(&cmd)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commits, l.bytes = l.commits+1, l.bytes+len(entry)
	l.state, err = l.state.Apply(cmd)
	close(l.changed)
	l.changed = make(chan struct{})
	return l.state, err
}

func (l *ledger) written() (commits, bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.commits, l.bytes
}
