package gossip

import (
	"cmp"
	"maps"
	"slices"
	"sync"
)

const (
	maxMembers   = 1024
	maxAddresses = 2 * maxMembers
)

// roster is our own copy of the membership, built from events. Memberlist's
// list drops the dead and is made of pointers that it goes on changing.
type roster struct {
	mu      sync.RWMutex
	clock   uint64 // orders changes, to forget the oldest first
	members map[string]entry
	alive   map[string]int    // living members by gossip address
	seen    map[string]uint64 // every gossip address, and when it last mattered
}

type entry struct {
	Member
	gossipAddr string
	changed    uint64
}

func newRoster() *roster {
	return &roster{members: map[string]entry{}, alive: map[string]int{}, seen: map[string]uint64{}}
}

// hasRoom reports whether name is known, or can be without forgetting a living
// member.
func (r *roster) hasRoom(name string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if _, known := r.members[name]; known || len(r.members) < maxMembers {
		return true
	}
	return r.longestDead() != ""
}

func (r *roster) longestDead() string {
	var oldest entry
	for _, e := range r.members {
		if !e.Alive && (oldest.Name == "" || e.changed < oldest.changed) {
			oldest = e
		}
	}
	return oldest.Name
}

func (r *roster) set(m Member, gossipAddr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old, known := r.members[m.Name]
	if !known && len(r.members) >= maxMembers {
		delete(r.members, r.longestDead())
	}
	if old.Alive {
		if r.alive[old.gossipAddr]--; r.alive[old.gossipAddr] == 0 {
			delete(r.alive, old.gossipAddr)
		}
	}
	if m.Alive {
		r.alive[gossipAddr]++
	}
	r.see(gossipAddr)
	r.members[m.Name] = entry{m, gossipAddr, r.clock}
}

// remember adds an address to rejoin through.
func (r *roster) remember(addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.see(addr)
}

func (r *roster) see(addr string) {
	r.clock++
	r.seen[addr] = r.clock
	if len(r.seen) > maxAddresses {
		delete(r.seen, slices.MinFunc(r.absentLocked(), func(a, b string) int { return cmp.Compare(r.seen[a], r.seen[b]) }))
	}
}

func (r *roster) list() []Member {
	r.mu.RLock()
	defer r.mu.RUnlock()
	members := make([]Member, 0, len(r.members))
	for _, e := range r.members {
		members = append(members, e.Member)
	}
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members
}

func (r *roster) find(name string) (Member, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	e, ok := r.members[name]
	return e.Member, ok
}

// living returns the gossip addresses of living members.
func (r *roster) living() []string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Keys(r.alive))
}

func (r *roster) livingCount() int {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return len(r.alive)
}

func (r *roster) livesAt(addr string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.alive[addr] > 0
}

// absent returns the addresses seen before where no member now lives.
func (r *roster) absent() []string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.absentLocked()
}

func (r *roster) absentLocked() []string {
	var addrs []string
	for addr := range r.seen {
		if r.alive[addr] == 0 {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
