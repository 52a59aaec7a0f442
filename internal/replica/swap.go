package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// maxBallots bounds a swap's attempts, whatever its deadline.
	maxBallots = 1000
	// maxYields is how often a proposer waits for a rival before taking it for dead.
	maxYields = 3
	// A wait doubles this many times, up to maxBackoff. Longer ones would let more
	// swaps go by than a version remembers.
	maxBackoffDoublings = 3
	maxBackoff          = time.Second
)

var errContended = errors.New("other swaps of this key kept interrupting")

// Condition is what a swap expects: a live record with this Token, or, if that
// is empty, no live record.
type Condition struct {
	Token string
}

func (c Condition) holds(v Version) bool {
	if c.Token == "" {
		return !v.Live()
	}
	return v.Live() && v.Token() == c.Token
}

// Swap stores a change if the condition holds, and else fails with ErrConflict.
//
// Contenders that read the same stamp agree on its successor by Disk Paxos over
// two more records. A proposer raises promise to its ballot, reads accept and
// adopts any choice found there, raises accept, and reads promise again. If no
// higher ballot has appeared by then, every later proposer will read this choice,
// so it is final. Whoever sees that first raises it as data, also for a rival.
func (s Store) Swap(ctx context.Context, key rangetable.Key, cond Condition, change Change) (Version, error) {
	for {
		p := s.newProposer(key, cond, change)
		version, err := p.swap(ctx)
		// An expired key is contended for by swaps that saw it alive, too. Losing to one of
		// those does not show that the key has a value. Each time round takes another such swap.
		if !errors.Is(err, ErrConflict) || cond.Token != "" || !p.baseExpires {
			return version, err
		}
	}
}

func (s Store) newProposer(key rangetable.Key, cond Condition, change Change) *proposer {
	p := &proposer{
		data: s.register(key, kindData), promise: s.register(key, kindPromise), accept: s.register(key, kindAccept),
		id: s.Env.Random(), cond: cond, change: change,
	}
	p.change.Value = bytes.Clone(change.Value) // as in Write
	p.data.guard, p.promise.guard, p.accept.guard = p.guard, p.guard, p.guard
	return p
}

func (p *proposer) swap(ctx context.Context) (Version, error) {
	result, err := p.run(ctx)
	if err == nil && result == won && p.change.Everywhere {
		err = p.data.raiseEverywhere(ctx, newRecord(p.mine, p.change.Value), view{}, nil)
	}
	switch {
	case err != nil:
		return Version{}, p.exposed.classify(err)
	case result == won:
		return p.mine, nil
	case result == lost:
		return Version{}, ErrConflict
	}
	return Version{}, fmt.Errorf("%w: later writes or a purge hid which swap won", ErrUnknown)
}

type outcome int

const (
	undecided outcome = iota
	won
	lost
	// superseded: a later stamp is being contended, so this one's ballots are over.
	superseded
)

// proposer is one swap.
type proposer struct {
	data, promise, accept register
	id                    uint64
	cond                  Condition
	change                Change

	base   Stamp  // whose successor is being chosen; fixed once exposed
	baseOp uint64 // the operation that wrote base
	// baseExpires means that the last look found a value with an expiry, and went on.
	baseExpires bool
	mine        Version // the successor if this swap wins
	// purges is the range's count when the key was last read. A purge may drop the
	// Paxos records, so a ballot does not outlive one that may have touched the key.
	purges uint64
	// purged means that one happened while our choice may have been out there.
	purged   bool
	round    uint64 // the highest seen for base
	seenData view
	exposed  exposure // counts attempts to store mine in accept
}

