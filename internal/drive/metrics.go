package drive

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// hungCommit is how long a commit may take before the drive is no longer ready.
const hungCommit = 10 * time.Second

// SyncBounds are the upper bounds of Metrics.Syncs.
var SyncBounds = [...]time.Duration{
	250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond,
	25 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second,
}

// Metrics is a drive's figures at one moment. Counts are since it started.
type Metrics struct {
	// Capacity is 0 if the file system could not be asked.
	Used, Capacity int64
	Enrolled       bool // it has left cluster version 0
	Requests       map[kinetic.MessageType]Traffic
	// Failures counts requests by the cause of their failure. A missing key or
	// another version of it is an answer, and no failure.
	Failures map[string]uint64

	Connections, ConnectionLimit int64
	BytesInFlight, BytesLimit    int64
	Jobs                         int64

	// Syncs counts durable commits by the first of SyncBounds that they met, or none.
	Syncs    [len(SyncBounds) + 1]uint64
	SyncTime time.Duration
	// Stalled is how long the commit in progress has taken.
	Stalled time.Duration
}

// Traffic counts requests, and the bytes of their values and their replies'.
type Traffic struct{ Requests, Bytes uint64 }

// Metrics reads the drive's counters. It takes no lock that requests wait for.
func (d *Drive) Metrics() Metrics {
	disk := d.statistics.disk
	m := Metrics{
		Enrolled: d.settings.Load().ClusterVersion != 0,
		Requests: map[kinetic.MessageType]Traffic{}, Failures: map[string]uint64{},
		Connections: d.connections.used.Load(), ConnectionLimit: d.connections.limit,
		BytesInFlight: d.bytesInFlight.Load(), BytesLimit: maxDriveBytes, Jobs: d.jobs.used.Load(),
		SyncTime: time.Duration(disk.syncTime.Load()), Stalled: disk.stalled(),
	}
	if d.ctx.Err() == nil {
		m.Used, m.Capacity, _ = d.store.Usage() // zero on an error
	}
	for t, c := range d.statistics.byType {
		m.Requests[t] = Traffic{c.requests.Load(), c.bytes.Load()}
	}
	for cause, name := range causeNames {
		m.Failures[name] = d.statistics.failures[cause].Load()
	}
	for i := range m.Syncs {
		m.Syncs[i] = disk.syncs[i].Load()
	}
	return m
}

// Ready says why the drive does not serve, if it does not. One that is full or not
// yet enrolled is ready.
func (d *Drive) Ready() error {
	disk := d.statistics.disk
	switch fault, failure, stalled := d.medium.fault.Load(), disk.failure.Load(), disk.stalled(); {
	case d.ctx.Err() != nil:
		return errors.New("it has stopped")
	case fault != nil:
		return fmt.Errorf("its engine is out of use: %w", *fault)
	case failure != nil:
		return fmt.Errorf("it takes no writes until it is restarted: %w", *failure)
	case stalled > hungCommit:
		return fmt.Errorf("a write to its disk has hung for %v", stalled.Round(time.Second))
	case d.settings.Load().locked:
		return errors.New("it is locked")
	}
	return nil
}

// The causes of failure that are counted apart.
const (
	causeFenced = iota
	causeDenied
	causeBusy
	causeNoSpace
	causeDamaged
	causeInternal
	causeOther
)

var causeNames = [...]string{"fenced", "denied", "busy", "no_space", "damaged", "internal", "other"}

func causeOf(code kinetic.StatusCode) (cause int, failed bool) {
	switch code {
	case kinetic.StatusSuccess, kinetic.StatusNotFound, kinetic.StatusVersionMismatch:
		return 0, false
	case kinetic.StatusVersionFailure:
		return causeFenced, true
	case kinetic.StatusNotAuthorized:
		return causeDenied, true
	case kinetic.StatusServiceBusy:
		return causeBusy, true
	case kinetic.StatusNoSpace:
		return causeNoSpace, true
	case kinetic.StatusPermDataError:
		return causeDamaged, true
	case kinetic.StatusInternalError:
		return causeInternal, true
	default:
		return causeOther, true
	}
}

// diskWatch is an engine whose commits are timed: once a group, not once a write.
type diskWatch struct {
	engine.Engine
	opened time.Time

	began    atomic.Int64 // of the commit in progress, in nanoseconds after opened; 0 if none
	failure  atomic.Pointer[error]
	syncs    [len(SyncBounds) + 1]atomic.Uint64
	syncTime atomic.Int64
}

func (w *diskWatch) watch(e engine.Engine) engine.Engine {
	w.Engine, w.opened = e, time.Now()
	return w
}

func (w *diskWatch) Commit(ops []engine.Op, sync bool) error {
	began := max(time.Since(w.opened), 1)
	w.began.Store(int64(began))
	err := w.Engine.Commit(ops, sync)
	w.began.Store(0)
	if err != nil {
		failure := err // so that only a failure is allocated
		w.failure.Store(&failure)
	} else if sync {
		took := time.Since(w.opened) - began
		bucket, _ := slices.BinarySearch(SyncBounds[:], took)
		w.syncs[bucket].Add(1)
		w.syncTime.Add(int64(took))
	}
	return err
}

func (w *diskWatch) stalled() time.Duration {
	if began := w.began.Load(); began != 0 {
		return time.Since(w.opened) - time.Duration(began)
	}
	return 0
}
