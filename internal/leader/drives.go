package leader

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	probeTimeout = 2 * time.Second
	fenceTimeout = time.Minute
	// A large region's drives are probed less often than every tick, and maxProbes at a time.
	probesPerSecond, maxProbes = 1000, 256
	// fillingTick is how often a drive is probed while its use changes, or has just failed.
	fillingTick = 200 * time.Millisecond
	// silentAfter is how many probes in a row must fail.
	silentAfter = 2
	// When stormSize drives or more are silent, and they are most of the region's,
	// the fault is more likely the network's or the leader's. None is given up.
	stormSize = 3
)

// watch is what this term has seen of one of the region's drives.
type watch struct {
	jobs.Observed
	due        time.Time // of the next probe
	tidyDue    time.Time
	connection int64
	traits     engine.Traits // as of that connection
	failures   int
	since      time.Time // the first of those failures
	err        error     // the last of them
	tidyErr    error
	acls       grant
	// absent means that the drive may have missed writes, which the state does not say yet.
	absent bool
}

func (l *Leader) observed(id rangetable.DriveID) jobs.Observed { return l.watched(id).Observed }

func (l *Leader) watched(id rangetable.DriveID) watch {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w := l.watches[id]; w != nil {
		return *w
	}
	return watch{}
}

func (l *Leader) record(id rangetable.DriveID, change func(*watch)) watch {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := l.watches[id]
	if w == nil {
		w = new(watch)
		l.watches[id] = w
	}
	change(w)
	return *w
}

// tendDrives starts the probes, fences, tidying and enrolments that are due.
func (l *Leader) tendDrives(s *fsm.State) {
	l.mu.Lock()
	maps.DeleteFunc(l.watches, func(id rangetable.DriveID, _ *watch) bool { return s.Drive(id) == nil })
	l.mu.Unlock()
	now, filled, credentials := time.Now(), map[string]bool{}, s.CredentialsDigest()
	for _, d := range s.Drives {
		if d.Health == fsm.Wiped {
			continue
		}
		w := l.watched(d.ID)
		filled[d.Name] = filled[d.Name] || !errors.Is(w.err, kineticctl.ErrWrongDrive)
		unfenced := d.Use != fsm.Reserved && w.Epoch < d.Epoch
		if now.After(w.due) || (w.failures == 0 && (unfenced || w.Untrimmed != d.Untrimmed || l.aclsStale(d, w, credentials))) {
			urgent := unfenced && w.connection != 0
			l.tasks.start(fmt.Sprint("probe ", d.ID), func(ctx context.Context) { l.probeInTurn(ctx, d.ID, urgent) })
		}
		if w.Epoch == d.Epoch && w.failures == 0 && now.After(w.tidyDue) && jobs.NeedsTidying(s, d) {
			l.tasks.start(fmt.Sprint("tidy ", d.ID), func(ctx context.Context) { l.tidy(ctx, s, d) })
		}
	}
	for _, slot := range s.Slots {
		if !filled[slot.Name] && s.Standing(s.Region) < fsm.Retired {
			l.tasks.start("enrol "+slot.Name, func(ctx context.Context) { l.keepEnrolling(ctx, slot) })
		}
	}
}

func (l *Leader) tidy(ctx context.Context, s *fsm.State, d *fsm.Drive) {
	err := jobs.Tidy(ctx, l, s, d)
	if errors.Is(err, fsm.ErrStale) || l.State().Drive(d.ID) != d {
		err = nil // it is done, or to be done afresh
	}
	l.record(d.ID, func(w *watch) {
		if w.tidyErr, w.due = err, (time.Time{}); err != nil {
			w.tidyDue = time.Now().Add(tick)
		}
	})
	l.kick()
}

// probeInTurn keeps a probe's time from running while thousands of others are ahead of
// it. A fence does not wait, since its range does.
func (l *Leader) probeInTurn(ctx context.Context, id rangetable.DriveID, urgent bool) {
	if !urgent {
		select {
		case l.probing <- struct{}{}:
			defer func() { <-l.probing }()
		case <-ctx.Done():
			return
		}
	}
	if s := l.State(); s.Drive(id) != nil && s.Drive(id).Health != fsm.Wiped {
		l.probe(ctx, s, s.Drive(id))
	}
}

// probe looks at a drive, fences it if it is due a new epoch, and judges its health.
func (l *Leader) probe(ctx context.Context, s *fsm.State, d *fsm.Drive) {
	before := l.watched(d.ID)
	seen, info, err := l.look(ctx, s, d, before.Epoch)
	if ctx.Err() != nil {
		return
	}
	w := l.record(d.ID, func(w *watch) {
		w.due = time.Now().Add(max(tick, time.Duration(len(s.Drives))*time.Second/probesPerSecond))
		if w.err = err; err != nil {
			if w.failures++; w.failures == 1 {
				w.since, w.due = time.Now(), time.Now().Add(fillingTick)
			}
			w.absent = true
			return
		}
		if seen.Used != w.Used {
			w.due = time.Now().Add(fillingTick)
		}
		w.absent = w.absent || (w.connection != 0 && w.connection != info.ConnectionID)
		w.Observed, w.connection, w.traits, w.failures = seen, info.ConnectionID, engine.ParseModel(info.Model), 0
	})
	if wait := time.Until(w.due); wait <= fillingTick {
		time.AfterFunc(wait, l.kick)
	}
	l.judge(ctx, s, d, w)
	if w.Observed != before.Observed || l.State().Drive(d.ID) != d {
		l.kick()
	}
}

