// Package fleet connects the replication protocol to real drives: it is the
// replica.Env of clients and servers, and knows how each drive has been answering.
package fleet

import (
	"context"
	"crypto/tls"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// forgetAfter is how long a drive may go unused before it is dropped.
	forgetAfter  = 10 * time.Minute
	recentDrives = 256
	// drainPatience allows for a first dial and a sync before a drive counts as frozen.
	drainPatience = 300 * time.Millisecond
)

// Config says who is asking the drives, and from where.
type Config struct {
	Identity int64
	Key      []byte
	TLS      *tls.Config
	Timeout  time.Duration // for one request
	// Distance is to a region, in kilometres.
	Distance func(region string) float64
	// Dial may be nil.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
}

// Fleet holds one connection for each drive in use. It is safe for concurrent use.
type Fleet struct {
	cfg Config

	// recent holds some of drives, by id, so that most requests share no lock. It is
	// written under mu, in either mode.
	recent [recentDrives]atomic.Pointer[Drive]

	mu     sync.RWMutex
	drives map[address]*Drive
	swept  time.Duration
	closed bool
}

type address struct {
	id   rangetable.DriveID
	addr string
}

// New returns a fleet that has dialled nothing yet.
func New(cfg Config) *Fleet { return &Fleet{cfg: cfg, drives: map[address]*Drive{}, swept: now()} }

// Drive implements replica.Env.
func (f *Fleet) Drive(ref *rangetable.Drive) replica.Drive { return f.Open(ref) }

// Open returns the drive that a row refers to.
func (f *Fleet) Open(ref *rangetable.Drive) *Drive {
	key, recent := address{ref.ID, ref.Addr}, &f.recent[ref.ID%recentDrives]
	d := recent.Load()
	if d == nil || d.address != key {
		f.mu.RLock()
		d = f.drives[key]
		recent.Store(d)
		f.mu.RUnlock()
	}
	if d != nil {
		if !d.wanted.Load() {
			d.wanted.Store(true)
		}
		return d
	}
	distance := f.cfg.Distance(ref.Region)
	f.mu.Lock()
	defer f.mu.Unlock()
	if d = f.drives[key]; d == nil {
		f.sweep()
		d = newDrive(kineticctl.Config{Addr: ref.Addr, WWN: ref.WWN, Identity: f.cfg.Identity, Key: f.cfg.Key, TLS: f.cfg.TLS, Timeout: f.cfg.Timeout, Dial: f.cfg.Dial}, distance)
		if d.address, f.drives[key] = key, d; f.closed {
			_ = d.Raw.Close() // it has no connection yet
		}
	}
	return d
}

// sweep drops the drives that nobody has opened since the last sweep.
// Whoever still holds one can go on using it, and its connection
// closes itself when idle.
func (f *Fleet) sweep() {
	if now() < f.swept+forgetAfter {
		return
	}
	f.swept = now()
	for key, d := range f.drives {
		if !d.wanted.Swap(false) && d.pending.Load() == 0 {
			delete(f.drives, key)
		}
	}
	f.clearRecent()
}

func (f *Fleet) clearRecent() {
	for i := range f.recent {
		f.recent[i].Store(nil)
	}
}

// Drain waits until the drives that are answering have nothing pending, or ctx ends.
func (f *Fleet) Drain(ctx context.Context) {
	const poll = time.Millisecond
	for f.busy() && ctx.Err() == nil {
		time.Sleep(poll)
	}
}

func (f *Fleet) busy() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, d := range f.drives {
		if d.pending.Load() > 0 && !d.failedLately() && !d.stalled(drainPatience+d.Patience()) {
			return true
		}
	}
	return false
}

// Close fails what is pending, and all later requests.
func (f *Fleet) Close() {
	f.mu.Lock()
	f.closed = true
	drives := f.drives
	f.drives = map[address]*Drive{}
	f.clearRecent()
	f.mu.Unlock()
	for _, d := range drives {
		_ = d.Raw.Close() // pending requests carry the error
	}
}

// Now implements replica.Env.
func (f *Fleet) Now() time.Time { return time.Now() }

// Elapsed implements replica.Env.
func (f *Fleet) Elapsed() time.Duration { return now() }

// Random implements replica.Env. The generator is seeded by the operating system.
func (f *Fleet) Random() uint64 { return rand.Uint64() }

// NewSignal implements replica.Env.
func (f *Fleet) NewSignal() replica.Signal { return make(signal, 1) }

var timers = sync.Pool{New: func() any { return time.NewTimer(time.Hour) }}

type signal chan struct{}

func (s signal) Notify() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s signal) Wait(ctx context.Context, timeout time.Duration) (bool, error) {
	var expired <-chan time.Time
	if timeout > 0 {
		timer := timers.Get().(*time.Timer)
		timer.Reset(timeout)
		defer timers.Put(timer)
		defer timer.Stop()
		expired = timer.C
	}
	select {
	case <-s:
		return true, nil
	case <-expired:
		return false, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}
