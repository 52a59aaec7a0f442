package object

import (
	"context"
	"sync"
)

// deleteWindow is how many deletes of one sweep or purge are under way.
const deleteWindow = 16

// crew runs a bounded number of tasks side by side, until one fails.
type crew struct {
	ctx     context.Context
	cancel  context.CancelFunc
	slots   chan struct{}
	running sync.WaitGroup

	mu  sync.Mutex
	err error
}

func newCrew(parent context.Context, size int) *crew {
	ctx, cancel := context.WithCancel(parent)
	return &crew{ctx: ctx, cancel: cancel, slots: make(chan struct{}, size)}
}

// start waits for a free slot. If it returns an error, the task does not run.
func (c *crew) start(task func(context.Context) error) error {
	if c.ctx.Err() != nil {
		return c.fail(interrupted(c.ctx))
	}
	c.slots <- struct{}{}
	c.running.Go(func() {
		defer func() { <-c.slots }()
		_ = c.fail(task(c.ctx)) // wait reports it
	})
	return nil
}

// fail notes err unless it is nil, and returns the first error of all.
func (c *crew) fail(err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && err != nil {
		c.err = err
		c.cancel()
	}
	return c.err
}

// wait ends the crew. It takes the error, if any, of whatever was starting the tasks.
func (c *crew) wait(err error) error {
	defer c.cancel()
	_ = c.fail(err) // returned below
	c.running.Wait()
	return c.fail(nil)
}
