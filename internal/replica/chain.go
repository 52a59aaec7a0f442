package replica

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A chain keeps two things true of its tail: whatever it holds, a quorum holds; and
// whatever any call has returned, it holds. Reading it alone is then linearizable for
// as long as no later row lets writes pass it by, which is what a lease ensures.

// Lease is how long a client may read a tail alone after asking a majority for the
// epoch. It is part of the protocol: owners wait it out.
const Lease = time.Second

// minLeases is how many a client keeps before it looks for those that have run out.
const minLeases = 64

// raiseTailLast raises the record on the other drives, and then on the tail.
func raiseTailLast(ctx context.Context, env Env, row *rangetable.Row, r raising, attempt int) error {
	all, tail := newView(env, row), row.Last().ID
	all.must = tailOf(row)
	if all.find(tail) == nil {
		return all.failure()
	}
	ask := r.asker(row.Epoch, len(all.peers))
	all.prefer(tail)
	last, before := view{row: row, peers: all.peers[:1], must: all.must}, view{row: row, peers: all.peers[1:]}
	err := gather(ctx, env, before, question{attempt: attempt, ask: ask, insist: len(before.peers), enough: func(v view) bool {
		return row.Quorum(func(id rangetable.DriveID) bool { return id == tail || v.has(id, (*peer).ok) })
	}})
	if err == nil {
		err = gather(ctx, env, last, question{attempt: attempt, ask: ask, enough: view.anyOK})
	}
	if err != nil {
		return all.failure()
	}
	return nil
}

// askTail returns a view of the tail alone, if it answered under a lease. key is any
// that the client may read.
func (s Store) askTail(ctx context.Context, row *rangetable.Row, key []byte, ask func(int, *peer, func(Reply))) (view, bool) {
	if s.Leases == nil || row.Last().Lost || !s.Leases.keep(s.Env, row, key) {
		return view{}, false
	}
	tail := view{row: row, must: tailOf(row), peers: []peer{{ref: row.Last(), drive: s.Env.Drive(row.Last())}}}
	err := gather(ctx, s.Env, tail, question{ask: ask, enough: view.anyOK})
	// The lease must outlast the reply, however long that took.
	return tail, err == nil && s.Leases.left(s.Env, row.Epoch) > 0
}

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
