package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// maxPatienceDoublings caps how far repeated attempts stretch a step's waits.
const maxPatienceDoublings = 6

// peer is one drive's part in a step.
type peer struct {
	ref      *rangetable.Drive
	drive    Drive
	rank     float64
	answered bool
	reply    Reply
}

func (p *peer) ok() bool { return p.answered && p.reply.Err == nil }

// view is what a row's drives answered to one question, nearest drive first.
type view struct {
	row   *rangetable.Row
	peers []peer
}

func newView(env Env, row *rangetable.Row) view {
	all := row.All()
	peers := make([]peer, 0, len(all))
	for i := range all {
		if ref := &all[i]; !ref.Lost {
			drive := env.Drive(ref)
			p := peer{ref: ref, drive: drive, rank: drive.Rank()}
			if ref.Behind {
				p.rank += BehindRank
			}
			peers = append(peers, p)
		}
	}
	slices.SortStableFunc(peers, func(a, b peer) int { return cmp.Compare(a.rank, b.rank) })
	return view{row: row, peers: peers}
}

func (v view) find(id rangetable.DriveID) *peer {
	for i := range v.peers {
		if v.peers[i].ref.ID == id {
			return &v.peers[i]
		}
	}
	return nil
}

func (v view) quorum(has func(*peer) bool) bool {
	return v.row.Quorum(func(id rangetable.DriveID) bool {
		p := v.find(id)
		return p != nil && has(p)
	})
}

// highest returns the highest version that any drive reported.
func (v view) highest() (top []byte) {
	for i := range v.peers {
		if p := &v.peers[i]; p.ok() && bytes.Compare(p.reply.Record.Version, top) > 0 {
			top = p.reply.Record.Version
		}
	}
	return top
}

// settled reports whether a quorum reported exactly this version.
func (v view) settled(version []byte) bool {
	return v.quorum(func(p *peer) bool { return p.ok() && bytes.Equal(p.reply.Record.Version, version) })
}

// fewest returns how many of the nearest drives it takes to make a quorum.
func (v view) fewest() int {
	for n := 1; n < len(v.peers); n++ {
		if near := (view{v.row, v.peers[:n]}); near.quorum(func(*peer) bool { return true }) {
			return n
		}
	}
	return len(v.peers)
}

func (v view) failure() *QuorumError {
	failure := &QuorumError{Row: v.row}
	for _, ref := range v.row.All() {
		cause := errLost
		if p := v.find(ref.ID); p != nil && p.answered {
			cause = p.reply.Err
		} else if !ref.Lost {
			cause = errSilent
		}
		if cause != nil {
			failure.Causes = append(failure.Causes, fmt.Errorf("drive %s: %w", ref.Name, cause))
		}
	}
	return failure
}

// question is what a step asks of a row's drives.
type question struct {
	// ask puts the question to the i-th nearest drive.
	ask func(i int, p *peer, done func(Reply))
	// first is how many drives to ask at once, or 0 for all. The others are asked
	// when one of those fails or is slow.
	first int
	// enough says when to stop waiting; nil means a quorum of successes.
	enough func(view) bool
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
			return nil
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