func (l *Leader) look(ctx context.Context, s *fsm.State, d *fsm.Drive, at rangetable.Epoch) (seen jobs.Observed, info kineticctl.Info, err error) {
	// A fence may have a purge's deletes to do first.
	fencing, stop := context.WithTimeout(ctx, fenceTimeout)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	ref := s.Ref(d)
	raw, was := l.Open(&ref).Raw, at
	// A second try covers a wrong guess at the epoch; a third, a job's fence in between.
	var capacity kineticctl.Capacity
	for range 3 {
		capacity, err = raw.Capacity(ctx, int64(at))
		elsewhere, ok := errors.AsType[*kineticctl.ClusterVersionError](err)
		if !ok {
			break
		}
		at = rangetable.Epoch(elsewhere.Drive)
	}
	if errors.Is(err, kineticctl.ErrDenied) && l.opensToFactoryKey(ctx, ref) {
		err = errErased
	}
	if err != nil {
		return seen, info, err
	}
	if at == 0 && l.State().Drive(d.ID) != d {
		return seen, info, errOutrun // it may have been lent, and opened to a standard push, since s
	}
	if d.Use == fsm.Holding && at < was {
		return seen, info, errRolledBack
	}
	// ACLs come first, so that no drive serves a new epoch to a revoked client.
	if err := l.refreshACLs(fencing, d, &ref, at); err != nil {
		return seen, info, fmt.Errorf("setting its ACLs: %w", err)
	}
	if at, err = jobs.Fence(fencing, l, s, d, at); err != nil {
		return seen, info, err
	}
	info, err = raw.Info(fencing)
	return jobs.Observed{Epoch: at, Used: capacity.Used, Untrimmed: d.Untrimmed}, info, err
}

var (
	errErased     = errors.New("the drive is back in its factory state")
	errRolledBack = errors.New("the drive has gone back to an earlier epoch, so it has lost writes")
	errOutrun     = errors.New("the drive's use changed while it was probed")
)

// opensToFactoryKey tells an erased drive from a server that has the wrong secret.
func (l *Leader) opensToFactoryKey(ctx context.Context, ref rangetable.Drive) bool {
	drive := kineticctl.New(kineticctl.Config{Addr: ref.Addr, WWN: ref.WWN, TLS: l.cfg.Access.TLS})
	defer drive.Close() //nolint:errcheck // nothing was written
	_, err := drive.ClusterVersion(ctx)
	return err == nil
}

// judge commits a change in a drive's health.
func (l *Leader) judge(ctx context.Context, s *fsm.State, d *fsm.Drive, w watch) {
	health := d.Health
	switch {
	case w.err == nil:
		health = fsm.Up
	case errors.Is(w.err, errErased), errors.Is(w.err, errRolledBack), errors.Is(w.err, jobs.ErrWiped):
		health = fsm.Wiped
	case w.failures < silentAfter:
	case health == fsm.Up:
		health = fsm.Silent
	case health == fsm.Silent && l.overdue(s, w) && !l.answersOthers(ctx, d):
		health = fsm.Dead
	}
	verdict := fsm.SetHealth{ID: d.ID, Health: health, Absences: d.Absences}
	if w.err == nil && w.traits.Volatile != d.Volatile {
		verdict.Volatile = &w.traits.Volatile
	}
	// An absence is counted as it ends, so that the catch-up covers all of it.
	if w.absent && w.err == nil {
		verdict.Absences++
	} else if health == d.Health && verdict.Volatile == nil {
		return
	}
	if _, err := l.Commit(ctx, fsm.Command{SetHealth: &verdict}); err != nil {
		return
	}
	l.record(d.ID, func(now *watch) { now.absent = w.err != nil })
	if l.hurry(); health != d.Health {
		l.cfg.Log.Warn("drive is "+health.String(), "drive", d.Name, "addr", d.Addr, "error", w.err)
	}
}

// overdue reports whether a drive has been silent for too long. The time starts
// over when a storm ends, since a shelf's drives do not all come back at once.
func (l *Leader) overdue(s *fsm.State, w watch) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if storm(s) {
		l.stormed = time.Now()
	}
	return min(time.Since(w.since), time.Since(l.stormed)) >= l.cfg.Settings.DeadAfter
}

func storm(s *fsm.State) bool {
	silent, counted := 0, 0
	for _, d := range s.Drives {
		if d.Health == fsm.Silent {
			silent++
		}
		if d.Health < fsm.Dead {
			counted++
		}
	}
	return silent >= stormSize && 2*silent > counted
}

// answersOthers asks the region's other servers, so that a fault between this one
// and the drive does not condemn it.
func (l *Leader) answersOthers(ctx context.Context, d *fsm.Drive) bool {
	for _, server := range l.cfg.Servers() {
		if server.Name == l.cfg.Name || !server.Alive {
			continue
		}
		ask, cancel := context.WithTimeout(ctx, callTimeout)
		opinion, err := api.At(ask, l.cfg.Caller, server.Addr, api.PeerProbe, api.ProbeArgs{Drive: d.ID})
		cancel()
		if err == nil && opinion.Up {
			return true
		}
	}
	return false
}
