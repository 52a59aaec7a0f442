package replica

import (
	"cmp"
	"context"
	"errors"
	"time"
)

const (
	// maxPatienceDoublings caps how far repeated attempts stretch a step's waits.
	maxPatienceDoublings = 6
	// Grace is how long a drive may be silent before a write that should reach it, but
	// is safe without it, goes on.
	Grace = time.Second
	// witnessPatience is the least wait for a drive that nothing can stand in for,
	// before looking for a row that does without it.
	witnessPatience = 250 * time.Millisecond
)

// question is what a step asks of a row's drives.
type question struct {
	// ask puts the question to the i-th nearest drive.
	ask func(i int, p *peer, done func(Reply))
	// first is how many drives to ask at once, or 0 for all. The others are asked
	// when one of those fails or is slow.
	first int
	// enough says when to stop waiting; nil means a quorum of successes.
	enough func(view) bool
	// insist is how many of the first drives are waited for even then, unless they
	// fail or have been silent for Grace.
	insist int
	// attempt stretches the waits, so that a slow quorum is reached in the end.
	attempt int
}

// gather asks v's drives, and fills in v until it has enough. It fails with a
// *QuorumError, which also says who was silent if ctx ends first.
func gather(ctx context.Context, env Env, v view, q question) error {
	in := newInbox(env, v.peers)
	defer in.release()
	if half := len(v.row.Drives) / 2; q.enough == nil && cmp.Or(q.first, len(v.peers)) > half && len(v.peers) > half {
		in.quiet = half
	}
	asked, patience := 0, time.Duration(0)
	askUpTo := func(n int) {
		for ; asked < n; asked++ {
			i := asked
			patience = max(patience, v.peers[i].drive.Patience())
			q.ask(i, &v.peers[i], in.expect(i))
		}
	}
	askUpTo(min(cmp.Or(q.first, len(v.peers)), len(v.peers)))
	for {
		in.copyTo(v.peers)
		if q.done(v) {
			left := graceLeft(v.peers[:min(q.insist, asked)])
			if left <= 0 {
				return nil
			}
			if _, err := in.signal.Wait(ctx, left); err != nil {
				return nil //nolint:nilerr // it has enough
			}
			continue
		}
		waiting, failed, stuck := tally(v.peers[:asked])
		if asked < len(v.peers) && (failed || !waiting) {
			askUpTo(len(v.peers))
			continue
		}
		hopeless := q.enough == nil && !v.quorum(func(p *peer) bool { return !p.answered || p.ok() })
		if !waiting || hopeless {
			return v.failure()
		}
		// A fenced or full drive means that the row is about to change, so a frozen
		// drive is not worth its whole timeout.
		var timeout time.Duration
		if asked < len(v.peers) || stuck {
			timeout = patience << min(q.attempt, maxPatienceDoublings)
		} else if v.must != 0 {
			timeout = max(witnessPatience, patience<<min(q.attempt, maxPatienceDoublings))
		}
		woken, err := in.signal.Wait(ctx, timeout)
		if err != nil || (!woken && asked == len(v.peers)) {
			in.copyTo(v.peers)
			return v.failure()
		}
		if !woken {
			askUpTo(len(v.peers))
		}
	}
}

func (q question) done(v view) bool {
	if q.enough != nil {
		return q.enough(v)
	}
	return v.quorum((*peer).ok)
}

func graceLeft(insisted []peer) (left time.Duration) {
	for i := range insisted {
		if p := &insisted[i]; !p.answered {
			left = max(left, Grace-p.drive.Silence())
		}
	}
	return left
}

func tally(asked []peer) (waiting, failed, stuck bool) {
	for i := range asked {
		p := &asked[i]
		waiting = waiting || !p.answered
		if err := p.reply.Err; err != nil {
			_, fenced := errors.AsType[*FencedError](err)
			failed, stuck = true, stuck || fenced || errors.Is(err, ErrNoSpace)
		}
	}
	return waiting, failed, stuck
}
