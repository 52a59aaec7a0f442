package kinetic

import (
	"errors"
	"fmt"
	"time"
)

// Errors of a Conn. A reply, whatever its status, is not an error.
var (
	// ErrUnanswered accompanies the cause when a request was sent and may have
	// been applied. Without it, a failed request was not applied.
	ErrUnanswered = errors.New("no reply")
	// ErrDown accompanies the cause when Send finds the connection closed.
	ErrDown = errors.New("connection is down")

	// ErrUnsendable accompanies the cause when a request does not fit a frame.
	ErrUnsendable = errors.New("cannot be sent")

	ErrClosed       = errors.New("connection closed")
	ErrQueueFull    = errors.New("too many requests are waiting")
	ErrWrongDrive   = errors.New("wrong drive")
	ErrBadSignature = errors.New("reply has a bad signature")
)

// FatalError is a status with which a drive ended the whole connection. It is
// unsigned, and says nothing certain about any one request.
type FatalError struct {
	Code    StatusCode
	Message string
}

func (e *FatalError) Error() string {
	return "drive ended the connection: " + DescribeStatus(e.Code, e.Message)
}

// DescribeStatus returns a status as short, printable text.
func DescribeStatus(code StatusCode, message string) string {
	if message == "" {
		return code.String()
	}
	return fmt.Sprintf("%v %.200q", code, message)
}

// Call is one request. It is sent once, and belongs to the Conn, along with
// the bytes that it refers to, from Send until Done.
type Call struct {
	// Command's connection id and sequence are filled in by the Conn.
	Command Command
	Value   []byte
	// Members are sent just before Command and get no replies: the PUTs and
	// DELETEs that an END_BATCH commits.
	Members []Member
	// PIN, unless nil, authenticates the request instead of the HMAC.
	PIN []byte
	// ReplyKey, unless nil, may sign the reply in place of the connection's
	// key: for a request that replaces that key.
	ReplyKey []byte
	// Deadline is by default the connection's Timeout from Send. It may only
	// be earlier than that.
	Deadline time.Time
	// Done runs exactly once, with no lock held. It may call the Conn, but must
	// not block, for it holds up later replies. It owns the reply's bytes.
	Done func(Reply, error)
	// Lazy lets the call wait up to maxLazyHold for others to be sent with.
	Lazy bool
	// Brief lets the reply's KeyValue, though not its bytes, be reused once Done returns.
	Brief bool

	// Guarded by Conn.mu.
	state      callState
	class      class
	size       int
	order      uint64 // of arrival
	cancelled  error  // set if cancelled while encoding
	prev, next *Call  // while queued
}

// Member is one write of a batch.
type Member struct {
	Command Command
	Value   []byte
}

// Reply is a drive's answer to a Call.
type Reply struct {
	Command
	Value []byte
}

type callState uint8

const (
	callIdle     callState = iota // before Send, or finished
	callQueued                    // in a lane
	callEncoding                  // the writer reads it unlocked; nobody else may finish it
	callSent                      // in Conn.pending
)

// class says which of the drive's limits on outstanding requests applies.
type class uint8

const (
	classRead class = iota
	classWrite
)

// Mutates reports whether a request of type t can change a drive or its peer.
func (t MessageType) Mutates() bool {
	switch t {
	case TypeGet, TypeGetNext, TypeGetPrevious, TypeGetKeyRange, TypeGetVersion,
		TypeGetLog, TypeNoop, TypeMediaScan:
		return false
	}
	return true
}

// weigh returns about how much memory the call pins.
func (c *Call) weigh() int {
	size := weighCommand(&c.Command) + len(c.Value)
	for i := range c.Members {
		size += weighCommand(&c.Members[i].Command) + len(c.Members[i].Value)
	}
	return size
}

func weighCommand(c *Command) int {
	size := 0
	if kv := c.Body.KeyValue; kv != nil {
		size += len(kv.Key) + len(kv.NewVersion) + len(kv.DBVersion) + len(kv.Tag)
	}
	if r := c.Body.Range; r != nil {
		size += len(r.StartKey) + len(r.EndKey)
	}
	if p := c.Body.P2P; p != nil {
		for i := range p.Operations {
			size += len(p.Operations[i].Key)
		}
	}
	return size
}

// lane is the queue of one class, and its share of the drive's attention.
type lane struct {
	head, tail   *Call
	eager, bytes int // of the queued calls: those that are not Lazy, and the weight of all
	outstanding  int // taken by the writer and not yet answered
	limit        int
}

func (l *lane) count(c *Call, n int) {
	if l.bytes += n * c.size; !c.Lazy {
		l.eager += n
	}
}

func (l *lane) push(c *Call) {
	l.count(c, 1)
	if c.prev = l.tail; l.tail != nil {
		l.tail.next = c
	} else {
		l.head = c
	}
	l.tail = c
}

func (l *lane) remove(c *Call) {
	l.count(c, -1)
	if c.prev != nil {
		c.prev.next = c.next
	} else {
		l.head = c.next
	}
	if c.next != nil {
		c.next.prev = c.prev
	} else {
		l.tail = c.prev
	}
	c.prev, c.next = nil, nil
}

// ready returns the call that may be sent next, if any.
func (l *lane) ready() *Call {
	if l.outstanding >= l.limit {
		return nil
	}
	return l.head
}

// failure is a finished call whose Done must run once the lock is released.
type failure struct {
	call *Call
	err  error
}

func report(failures []failure) {
	for _, f := range failures {
		f.call.Done(Reply{}, f.err)
	}
}

func unanswered(cause error) error {
	return fmt.Errorf("%w: %w", ErrUnanswered, cause)
}
