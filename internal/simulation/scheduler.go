package simulation

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"runtime/debug"
	"time"
)

// action is something that happens at an instant.
type action interface{ happen() }

type actionFunc func()

func (f actionFunc) happen() { f() }

type event struct {
	at    time.Duration
	order uint64 // breaks ties, so that the heap's shape decides nothing
	what  action
}

func (e *event) before(o *event) bool { return e.at < o.at || (e.at == o.at && e.order < o.order) }

// scheduler is the virtual clock, and the coroutines that wait on it.
type scheduler struct {
	now     time.Duration
	events  []event // a binary heap
	issued  uint64
	ready   []*coroutine
	current *coroutine
	// Coroutines outlive a run, because growing their stacks costs more than most tasks.
	all, idle []*coroutine
}

func (s *scheduler) at(when time.Duration, what action) {
	s.issued++
	e, i := event{max(when, s.now), s.issued, what}, len(s.events)
	s.events = append(s.events, e)
	for ; i > 0 && e.before(&s.events[(i-1)/2]); i = (i - 1) / 2 {
		s.events[i] = s.events[(i-1)/2]
	}
	s.events[i] = e
}

func (s *scheduler) after(d time.Duration, f func()) { s.at(s.now+d, actionFunc(f)) }

func (s *scheduler) pop() event {
	first, n := s.events[0], len(s.events)-1
	last, i := s.events[n], 0
	for child := 1; child < n; child = 2*i + 1 {
		if child+1 < n && s.events[child+1].before(&s.events[child]) {
			child++
		}
		if !s.events[child].before(&last) {
			break
		}
		s.events[i], i = s.events[child], child
	}
	s.events[i], s.events[n] = last, event{}
	s.events = s.events[:n]
	return first
}

// step runs whatever is ready, and then the next event if there is one.
func (s *scheduler) step() bool {
	for i := 0; i < len(s.ready); i++ {
		c := s.ready[i]
		if c.queued = false; c.body != nil && !c.owner.dead {
			s.resume(c)
		}
	}
	if s.ready = s.ready[:0]; len(s.events) == 0 {
		return false
	}
	e := s.pop()
	s.now = e.at
	e.what.happen()
	return true
}

func (s *scheduler) resume(c *coroutine) {
	s.current = c
	c.next()
	s.current = nil
	if crash := c.crash; crash != nil {
		c.crash = nil
		panic(crash)
	}
}

// reset unwinds every task, and turns the clock back.
func (s *scheduler) reset() {
	for _, c := range s.all {
		if c.halting = true; c.body != nil {
			s.resume(c)
		}
		c.halting, c.queued = false, false
	}
	clear(s.events)
	s.now, s.issued, s.events, s.ready = 0, 0, s.events[:0], s.ready[:0]
}

// coroutine runs one task after another.
type coroutine struct {
	s     *scheduler
	next  func() (struct{}, bool)
	stop  func()
	yield func(struct{}) bool

	owner           *process
	body            func()
	queued, halting bool
	crash           error
}

var errHalted = errors.New("the run is over")

// spawn starts a task. It stops wherever it is when its process dies.
func (s *scheduler) spawn(owner *process, body func()) {
	if len(s.idle) == 0 {
		c := &coroutine{s: s}
		c.next, c.stop = iter.Pull(c.serve)
		s.all, s.idle = append(s.all, c), append(s.idle, c)
	}
	c := s.idle[len(s.idle)-1]
	s.idle, c.owner, c.body = s.idle[:len(s.idle)-1], owner, body
	c.wake()
}

func (c *coroutine) serve(yield func(struct{}) bool) {
	c.yield = yield
	for more := true; more; more = yield(struct{}{}) {
		c.runTask()
		c.owner, c.body, c.s.idle = nil, nil, append(c.s.idle, c)
	}
}

func (c *coroutine) runTask() {
	defer func() {
		if cause := recover(); cause != nil && !c.halting {
			c.crash = fmt.Errorf("%v\n%s", cause, debug.Stack())
		}
	}()
	if !c.halting {
		c.body()
	}
}

func (c *coroutine) park() {
	if c.yield(struct{}{}); c.halting {
		panic(errHalted)
	}
}

func (c *coroutine) wake() {
	if !c.queued {
		c.queued, c.s.ready = true, append(c.s.ready, c)
	}
}

// signal is a replica.Signal.
type signal struct {
	s        *scheduler
	waiter   *coroutine
	notified bool
	alarm    time.Duration // when the wait in progress times out, or 0
}

func (g *signal) Notify() {
	if g.notified = true; g.waiter != nil {
		g.waiter.wake()
	}
}

// happen is a timeout, perhaps of a wait that is over.
func (g *signal) happen() {
	if g.waiter != nil && g.alarm == g.s.now {
		g.waiter.wake()
	}
}

func (g *signal) Wait(ctx context.Context, timeout time.Duration) (bool, error) {
	if g.alarm = 0; timeout > 0 && !g.notified {
		g.alarm = g.s.now + timeout
		g.s.at(g.alarm, g)
	}
	within, _ := ctx.(*scope)
	for !g.notified {
		if err := ctx.Err(); err != nil || (g.alarm != 0 && g.s.now >= g.alarm) {
			return false, err
		}
		if g.waiter = g.s.current; within != nil {
			within.waits = append(within.waits, g)
		}
		g.waiter.park()
		g.waiter = nil
	}
	g.notified = false
	return true, nil
}

// sleep pauses the running task.
func (s *scheduler) sleep(ctx context.Context, d time.Duration) {
	_, _ = (&signal{s: s}).Wait(ctx, max(d, 1)) // callers look at ctx themselves
}

// forever is the context of work that ends only with its process.
var forever = context.Background()

// scope is a context on the virtual clock. It has no Done channel: the code under
// test waits only through signals.
type scope struct {
	context.Context
	err   error
	waits []*signal
}

func newScope() *scope { return &scope{Context: forever} }

func (c *scope) Err() error { return c.err }

func (c *scope) end(why error) {
	c.err = why
	for _, g := range c.waits {
		if g.waiter != nil {
			g.waiter.wake()
		}
	}
	c.waits = nil
}
