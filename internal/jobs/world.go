// Package jobs is what a region's leader does to its ranges and drives.
//
// Check looks at the state and proposes commands; it is pure. A Runner carries
// out one job's steps, each safe to repeat, and records them in the state, so a
// new leader resumes them. Fence and Tidy keep the region's own drives as the
// state says.
//
// A leader that was deposed may go on acting for a while. It can commit nothing,
// and whatever it sends to a drive carries an epoch, which the drive has left
// before anything depends on that.
//
// The package reaches the world only through World, and starts no goroutine or
// timer of its own, so that it can run in a deterministic simulation.
package jobs

import (
	"context"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Copies is how many a range should have.
const Copies = 3

// Settings are the operator's choices.
type Settings struct {
	// Deferred keeps a range on one drive until that reaches SplitAt.
	Deferred   bool
	SplitAt    float64
	DeadAfter  time.Duration
	Placement  placement.Policy
	ScrubEvery time.Duration
	// PurgeAfter is how old a tombstone or a Paxos record must be to be dropped.
	PurgeAfter time.Duration
	// HalfLife is the access counters'.
	HalfLife time.Duration
	// JobRate and ScrubRate are bytes a second for each job; 0 is no limit.
	JobRate, ScrubRate uint64
	// VolatileMajority lets most of a range's copies be on volatile drives.
	VolatileMajority bool
}

// World is a leader's surroundings. Its drives are opened as the administrator.
type World interface {
	replica.Env
	State() *fsm.State
	View() View
	// Commit returns the state after the command, or the state machine's refusal.
	Commit(ctx context.Context, cmd fsm.Command) (*fsm.State, error)
	// Borrow fails with fsm.ErrNoSpare if the region has no drive to lend.
	Borrow(ctx context.Context, region string, loan fsm.Reserve) (fsm.Target, error)
	Admin(*rangetable.Drive) Admin
	// Label stores a label on a drive that is at that epoch, unless it has no room.
	Label(ctx context.Context, ref *rangetable.Drive, at rangetable.Epoch, label fsm.Label) error
	// Tables reads the catalogue, linearizably. It gives the tables that exist.
	Tables(ctx context.Context) (map[replica.TableID]Table, error)
	// Together runs the functions side by side, and returns when all have.
	Together(work []func())
}

// Table is what jobs need to know of one.
type Table struct {
	Dropping bool
	// Loose means that its mode acknowledges writes that one copy holds.
	Loose bool
}

// Admin is the commands to a drive that only leaders send. Errors are as in a
// replica.Reply.
type Admin interface {
	// CanPush reports whether the drive has the push extension, as source and as peer.
	CanPush(ctx context.Context) (bool, error)
	Epoch(ctx context.Context) (rangetable.Epoch, error)
	// SetEpoch is a compare-and-swap. A drive that is already there is a success.
	SetEpoch(ctx context.Context, from, to rangetable.Epoch) error
	// Grant resets the drive's identities to the cluster's, and these pushers.
	Grant(ctx context.Context, epoch rangetable.Epoch, pushers ...int64) error
	// Push returns how each key ended; one that the source lacks is a success.
	Push(ctx context.Context, epoch rangetable.Epoch, push Push) ([]error, error)
	// Flush makes durable all that other drives have pushed.
	Flush(ctx context.Context, epoch rangetable.Epoch) error
	// DeleteKeys removes the keys that exist, durably.
	DeleteKeys(ctx context.Context, epoch rangetable.Epoch, keys [][]byte) error
	// DeleteRange removes [start, end); an empty end has no bound.
	DeleteRange(ctx context.Context, epoch rangetable.Epoch, start, end []byte) error
	// Verify returns the keys in [start, end) whose values fail their checksums.
	Verify(ctx context.Context, epoch rangetable.Epoch, start, end []byte) ([][]byte, error)
}

// Push copies records from drive to drive.
type Push struct {
	To   *rangetable.Drive
	Keys [][]byte
	// ToEpoch is the peer's. The extension sends it, and keeps the higher record.
	ToEpoch rangetable.Epoch
	// Pusher, if set, makes it a standard push as that identity, which only
	// creates keys and only on a peer at epoch 0.
	Pusher int64
}

func sleep(ctx context.Context, w World, d time.Duration) error {
	if d <= 0 {
		return ctx.Err()
	}
	_, err := w.NewSignal().Wait(ctx, d)
	return err
}

// distance is between two regions, in kilometres.
func distance(s *fsm.State, from, to string) float64 {
	a, _ := s.FindRegion(from)
	b, _ := s.FindRegion(to)
	if from == to {
		return 0
	}
	return 1 + placement.GreatCircle(a.Latitude, a.Longitude, b.Latitude, b.Longitude)
}
