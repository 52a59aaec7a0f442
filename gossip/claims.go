package gossip

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"sort"
	"sync"

	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	maxRegions = 256
	// maxClaimBytes bounds one region's claim: its bounds, plus spanOverhead for
	// each span.
	maxClaimBytes = 1 << 20
	spanOverhead  = 16
)

// claim is what one region says it owns. Its spans are sorted, disjoint and
// never changed.
type claim struct {
	version uint64
	spans   []rangetable.Span
}

func (c claim) contains(key string) bool {
	k := rangetable.Key(key)
	after := sort.Search(len(c.spans), func(i int) bool { return c.spans[i].Start > k })
	return after > 0 && c.spans[after-1].Contains(k)
}

// normalize returns a sorted, merged copy of spans within maxClaimBytes, and how
// many spans did not fit.
func normalize(spans []rangetable.Span) (kept []rangetable.Span, dropped int) {
	sorted := slices.DeleteFunc(slices.Clone(spans), rangetable.Span.Empty)
	slices.SortFunc(sorted, func(a, b rangetable.Span) int { return cmp.Compare(a.Start, b.Start) })
	for _, s := range sorted {
		last := len(kept) - 1
		switch {
		case last < 0 || kept[last].End != "" && kept[last].End < s.Start:
			kept = append(kept, s)
		case kept[last].End != "" && (s.End == "" || s.End > kept[last].End):
			kept[last].End = s.End
		}
	}
	size := 0
	for i, s := range kept {
		if size += len(s.Start) + len(s.End) + spanOverhead; size > maxClaimBytes {
			return slices.Clone(kept[:i]), len(kept) - i
		}
	}
	return kept, 0
}

// claims holds the highest claim heard from each region.
type claims struct {
	mu       sync.RWMutex
	byRegion map[string]claim
	sum      uint64 // a hash of the regions and their versions
}

func newClaims() *claims { return &claims{byRegion: map[string]claim{}} }

// wants reports whether put would take such a claim.
func (c *claims) wants(region string, version uint64) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.wantsLocked(region, version)
}

func (c *claims) wantsLocked(region string, version uint64) bool {
	if held, ok := c.byRegion[region]; ok {
		return version > held.version
	}
	return len(c.byRegion) < maxRegions
}

func (c *claims) put(region string, next claim) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.wantsLocked(region, next.version) {
		return false
	}
	c.byRegion[region] = next
	h := fnv.New64a()
	for _, name := range slices.Sorted(maps.Keys(c.byRegion)) {
		fmt.Fprintf(h, "%q%d", name, c.byRegion[name].version)
	}
	c.sum = h.Sum64()
	return true
}

func (c *claims) get(region string) claim {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.byRegion[region]
}

// fingerprint is equal on nodes that hold the same claims.
func (c *claims) fingerprint() uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.sum
}

func (c *claims) versions() map[string]uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	versions := make(map[string]uint64, len(c.byRegion))
	for region, held := range c.byRegion {
		versions[region] = held.version
	}
	return versions
}

func (c *claims) owner(key string) (owner string, ok bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	var best uint64
	for region, held := range c.byRegion {
		better := !ok || held.version > best || held.version == best && region < owner
		if better && held.contains(key) {
			owner, best, ok = region, held.version, true
		}
	}
	return owner, ok
}
