package replica

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/rangetable"
)

// maxRaiseTries bounds one drive's put-and-look-again loop. Each miss means that
// a lower version got there first, so it ends soon unless the key is very hot.
const maxRaiseTries = 64

// exposure counts the attempts that may have stored a record, or still may.
// While it is zero, a failed write is certainly not applied.
type exposure struct{ atomic.Int64 }

// raising is one record on its way to a quorum.
type raising struct {
	key    []byte
	record Record
	// seen is an earlier collect of the key. It only saves round trips.
	seen     view
	exposure *exposure // may be nil
}

// raiseBy raises a record as far as the mode has a write go.
func (r register) raiseBy(ctx context.Context, mode Mode, row *rangetable.Row, record raising, attempt int) error {
	switch {
	case mode == Chain:
		return raiseTailLast(ctx, r.Env, row, record, attempt)
	case mode.Weak():
		return r.raiseWeakly(ctx, row, mode, record, attempt)
	}
	return raise(ctx, r.Env, row, record, attempt)
}

// raise makes a quorum of row hold the record or a higher one. The drives that
// were not needed are still written to after it returns.
func raise(ctx context.Context, env Env, row *rangetable.Row, r raising, attempt int) error {
	v := newView(env, row)
	eager := len(v.peers)
	if attempt == 0 && r.record.Version[0] == formatData && r.exposure != nil {
		eager = v.fewest()
	}
	return gather(ctx, env, v, question{attempt: attempt, ask: r.asker(row.Epoch, eager)})
}

// asker lets the drives from the eager-th nearest on wait to share a sync.
func (r raising) asker(epoch rangetable.Epoch, eager int) func(int, *peer, func(Reply)) {
	guess := r.seen.highestBelow(r.record.Version)
	return func(i int, p *peer, done func(Reply)) {
		expect := guess
		if seen := r.seen.find(p.ref.ID); seen != nil && seen.ok() && r.seen.row.Epoch == epoch {
			expect = seen.reply.Record.Version
		}
		put := Request{Op: OpRaise, Epoch: epoch, Key: r.key, Record: r.record, Expect: expect, Lazy: i >= eager}
		if r.exposure == nil {
			raiseOne(p.drive, put, maxRaiseTries, done)
			return
		}
		r.exposure.Add(1)
		raiseOne(p.drive, put, maxRaiseTries, func(reply Reply) {
			if reply.Err != nil && !reply.Maybe {
				r.exposure.Add(-1)
			}
			done(reply)
		})
	}
}

// highestBelow is the best guess at what a drive that did not answer holds.
func (v view) highestBelow(limit []byte) (top []byte) {
	for i := range v.peers {
		version := v.peers[i].reply.Record.Version
		if bytes.Compare(version, top) > 0 && bytes.Compare(version, limit) < 0 {
			top = version
		}
	}
	return top
}

// raiseOne makes one drive hold put's record or a higher one. The put is never
// forced: that could replace a higher record that arrived in the meantime.
// put.Expect is either below the record, or was read from this drive.
func raiseOne(drive Drive, put Request, tries int, done func(Reply)) {
	if bytes.Compare(put.Expect, put.Record.Version) >= 0 {
		done(Reply{})
		return
	}
	drive.Send(put, func(reply Reply) {
		if !errors.Is(reply.Err, ErrMismatch) || tries == 1 {
			done(reply)
			return
		}
		drive.Send(Request{Op: OpVersion, Epoch: put.Epoch, Key: put.Key}, func(reply Reply) {
			if reply.Err != nil {
				done(Reply{Err: reply.Err})
				return
			}
			put.Expect = reply.Record.Version
			raiseOne(drive, put, tries-1, done)
		})
	})
}
