package replica

import (
	"context"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A weak write is the usual one with a single drive, its home, in place of the quorum.
// It is sent to the others too, and the range's owner finds what they miss.

// weakly returns the drives, the home first, and when to stop waiting for them. If
// the home fails, Eventual takes any other drive, and Primary a quorum.
func weakly(env Env, row *rangetable.Row, mode Mode) (view, question) {
	v := newView(env, row)
	if mode == Eventual {
		return v, question{enough: view.anyOK}
	}
	v.prefer(row.Drives[0].ID)
	return v, question{insist: 1, enough: func(v view) bool { return v.peers[0].ok() || v.quorum((*peer).ok) }}
}

func (r register) raiseWeakly(ctx context.Context, row *rangetable.Row, mode Mode, record raising, attempt int) error {
	v, q := weakly(r.Env, row, mode)
	// The drive that the stamp came from is the one that this client will read.
	if i := slices.IndexFunc(record.seen.peers, func(p peer) bool { return p.ok() }); mode == Eventual && i >= 0 {
		v.prefer(record.seen.peers[i].ref.ID)
	}
	ask := record.asker(row.Epoch, 1)
	q.attempt, q.insist, q.ask = attempt, 1, func(i int, p *peer, done func(Reply)) {
		ask(i, p, func(reply Reply) {
			r.heed(r.at, row, reply) // or a home that is cut off from its leader would do for ever
			done(reply)
		})
	}
	return gather(ctx, r.Env, v, q)
}
