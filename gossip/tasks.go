package gossip

import (
	"context"
	"sync"
)

const (
	// maxTasks bounds the tasks waiting or running. Any that is dropped or fails
	// is prompted again by a later probe or round of rejoining.
	maxTasks = 4096
	// maxRunning bounds the running tasks of each kind, so that joins to dead
	// addresses cannot hold up claims.
	maxRunning = 32
)

type taskKind int

const (
	taskJoin taskKind = iota
	taskSendDigest
	taskSendClaim
	taskKinds
)

// task is one exchange with a peer. It reads what to send when it runs.
type task struct {
	kind   taskKind
	addr   string
	region string // for taskSendClaim
}

// tasks runs network exchanges in the background. Equal tasks never overlap:
// any number added while one runs make it run once more.
type tasks struct {
	ctx     context.Context
	perform func(task)
	opened  chan struct{}
	slots   [taskKinds]chan struct{}
	running sync.WaitGroup

	mu  sync.Mutex
	due map[task]bool // present while it has a goroutine; true if it must run again
}

func newTasks(ctx context.Context, perform func(task)) *tasks {
	q := &tasks{ctx: ctx, perform: perform, opened: make(chan struct{}), due: map[task]bool{}}
	for kind := range q.slots {
		q.slots[kind] = make(chan struct{}, maxRunning)
	}
	return q
}

// open lets tasks run. Until then they wait.
func (q *tasks) open() { close(q.opened) }

// add never blocks.
func (q *tasks) add(t task) {
	q.mu.Lock()
	defer q.mu.Unlock()
	_, started := q.due[t]
	if q.ctx.Err() != nil || !started && len(q.due) >= maxTasks {
		return
	}
	q.due[t] = true
	if !started {
		q.running.Go(func() { q.run(t) })
	}
}

func (q *tasks) run(t task) {
	select {
	case <-q.opened:
	case <-q.ctx.Done():
		return
	}
	for again := true; again; {
		select {
		case q.slots[t.kind] <- struct{}{}:
		case <-q.ctx.Done():
			return
		}
		if again = q.take(t); again {
			q.perform(t)
		}
		<-q.slots[t.kind]
	}
}

// take reports whether t is due, and forgets it if not.
func (q *tasks) take(t task) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.due[t] || q.ctx.Err() != nil {
		delete(q.due, t)
		return false
	}
	q.due[t] = false
	return true
}

// wait returns when all tasks have ended. The context must have ended first.
func (q *tasks) wait() {
	q.mu.Lock() // an add that saw a live context finishes before this
	clear(q.due)
	q.mu.Unlock()
	q.running.Wait()
}
