package replica

import (
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Lease is how long a client may read a tail alone after asking a majority for the
// epoch. It is part of the protocol: owners wait it out.
const Lease = time.Second

// minLeases is how many a client keeps before it looks for those that have run out.
const minLeases = 64

// Leases is one client's leases, by epoch. It is safe for concurrent use.
type Leases struct {
	// Term is Lease, but in a simulation.
	Term time.Duration

	mu    sync.Mutex
	held  map[rangetable.Epoch]lease
	limit int
}

// lease counts from before the majority was asked, by both clocks: the wall clock may
// jump, and the other stands still while the machine is suspended.
type lease struct {
	elapsed time.Duration
	wall    time.Time
	// asked is when the last renewal began, by Elapsed.
	asked time.Duration
}

func (l *Leases) left(env Env, epoch rangetable.Epoch) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.remains(l.held[epoch], env.Elapsed(), env.Now())
}

func (l *Leases) remains(held lease, elapsed time.Duration, wall time.Time) time.Duration {
	if held.wall.IsZero() {
		return 0
	}
	return l.Term - max(elapsed-held.elapsed, wall.Sub(held.wall))
}

// keep reports whether the row is leased now, and renews the lease when half is gone.
func (l *Leases) keep(env Env, row *rangetable.Row, key []byte) bool {
	elapsed, wall := env.Elapsed(), env.Now().Round(0)
	l.mu.Lock()
	held, known := l.held[row.Epoch]
	left := l.remains(held, elapsed, wall)
	due := left < l.Term/2 && (!known || elapsed-held.asked >= l.Term/4)
	if due {
		held.asked = elapsed
		l.store(row.Epoch, held, elapsed)
	}
	l.mu.Unlock()
	if due {
		l.renew(env, row, key, lease{elapsed: elapsed, wall: wall})
	}
	return left > 0
}

// watch has a client that reads one drive ask the others for the epoch once a term,
// without waiting. A drive that is cut off from its leader would never tell it of a new row.
func (s Store) watch(at rangetable.Position, row *rangetable.Row, key []byte) {
	if s.Leases == nil || !s.Leases.unwatched(row.Epoch, s.Env.Elapsed()) {
		return
	}
	for _, p := range newView(s.Env, row).peers {
		p.drive.Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: key}, func(reply Reply) { s.heed(at, row, reply) })
	}
}

// heed passes on a drive's word that the row is old.
func (s Store) heed(at rangetable.Position, row *rangetable.Row, reply Reply) {
	if fenced, ok := errors.AsType[*FencedError](reply.Err); ok && fenced.Drive > row.Epoch {
		s.Router.Outdated(at, row)
	}
}

// unwatched reports whether a term has passed since it last said so, or first saw the epoch.
func (l *Leases) unwatched(epoch rangetable.Epoch, now time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	held, known := l.held[epoch]
	if known && now-held.asked < l.Term {
		return false
	}
	held.asked = now
	l.store(epoch, held, now)
	return known
}

func (l *Leases) store(epoch rangetable.Epoch, held lease, now time.Duration) {
	if l.held == nil {
		l.held = map[rangetable.Epoch]lease{}
	}
	if len(l.held) > max(l.limit, minLeases) {
		maps.DeleteFunc(l.held, func(_ rangetable.Epoch, old lease) bool { return now-old.asked > l.Term })
		l.limit = 2 * len(l.held)
	}
	l.held[epoch] = held
}

// renew does not wait: any reply that is no refusal confirms the epoch.
func (l *Leases) renew(env Env, row *rangetable.Row, key []byte, fresh lease) {
	var confirmed atomic.Int32
	for i := range row.Drives {
		if row.Drives[i].Lost {
			continue
		}
		env.Drive(&row.Drives[i]).Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: key}, func(reply Reply) {
			if reply.Err != nil || int(confirmed.Add(1)) != len(row.Drives)/2+1 {
				return
			}
			l.mu.Lock()
			defer l.mu.Unlock()
			if held := l.held[row.Epoch]; held.elapsed <= fresh.elapsed {
				fresh.asked = max(held.asked, fresh.elapsed)
				l.held[row.Epoch] = fresh
			}
		})
	}
}
