package kinetic

import (
	"runtime"
	"time"
)

// A system call and a wake-up at each end cost more than a small request. So while the
// drive is busy with many calls, newer ones gather until they are as many, or its
// replies have made them so. A connection with few in flight never waits.
const (
	// busyLane is how many calls of a class must be in flight before others wait.
	busyLane = 4
	// Nothing waits once maxHeldBytes have gathered, nor for longer than maxHold.
	maxHeldBytes = 64 << 10
	maxHold      = 2 * time.Millisecond
	// maxLazyHold applies instead while only Lazy calls wait. It spans several syncs of a
	// fast disk, and so saves their drive most of its own.
	maxLazyHold = 8 * time.Millisecond
	// An idle drive gets its reads once headStart have gathered, and so works on
	// them while the client prepares the rest.
	headStart = 24
	// A drive's sync costs as much as dozens of reads. So on a connection with crowdedConn
	// calls in flight, writes wait until syncShare of them can have one together.
	crowdedConn, syncShare = 16, 8
)

// letGather has the other senders go first, which makes one write of many. The
// scheduler would run the writer right after the first of them.
func (c *Conn) letGather() {
	select {
	case <-c.gathered: // from the round before
	default:
	}
	go func() {
		runtime.Gosched()
		signal(c.gathered)
	}()
	<-c.gathered
}

func signal(to chan<- struct{}) {
	select {
	case to <- struct{}{}:
	default:
	}
}

// The methods below need mu.

// due reports whether the writer should send now. If not, the hold timer is running.
func (c *Conn) due() bool {
	var wait time.Duration
	for i := range c.lanes {
		l := &c.lanes[i]
		if l.ready() == nil {
			continue
		}
		enough := l.eager > 0 && (l.eager >= l.outstanding || l.outstanding < busyLane)
		if c.heldOut || l.bytes >= maxHeldBytes || (enough && (class(i) == classRead || !c.writesWait())) {
			return true
		}
		if l.eager > 0 {
			wait = maxHold
		} else if wait == 0 {
			wait = maxLazyHold
		}
	}
	if c.heldOut = false; wait > 0 && (c.holding == 0 || wait < c.holding) {
		c.hold(wait)
	}
	return false
}

// writesWait reports whether writes should stay behind, even if reads are being sent.
func (c *Conn) writesWait() bool {
	l := &c.lanes[classWrite]
	return c.crowded && !c.heldOut && l.eager < syncShare && l.bytes < maxHeldBytes
}

func (c *Conn) hold(wait time.Duration) {
	if c.holding = wait; c.holdTimer != nil {
		c.holdTimer.Reset(wait)
		return
	}
	c.holdTimer = time.AfterFunc(wait, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.holding, c.heldOut = 0, true
		c.wakeWriter()
	})
}

// wakeWriter signals the writer if calls are due.
func (c *Conn) wakeWriter() {
	if c.err != nil || !c.due() {
		return
	}
	signal(c.wake)
	if reads := &c.lanes[classRead]; reads.outstanding == 0 && reads.eager >= headStart {
		signal(c.gathered)
	}
}
