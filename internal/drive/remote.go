package drive

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// This file keeps a drive in step with an engine that is a server of its own.

// remoteTick is how often that server is asked for its state and its settings.
const remoteTick = time.Second

// medium is what a drive knows of a remote engine.
type medium struct {
	remote  engine.Remote // nil for any other
	risk    atomic.Pointer[string]
	fault   atomic.Pointer[error] // why it is out of use
	session atomic.Pointer[session]
}

// session is a stretch of time in which the engine was in use without a break.
type session struct {
	ctx context.Context
	end context.CancelFunc
}

// renew closes every connection. That tells the region's leader that the drive may
// have missed writes, and has it read the handshake again.
func (m *medium) renew(ctx context.Context) {
	next := new(session)
	next.ctx, next.end = context.WithCancel(ctx)
	if last := m.session.Swap(next); last != nil {
		last.end()
	}
}

// session ends when the connections that are open now must close.
func (d *Drive) session() context.Context { return d.medium.session.Load().ctx }

func (d *Drive) watchRemote() {
	if d.medium.remote == nil {
		return
	}
	d.serving.Go(func() {
		for {
			select {
			case <-d.ctx.Done():
				return
			case <-time.After(remoteTick):
				d.tendRemote()
			}
		}
	})
}

func (d *Drive) tendRemote() {
	m := &d.medium
	stale, err := m.remote.Check()
	if err == nil && (stale || m.fault.Load() != nil) {
		err = d.resume()
	}
	if err == nil {
		m.fault.Store(nil)
	} else if last := m.fault.Swap(&err); last == nil {
		d.cfg.Logger.Error("the engine is out of use; will keep trying", "err", err)
	}
}

// resume is a barrier, so no request that was admitted under the old settings can
// meet an engine that has been emptied.
func (d *Drive) resume() error {
	d.gate.Lock()
	defer d.gate.Unlock()
	var emptied bool
	err := d.medium.remote.Resume(func(wiped bool) error {
		emptied = wiped
		if err := d.store.Reload(); err != nil {
			return err
		}
		return d.readSettings(d.settings.Load().locked)
	})
	if err != nil {
		// The engine may be another drive's now. This fails too, but first drops the caches.
		_ = d.store.Reload()
		return err
	}
	d.statistics.disk.failure.Store(nil)
	d.noteResumed(emptied)
	d.medium.renew(d.ctx)
	d.cfg.Logger.Info("the engine is in use again")
	return nil
}

func (d *Drive) noteResumed(wiped bool) {
	if wiped {
		d.journal.add("wiped: the engine lost data")
		d.cfg.Logger.Warn("the engine has lost data, so the drive is wiped and back in the factory state", "wwn", d.WWN())
	}
	risk := d.medium.remote.Risk()
	if last := d.medium.risk.Swap(&risk); risk != "" && (last == nil || *last != risk) {
		d.cfg.Logger.Warn("the drive is volatile", "why", risk)
	}
}
