package replica

import (
	"context"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Env is the world as the protocol sees it.
type Env interface {
	Drive(*rangetable.Drive) Drive
	Now() time.Time
	// Elapsed is a clock that never jumps.
	Elapsed() time.Duration
	// Random returns 64 random bits. They name operations, so they must not repeat.
	Random() uint64
	NewSignal() Signal
}

// Signal wakes the one goroutine that runs an operation.
type Signal interface {
	// Notify never blocks. If nobody waits, the next Wait returns at once.
	Notify()
	// Wait reports whether Notify came before the timeout; 0 means no timeout.
	// The error is ctx's.
	Wait(ctx context.Context, timeout time.Duration) (bool, error)
}

// Drive is one drive as seen from here.
type Drive interface {
	// Send never blocks. It calls done exactly once, within a bounded time, on
	// any goroutine, perhaps before it returns.
	Send(req Request, done func(Reply))
	// Rank is lower for a drive that should be asked sooner.
	Rank() float64
	// Patience is how long a reply may take before others are asked too.
	Patience() time.Duration
	// Silence is how long the drive has owed replies and sent none; at least Grace
	// if its last request failed.
	Silence() time.Duration
}

// BehindRank is added to the rank of a copy that is behind. It is more than any
// distance on Earth in kilometres; a drive that does not answer should rank higher still.
const BehindRank = 1e5

// Op is the kind of a Request.
type Op int

// The requests. A missing key is no error: its version is empty.
const (
	OpGet Op = iota
	OpVersion
	// OpRaise stores Record if the key's version is Expect, or else fails with
	// ErrMismatch. A drive may instead just keep the higher of the two records.
	OpRaise
	// OpReplace is OpRaise that always compares, so that it can rewrite a version.
	OpReplace
	// OpList returns keys and versions from [Key, End); with no Limit, as many as it can.
	OpList
)

// Request is one command to a drive, which must be at Epoch.
type Request struct {
	Op     Op
	Epoch  rangetable.Epoch
	Key    []byte
	Record Record
	Expect []byte
	// Lazy means that a quorum is expected without this drive, so it may be sent a little later.
	Lazy bool

	End     []byte
	Reverse bool
	Limit   int
	// ValuesFor asks a listing for the records of so many of its first keys too. A drive
	// may send fewer, or none.
	ValuesFor int
	// Rough lets a listing give each key a neighbour's.
	Rough bool
}

// Listed is one key of a listing.
type Listed struct {
	Key, Version []byte
}

// Reply is a drive's answer.
type Reply struct {
	Record Record
	Listed []Listed
	Values []Record // of the first of Listed, by position; not checked for damage
	More   bool     // the listing is unfinished; it then has at least one key
	// Err is ErrMismatch, ErrNoSpace, ErrCorrupt, a *FencedError, or any other
	// reason why the drive did not answer.
	Err error
	// Maybe means that a write may have been stored in spite of Err.
	Maybe bool
}

// Router finds rows for a Store.
type Router interface {
	// Route returns the row that holds p.
	Route(ctx context.Context, p rangetable.Position) (*rangetable.Row, error)
	// Rules returns the table's, from a catalogue no older than the last row routed.
	Rules() Rules
	// Outdated is told, on any goroutine, that some drive has left the row behind.
	// It must not block.
	Outdated(p rangetable.Position, row *rangetable.Row)
	// Recover is told that a step failed, and returns when it is worth repeating:
	// with a fresher row, or after a pause. An error ends the operation.
	Recover(ctx context.Context, p rangetable.Position, failure *QuorumError, attempt int) error
}
