package kinetic

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// lostReplyTimeouts is how many Timeouts a drive that answers other requests
	// may owe one reply. Then the connection ends, or its slots would leak.
	lostReplyTimeouts = 4
	// A sweep visits every call, so sweeps are spaced by this much of the
	// Timeout, up to maxSweepGap. A deadline may be noticed that much late.
	sweepsPerTimeout = 32
	maxSweepGap      = 100 * time.Millisecond
)

var (
	errTimeout = fmt.Errorf("request timed out: %w", context.DeadlineExceeded)
	errSilent  = fmt.Errorf("drive stopped answering: %w", context.DeadlineExceeded)
	errIdle    = errors.New("connection was idle")
)

// armTimer makes a sweep happen by the given time. It needs mu. Under steady
// load deadlines only grow, so the timer is touched about once per Timeout.
func (c *Conn) armTimer(at time.Time) {
	if !c.timerAt.IsZero() && !at.Before(c.timerAt) {
		return
	}
	c.timerAt = at
	if c.timer == nil {
		c.timer = time.AfterFunc(time.Until(at), c.onTimer)
	} else {
		c.timer.Reset(time.Until(at))
	}
}

func (c *Conn) onTimer() {
	c.mu.Lock()
	failures := c.sweep(time.Now())
	c.mu.Unlock()
	report(failures)
}

// sweep enforces every deadline that has passed, and arms the timer for the
// next. It needs mu.
func (c *Conn) sweep(now time.Time) (failures []failure) {
	if c.err != nil {
		return nil
	}
	c.timerAt = time.Time{}
	var next time.Time
	passed := func(deadline time.Time) bool {
		if deadline.After(now) && (next.IsZero() || deadline.Before(next)) {
			next = deadline
		}
		return !deadline.After(now)
	}
	if cause := c.overdue(now, passed); cause != nil {
		return c.shutDown(cause, nil)
	}
	for _, s := range c.pending {
		if s.call != nil && passed(s.call.Deadline) {
			failures = append(failures, c.giveUp(s.call, errTimeout))
		}
	}
	for i := range c.lanes {
		for call := c.lanes[i].head; call != nil; {
			following := call.next
			if passed(call.Deadline) {
				failures = append(failures, c.dequeue(call, errTimeout))
			}
			call = following
		}
	}
	if !next.IsZero() {
		gap := min(c.cfg.Timeout/sweepsPerTimeout, maxSweepGap)
		c.armTimer(now.Add(max(next.Sub(now), gap)))
	}
	return failures
}

// overdue returns the reason, if time has given one, to end the connection.
func (c *Conn) overdue(now time.Time, passed func(time.Time) bool) error {
	if len(c.pending) > 0 && passed(c.progress.Add(c.cfg.Timeout)) {
		return errSilent
	}
	for _, s := range c.pending {
		if passed(s.sentAt.Add(lostReplyTimeouts * c.cfg.Timeout)) {
			return errSilent
		}
	}
	if c.cfg.IdleTimeout <= 0 || c.sock == nil {
		return nil
	}
	idleSince := c.active
	if c.calls > 0 {
		idleSince = now
	}
	if passed(idleSince.Add(c.cfg.IdleTimeout)) {
		return errIdle
	}
	return nil
}
