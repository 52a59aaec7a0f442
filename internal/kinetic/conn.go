package kinetic

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"time"
)

const (
	// DefaultTimeout is a connection's Timeout unless it is given one.
	DefaultTimeout = 10 * time.Second
	// MaxCalls bounds a connection's unfinished calls, queued or sent. Beyond
	// it, Send returns ErrQueueFull.
	MaxCalls = 16 << 10
	// MaxCallBytes likewise bounds their keys and values.
	MaxCallBytes = 128 << 20

	// maxOutstanding applies to reads, and to writes, where a drive announces
	// no lower limit.
	maxOutstanding = 4096
)

// ConnConfig says how to reach a drive.
type ConnConfig struct {
	Addr     string
	TLS      *tls.Config // nil for plain TCP
	WWN      string      // if set, another drive is refused with ErrWrongDrive
	Identity int64
	Key      []byte
	// Dial, unless nil, makes the TCP connection.
	Dial func(ctx context.Context, addr string) (net.Conn, error)

	// Timeout bounds each call, from Send. A drive that owes replies and is
	// silent for that long loses the connection.
	Timeout time.Duration
	// DialTimeout bounds the dial and the handshake. It defaults to Timeout.
	DialTimeout time.Duration
	// IdleTimeout, unless zero, closes a connection that has no calls.
	IdleTimeout time.Duration

	// Prepare, unless nil, may fit each call to the drive just before it is
	// encoded, or refuse it with an error.
	Prepare func(*Call, *Handshake) error
}

// Conn is one pipelined connection to a drive, safe for concurrent use. Once
// down it stays down.
//
// Send only queues. A writer goroutine takes as many calls as the drive's
// limits allow, numbers and encodes them, and writes them with one system
// call. A reader goroutine matches replies by sequence number. One timer
// enforces all deadlines, and closes the socket under a stuck reader or
// writer. Whoever moves a call to callIdle, under mu, runs its Done.
//
// Calls are sent in order of arrival, except that reads may pass writes that
// wait for the drive's limit, and the reverse, or that wait to share a sync.
type Conn struct {
	cfg       ConnConfig
	stopDial  context.CancelFunc
	wake      chan struct{} // tells the writer to look again
	gathered  chan struct{} // tells it to wait for no more senders
	settled   chan struct{} // closed once the handshake is in or the Conn is down
	handshake *Handshake    // constant once settled; nil if there was none

	mu        sync.Mutex
	sock      net.Conn
	err       error // why the connection is down
	downAt    time.Time
	lanes     [2]lane        // by class
	pending   map[int64]slot // by sequence number
	calls     int            // unfinished
	bytes     int            // their weight
	arrivals  uint64
	progress  time.Time     // the last reply, or when the drive began to owe one
	active    time.Time     // the last Send or reply
	holding   time.Duration // what holdTimer was set to, while it runs
	heldOut   bool          // it has ended
	crowded   bool          // the last write left crowdedConn calls in flight
	holdTimer *time.Timer
	timer     *time.Timer
	timerAt   time.Time // zero if the timer is not running
}

// slot is a request that the drive owes a reply. It outlives a call that was
// cancelled or timed out, since the drive still counts it as outstanding.
type slot struct {
	call   *Call // nil once given up
	class  class
	sentAt time.Time
}

// Connect returns a connection at once, and dials in the background. Calls
// may be sent meanwhile.
func Connect(cfg ConnConfig) *Conn {
	if cfg.Timeout <= 0 {
		cfg.Timeout = DefaultTimeout
	}
	if cfg.DialTimeout <= 0 {
		cfg.DialTimeout = cfg.Timeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), cfg.DialTimeout)
	c := &Conn{
		cfg:      cfg,
		stopDial: cancel,
		wake:     make(chan struct{}, 1),
		gathered: make(chan struct{}, 1),
		settled:  make(chan struct{}),
		pending:  make(map[int64]slot),
	}
	go c.run(ctx)
	return c
}

