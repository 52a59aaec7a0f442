package gossip

import (
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"time"
)

// One join that succeeds brings every member that the peer knows, and each costs
// a full exchange of state, so a round tries only a few addresses.
const joinsPerRound, lonelyJoins = 2, 9

// rejoinPace is the pause between rounds, which doubles from first to slowest.
type rejoinPace struct{ first, slowest time.Duration }

// rejoinLoop keeps trying the seeds and every address that once held a member.
// Memberlist forgets the dead and never dials them again, so without this the
// sides of a long partition would stay apart.
func (n *Node) rejoinLoop(seeds []string, pace rejoinPace) {
	for pause := pace.first; ; {
		absent := slices.DeleteFunc(slices.Concat(seeds, n.roster.absent()), n.roster.livesAt)
		slices.Sort(absent)
		absent = slices.Compact(absent)
		rand.Shuffle(len(absent), func(i, j int) { absent[i], absent[j] = absent[j], absent[i] })
		// A node that knows nobody tries harder, since most of its seeds may be down.
		for _, addr := range absent[:min(len(absent), max(joinsPerRound, lonelyJoins+1-n.roster.livingCount()))] {
			n.tasks.add(task{kind: taskJoin, addr: addr})
		}
		select {
		case <-time.After(pause):
			pause = min(2*pause, pace.slowest)
		case <-n.lost:
			pause = pace.first
		case <-n.ctx.Done():
			return
		}
	}
}

// join exchanges full state with whatever target resolves to. Of a name's
// addresses it skips those of living members.
func (n *Node) join(target string) {
	addrs, err := resolve(n.ctx, target)
	if err != nil && n.ctx.Err() == nil {
		n.log.warnRarely("cannot resolve a gossip seed", "seed", target, "error", err)
	}
	for _, resolved := range addrs {
		addr := resolved.String()
		if resolved == n.addr || addr != target && n.roster.livesAt(addr) {
			continue
		}
		if _, err := n.list.Join([]string{addr}); err != nil && n.ctx.Err() == nil {
			n.explainJoin(addr, err)
		}
	}
}

// explainJoin goes by the error's text, since memberlist keeps nothing else.
func (n *Node) explainJoin(addr string, err error) {
	text := strings.Join(strings.Fields(err.Error()), " ")
	switch {
	case strings.Contains(text, errUnreachable.Error()), strings.Contains(text, os.ErrDeadlineExceeded.Error()),
		strings.Contains(text, net.ErrClosed.Error()):
		n.log.Debug("gossip peer unreachable", "peer", addr, "error", text)
	case strings.Contains(text, undecryptable):
		n.log.warnRarely(refusedKey, "peer", addr)
	default:
		n.log.warnRarely("a gossip peer would not join; it may belong to another cluster", "peer", addr, "error", text)
	}
}
