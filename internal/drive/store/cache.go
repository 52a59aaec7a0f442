package store

import (
	"bytes"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	cacheShards = 64
	// A fill is dropped if any key of its stripe was written meanwhile.
	shardStripes = 32
	// entryOverhead is what an entry takes beyond its pair.
	entryOverhead = 112
)

// cache keeps recent headers, and so small values, decoded no further than their bytes.
// It also remembers that a key is absent.
//
// It never shows a state older than one that the engine has shown. The committer
// freezes a key before the commit that changes it, and thaws it afterwards. A frozen
// entry holds only until the engine's generation changes. Readers then go to the
// engine, and what they find there is not kept.
type cache struct {
	engine engine.Engine
	seed   maphash.Seed
	limit  int // bytes for each shard
	shards [cacheShards]cacheShard
}

type cacheShard struct {
	mu      sync.Mutex
	entries map[uint64]cacheEntry // by hash; of two keys with the same, the later stays
	bytes   int
	// stripes count freezes and thaws, so one that is odd is frozen.
	stripes [shardStripes]uint64
}

// pair is an engine key and its header in one allocation, since a hit costs mostly the
// memory that it touches. It is never modified.
type pair struct {
	bytes []byte
	split int
}

// newPair leaves room to append a header of that size.
func newPair(key []byte, room int) pair {
	return pair{append(append(slices.Grow([]byte(nil), 1+len(key)+room), kindHeader), key...), 1 + len(key)}
}

func (p pair) engineKey() []byte { return p.bytes[:p.split:p.split] }
func (p pair) key() []byte       { return p.bytes[1:p.split] }

// encoded returns nil if the key is absent.
func (p pair) encoded() []byte {
	if len(p.bytes) == p.split {
		return nil
	}
	return p.bytes[p.split:]
}

type cacheEntry struct {
	pair
	frozenAt uint64 // the generation
	frozen   bool
	used     bool // since eviction last passed it
}

// ticket is the right to fill an entry that was missing.
type ticket struct {
	hash, seen uint64
}

func newCache(e engine.Engine, bytes int64) *cache {
	c := &cache{engine: e, seed: maphash.MakeSeed(), limit: int(bytes / cacheShards)}
	for i := range c.shards {
		c.shards[i].entries = map[uint64]cacheEntry{}
	}
	return c
}

func (c *cache) locate(hash uint64) (*cacheShard, *uint64) {
	shard := &c.shards[hash%cacheShards]
	return shard, &shard.stripes[hash/cacheShards%shardStripes]
}

// get returns a key's header, or else a ticket. Take the engine's view after that.
func (c *cache) get(key []byte) (encoded []byte, hit bool, t ticket) {
	hash := maphash.Bytes(c.seed, key)
	shard, stripe := c.locate(hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	e, found := shard.entries[hash]
	if !found || !bytes.Equal(e.key(), key) || e.frozen && e.frozenAt != c.engine.Generation() {
		return nil, false, ticket{hash, *stripe}
	}
	if !e.used {
		e.used = true
		shard.entries[hash] = e
	}
	return e.encoded(), true, ticket{}
}

func (c *cache) fill(t ticket, key, encoded []byte) {
	p := newPair(key, len(encoded))
	p.bytes = append(p.bytes, encoded...)
	shard, stripe := c.locate(t.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if *stripe == t.seen && t.seen%2 == 0 {
		c.set(shard, t.hash, p)
	}
}

func (c *cache) freeze(key []byte) {
	hash := maphash.Bytes(c.seed, key)
	shard, stripe := c.locate(hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	*stripe |= 1
	if e, found := shard.entries[hash]; found && !e.frozen {
		e.frozen, e.frozenAt = true, c.engine.Generation()
		shard.entries[hash] = e
	}
}

// thaw gives a key the header that was committed. If the commit failed, the key stays frozen.
func (c *cache) thaw(p pair) {
	hash := maphash.Bytes(c.seed, p.key())
	shard, stripe := c.locate(hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	*stripe += *stripe % 2
	c.set(shard, hash, p)
}

// freezeAll forgets everything, and keeps nothing until thawAll.
func (c *cache) freezeAll() {
	c.eachShard(func(shard *cacheShard) {
		shard.entries, shard.bytes = map[uint64]cacheEntry{}, 0
		for i := range shard.stripes {
			shard.stripes[i] |= 1
		}
	})
}

func (c *cache) thawAll() {
	c.eachShard(func(shard *cacheShard) {
		for i := range shard.stripes {
			shard.stripes[i] += shard.stripes[i] % 2
		}
	})
}

// forget drops what is cached, so that reads meet the medium again.
func (c *cache) forget() {
	c.eachShard(func(shard *cacheShard) { shard.entries, shard.bytes = map[uint64]cacheEntry{}, 0 })
}

func (c *cache) eachShard(change func(*cacheShard)) {
	for i := range c.shards {
		c.shards[i].mu.Lock()
		change(&c.shards[i])
		c.shards[i].mu.Unlock()
	}
}

// set needs the shard's lock. It evicts at random, sparing once what was used.
func (c *cache) set(shard *cacheShard, hash uint64, p pair) {
	old, found := shard.entries[hash]
	if shard.bytes += cap(p.bytes) - cap(old.bytes); !found {
		shard.bytes += entryOverhead
	}
	shard.entries[hash] = cacheEntry{pair: p, used: old.used}
	for shard.bytes > c.limit {
		for hash, e := range shard.entries {
			if e.used {
				e.used = false
				shard.entries[hash] = e
				continue
			}
			delete(shard.entries, hash)
			if shard.bytes -= entryOverhead + cap(e.bytes); shard.bytes <= c.limit {
				return
			}
		}
	}
}