// Dial is Connect that waits for the handshake.
func Dial(ctx context.Context, cfg ConnConfig) (*Conn, error) {
	c := Connect(cfg)
	if _, err := c.Handshake(ctx); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Handshake waits for what the drive said on accepting the connection.
func (c *Conn) Handshake(ctx context.Context) (*Handshake, error) {
	select {
	case <-c.settled:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if c.handshake == nil {
		return nil, c.State().Err
	}
	return c.handshake, nil
}

// ConnState says whether a connection is down, and how it came to be.
type ConnState struct {
	Err       error // nil while dialling or up
	DownAt    time.Time
	Connected bool // the handshake succeeded
}

// State returns the connection's present state.
func (c *Conn) State() ConnState {
	c.mu.Lock()
	defer c.mu.Unlock()
	return ConnState{Err: c.err, DownAt: c.downAt, Connected: c.handshake != nil}
}

// Send queues a call and never blocks. If it returns an error, which wraps
// ErrDown or ErrQueueFull, Done will not run and the call may be sent again.
func (c *Conn) Send(call *Call) error {
	now, size := time.Now(), call.weigh()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return fmt.Errorf("%w: %w", ErrDown, c.err)
	}
	if c.calls >= MaxCalls || c.bytes+size > MaxCallBytes {
		return ErrQueueFull
	}
	if latest := now.Add(c.cfg.Timeout); call.Deadline.IsZero() || call.Deadline.After(latest) {
		call.Deadline = latest
	}
	call.state, call.size, call.order, call.class = callQueued, size, c.arrivals, classRead
	if call.Command.Header.Type.Mutates() {
		call.class = classWrite
	}
	c.arrivals++
	c.calls++
	c.bytes += size
	c.active = now
	c.lanes[call.class].push(call)
	c.armTimer(call.Deadline)
	c.wakeWriter()
	return nil
}

// Do sends a call, whose Done it sets, and waits for the reply. When it
// returns, even for ctx, the call's bytes are the caller's again.
func (c *Conn) Do(ctx context.Context, call *Call) (Reply, error) {
	if err := ctx.Err(); err != nil {
		return Reply{}, err
	}
	var out struct {
		reply Reply
		err   error
	}
	done := make(chan struct{})
	call.Done = func(reply Reply, err error) {
		out.reply, out.err = reply, err
		close(done)
	}
	if err := c.Send(call); err != nil {
		return Reply{}, err
	}
	select {
	case <-done:
	case <-ctx.Done():
		c.cancel(call, ctx.Err())
		<-done
	}
	return out.reply, out.err
}

// cancel makes an unfinished call fail without waiting for the network.
func (c *Conn) cancel(call *Call, cause error) {
	var failures []failure
	c.mu.Lock()
	switch call.state {
	case callQueued:
		failures = append(failures, c.dequeue(call, cause))
	case callEncoding:
		call.cancelled = cause
	case callSent:
		failures = append(failures, c.giveUp(call, cause))
	}
	c.mu.Unlock()
	report(failures)
}

// Close ends the connection. Unfinished calls fail with ErrClosed.
func (c *Conn) Close() { c.fail(ErrClosed, nil) }

// fail takes the connection down for the first cause given. If refused is not
// nil it picks, under mu, a pending request that is known not to be applied.
func (c *Conn) fail(cause error, refused func() *Call) {
	c.mu.Lock()
	failures := c.shutDown(cause, refused)
	c.mu.Unlock()
	report(failures)
}

// The methods below need mu.

func (c *Conn) shutDown(cause error, refused func() *Call) (failures []failure) {
	if c.err != nil {
		return nil
	}
	c.err, c.downAt = cause, time.Now()
	c.stopDial()
	if c.sock != nil {
		c.sock.Close()
	} else {
		close(c.settled)
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	close(c.wake)
	if refused != nil {
		if call := refused(); call != nil {
			failures = append(failures, failure{c.giveUp(call, cause).call, cause})
		}
	}
	for _, s := range c.pending {
		if s.call != nil {
			failures = append(failures, c.giveUp(s.call, cause))
		}
	}
	clear(c.pending)
	for i := range c.lanes {
		for c.lanes[i].head != nil {
			failures = append(failures, c.dequeue(c.lanes[i].head, cause))
		}
	}
	return failures
}

func (c *Conn) finish(call *Call) {
	call.state = callIdle
	c.calls--
	c.bytes -= call.size
}

// dequeue finishes a queued call.
func (c *Conn) dequeue(call *Call, cause error) failure {
	c.lanes[call.class].remove(call)
	c.finish(call)
	return failure{call, cause}
}

// giveUp finishes a sent call, and leaves its slot.
func (c *Conn) giveUp(call *Call, cause error) failure {
	sequence := call.Command.Header.Sequence.V
	s := c.pending[sequence]
	s.call = nil
	c.pending[sequence] = s
	c.finish(call)
	return failure{call, unanswered(cause)}
}
