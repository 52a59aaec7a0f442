package replica

import (
	"context"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A chain keeps two things true of its tail: whatever it holds, a quorum holds; and
// whatever any call has returned, it holds. Reading it alone is then linearizable for
// as long as no later row lets writes pass it by, which is what a lease ensures.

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
