package drill

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// Keys rotate, so that each history is short enough to check, and is then dropped.
// A key is hot when new. It then cools for long enough to be purged and moved.
const (
	liveKeys = 24
	hotKeys  = 3
	// A key takes no more writes once maxUnknown have had unknown outcomes, as each
	// doubles the check's work; and no more operations but scans after maxOps.
	maxUnknown = 5
	maxOps     = 600
	// scanKeys is the most live keys that a scan spans.
	scanKeys = 4
)

// key is a key and all that has been done to it.
type key struct {
	name string
	// users counts the operations that will add to the history.
	users sync.WaitGroup

	mu       sync.Mutex
	history  []op
	unknowns int
	// seen has the last two values that anyone saw, for conditions.
	seen [2]sighting
}

type sighting struct {
	value   valueID
	version client.Version
}

func (k *key) add(o op) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.history = append(k.history, o)
	if o.outcome == unknown {
		k.unknowns++
	}
	if o.outcome == done && o.version != "" && o.value != k.seen[0].value {
		k.seen = [2]sighting{{o.value, o.version}, k.seen[0]}
	}
}

func (k *key) state() (seen [2]sighting, readable, writable bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.seen, len(k.history) < maxOps, len(k.history) < maxOps && k.unknowns < maxUnknown
}

// keyring is the keys in use.
type keyring struct {
	mu   sync.Mutex
	made int
	live []*key // oldest first
	// buried has the most recent keys to be deleted for good.
	buried map[string]grave
	graves []string // oldest first
}

type grave struct {
	since time.Duration
	// late values may yet appear, because their writes' outcomes are unknown.
	late []valueID
}

// maxBuried bounds how many deleted keys are watched: those of about ten hours.
const maxBuried = 20000

// spread gives a name a prefix anywhere in the routing space.
func spread(dice *rand.Rand, name string) string {
	return string([]byte{byte(dice.IntN(256)), byte(dice.IntN(256))}) + "/" + name
}

// rotate makes a key, and returns the oldest if there are now too many.
func (r *keyring) rotate(dice *rand.Rand) *key {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.made++
	if r.live = append(r.live, &key{name: spread(dice, fmt.Sprint("key-", r.made))}); len(r.live) <= liveKeys {
		return nil
	}
	oldest := r.live[0]
	r.live = slices.Delete(r.live, 0, 1)
	return oldest
}

func (r *keyring) takeAll() []*key {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := r.live
	r.live = nil
	return all
}

// use picks a key, most often a hot one. The caller ends the use.
func (r *keyring) use(dice *rand.Rand) *key {
	r.mu.Lock()
	defer r.mu.Unlock()
	from := r.live
	if dice.IntN(5) > 0 {
		from = from[max(0, len(from)-hotKeys):]
	}
	k := from[dice.IntN(len(from))]
	k.users.Add(1)
	return k
}

// useSpan picks some neighbouring keys, in order. The caller ends their use.
func (r *keyring) useSpan(dice *rand.Rand) []*key {
	r.mu.Lock()
	defer r.mu.Unlock()
	keys := slices.SortedFunc(slices.Values(r.live), func(a, b *key) int { return strings.Compare(a.name, b.name) })
	keys = keys[dice.IntN(len(keys)):]
	keys = keys[:min(len(keys), scanKeys)]
	for _, k := range keys {
		k.users.Add(1)
	}
	return keys
}

// bury starts to watch a key that has been deleted.
func (r *keyring) bury(k *key, now time.Duration) {
	var late []valueID
	for _, o := range k.history {
		if o.outcome == unknown {
			late = append(late, o.value)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.buried == nil {
		r.buried = map[string]grave{}
	}
	r.buried[k.name] = grave{now, late}
	if r.graves = append(r.graves, k.name); len(r.graves) > maxBuried {
		delete(r.buried, r.graves[0])
		r.graves = r.graves[1:]
	}
}

// risen reports whether a read that started at a time should not have found an item.
func (r *keyring) risen(item client.Item, start time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	g, buried := r.buried[string(item.Key)]
	return buried && g.since < start && !slices.Contains(g.late, identify(item.Value))
}