func (p *proposer) run(ctx context.Context) (outcome, error) {
	last, yielded := undecided, 0
	for attempt := range maxBallots {
		started, rival := p.data.Env.Now(), p.promise.peek(ctx)
		result, err := p.look(ctx)
		if err != nil || result != undecided {
			return result, err
		}
		if last == superseded && p.exposed.Load() > 0 {
			return superseded, nil
		}
		// A rival that is under way will settle the matter for us too, unless we interrupt it.
		if other := rival(); other.Stamp == p.base && other.ballot.round > 0 && other.ballot.proposer != p.id && yielded < maxYields {
			p.round, last, yielded = max(p.round, other.ballot.round), undecided, yielded+1
			err = p.backOff(ctx, started, yielded)
		} else if last, err = p.runBallot(ctx); err == nil && last == undecided {
			yielded, err = 0, p.backOff(ctx, started, attempt)
		}
		if (err != nil && !errors.Is(err, errPurged)) || last == won || last == lost {
			return last, err
		}
	}
	return undecided, errContended
}

// backOff waits in proportion to the round trips just made, and by chance.
func (p *proposer) backOff(ctx context.Context, started time.Time, doublings int) error {
	env := p.data.Env
	took := min(max(env.Now().Sub(started), time.Millisecond), maxBackoff)
	window := min(took<<min(doublings, maxBackoffDoublings), maxBackoff)
	if _, err := env.NewSignal().Wait(ctx, window/2+time.Duration(env.Random()%uint64(window))); err != nil {
		return fmt.Errorf("%w: %w", errContended, err)
	}
	return nil
}

// peek asks the nearest drive for the register's version, beside whatever the
// caller does next. The result is a hint: the zero Version if there is no answer yet.
func (r register) peek(ctx context.Context) func() Version {
	var seen atomic.Pointer[[]byte]
	if row, err := r.Router.Route(ctx, r.at); err == nil && !row.Sealed {
		if peers := newView(r.Env, row.At(r.at)).peers; len(peers) > 0 {
			peers[0].drive.Send(Request{Op: OpVersion, Epoch: row.Epoch, Key: r.key}, func(reply Reply) { seen.Store(&reply.Record.Version) })
		}
	}
	return func() (v Version) {
		if raw := seen.Load(); raw != nil {
			v, _ = ParseVersion(*raw)
		}
		return v
	}
}

// look reads the key. Until our choice may be out there, that is all it takes
// to fail, or to start over from a newer stamp.
func (p *proposer) look(ctx context.Context) (outcome, error) {
	unguarded := p.data
	unguarded.guard = func(*rangetable.Row) error { return p.data.rules().permitSwaps() }
	record, seen, err := unguarded.read(ctx)
	if err != nil {
		return undecided, err
	}
	current, err := ParseVersion(record.Version)
	if err != nil {
		return undecided, err
	}
	exposed := p.exposed.Load() > 0
	p.purged = exposed && (p.purged || !spared(seen.row, p.purges, p.data.key))
	p.seenData, p.purges = seen, seen.row.Purges
	if exposed {
		result := p.verdict(current.Stamp, current.Winners)
		// After a purge, ballots on base are sound only if it is provably still the
		// key's record. No record at all proves nothing: it may have come and gone.
		if intact := len(record.Version) > 0 && current.Stamp == p.base && current.op() == p.baseOp; result == undecided && p.purged && !intact {
			return superseded, nil
		}
		return result, nil
	}
	holds := p.cond.holds(current.asOf(p.data.Env))
	if p.baseExpires = holds && current.Expiry != 0; !holds {
		return lost, nil
	}
	if current.Stamp != p.base {
		p.base, p.round = current.Stamp, 0
	}
	p.baseOp = current.op()
	winners := append([]uint64{p.id}, current.Winners[:min(len(current.Winners), maxWinners-1)]...)
	p.mine = Version{Stamp: p.base.successor(), Tombstone: p.change.Delete, Expiry: p.data.expiry(p.change), Winners: winners}
	return undecided, nil
}

// verdict looks up base's successor among the winners that a later stamp names.
func (p *proposer) verdict(later Stamp, winners []uint64) outcome {
	if later.Time != p.base.Time || later.Writer != p.base.Writer ||
		later.Step <= p.base.Step || later.Step-p.base.Step > uint64(len(winners)) {
		return undecided
	}
	i := int(later.Step - p.base.Step - 1)
	switch {
	case winners[i] == p.id:
		return won
	case p.purged && p.base.Writer == 0 && (p.base.Step == 0 || i+1 >= len(winners) || winners[i+1] != p.baseOp):
		// A lineage that begins with a swap on no record begins again after a purge.
		return undecided
	}
	return lost
}

