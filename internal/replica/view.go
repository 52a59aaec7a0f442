package replica

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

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
	// must has the drives without which there is no quorum.
	must driveSet
}

// driveSet has a bit for each index in a row's Drives.
type driveSet uint8

func tailOf(row *rangetable.Row) driveSet { return 1 << (len(row.Drives) - 1) }

func newView(env Env, row *rangetable.Row) view { return newViewIn(nil, env, row) }

// newViewIn uses the room of an empty slice.
func newViewIn(room []peer, env Env, row *rangetable.Row) view {
	all := row.All()
	peers := slices.Grow(room, len(all))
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

// prefer moves a drive to the front, if it is there.
func (v view) prefer(id rangetable.DriveID) {
	for i, p := range v.peers {
		if p.ref.ID == id {
			copy(v.peers[1:], v.peers[:i])
			v.peers[0] = p
			return
		}
	}
}

func (v view) has(id rangetable.DriveID, property func(*peer) bool) bool {
	p := v.find(id)
	return p != nil && property(p)
}

func (v view) quorum(property func(*peer) bool) bool {
	for i := 0; v.must>>i != 0; i++ {
		if v.must>>i&1 != 0 && !v.has(v.row.Drives[i].ID, property) {
			return false
		}
	}
	return v.row.Quorum(func(id rangetable.DriveID) bool { return v.has(id, property) })
}

func (v view) anyOK() bool { return slices.ContainsFunc(v.peers, func(p peer) bool { return p.ok() }) }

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
		if near := (view{v.row, v.peers[:n], v.must}); near.quorum(func(*peer) bool { return true }) {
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