func (p *proposer) guard(row *rangetable.Row) error {
	if err := p.data.rules().permitSwaps(); err != nil {
		return err
	}
	if !spared(row, p.purges, p.data.key) {
		return errPurged
	}
	p.purges = row.Purges
	return nil
}

func (p *proposer) runBallot(ctx context.Context) (outcome, error) {
	p.round = max(p.round+1, uint64(max(p.data.Env.Now().Unix(), 0)))
	mine := ballot{round: p.round, proposer: p.id}
	if err := p.promise.raise(ctx, newRecord(Version{Stamp: p.base, ballot: mine}, nil), view{}, nil); err != nil {
		return undecided, err
	}
	rival := p.promise.peek(ctx)
	record, seen, err := p.accept.fetchRetrying(ctx)
	if err != nil {
		return undecided, err
	}
	prior, err := ParseVersion(record.Version)
	if err != nil {
		return undecided, err
	}
	// Any accept record of a later stamp, like the mark on this one, shows that
	// a quorum already holds this stamp's successor or something above it.
	if p.base.Less(prior.Stamp) || (prior.Stamp == p.base && prior.ballot == decided) {
		if result := p.verdict(prior.successor(), prior.Winners); result != undecided {
			return result, nil
		}
		return superseded, nil
	}
	// A ballot that has already lost need not put its choice out there.
	if other := rival(); other.Stamp == p.base && mine.less(other.ballot) {
		p.round = max(p.round, other.ballot.round)
		return undecided, nil
	}
	choice, value := p.mine, p.change.Value
	if len(record.Version) > 0 && prior.Stamp == p.base && len(prior.Winners) > 0 {
		choice, value = prior, record.Value
	}
	choice.Stamp, choice.ballot = p.base, mine
	var exposed *exposure
	if choice.Winners[0] == p.id {
		exposed = &p.exposed
	}
	if err := p.accept.raise(ctx, newRecord(choice, value), seen, exposed); err != nil {
		return undecided, err
	}
	top, _, err := p.promise.collect(ctx)
	switch {
	case err != nil:
		return undecided, err
	case p.base.Less(top.Stamp):
		return superseded, nil
	case top.ballot != mine:
		p.round = max(p.round, top.ballot.round)
		return undecided, nil
	}
	return p.finish(ctx, choice, value)
}

// finish raises the final choice as data. It then shrinks the accept record to a
// mark, without waiting: a mark that is lost only costs space.
func (p *proposer) finish(ctx context.Context, choice Version, value []byte) (outcome, error) {
	accepted, mark := newRecord(choice, value), choice
	mark.ballot = decided
	choice.Stamp, choice.ballot = p.base.successor(), ballot{}
	if err := p.data.raise(ctx, newRecord(choice, value), p.seenData, nil); err != nil {
		return undecided, err
	}
	if row, err := p.accept.Router.Route(ctx, p.accept.at); err == nil && !row.Sealed && p.guard(row) == nil {
		put := Request{Op: OpRaise, Epoch: row.Epoch, Key: p.accept.key, Record: newRecord(mark, nil), Expect: accepted.Version}
		for _, peer := range newView(p.accept.Env, row.At(p.accept.at)).peers {
			raiseOne(peer.drive, put, maxRaiseTries, func(Reply) {})
		}
	}
	if choice.Winners[0] == p.id {
		return won, nil
	}
	return lost, nil
}

func (r register) fetchRetrying(ctx context.Context) (record Record, seen view, err error) {
	err = r.step(ctx, func(row *rangetable.Row, attempt int) (err error) {
		record, seen, err = r.fetch(ctx, row, 0, attempt)
		return err
	})
	return record, seen, err
}
