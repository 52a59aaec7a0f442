package store

import (
	"hash/maphash"
	"sync"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	cacheShards = 64
	// A fill is dropped if any key of its stripe was written meanwhile.
	shardStripes = 32
	// entryOverhead is what an entry takes beyond its key and header.
	entryOverhead = 128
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
	entries map[string]*cacheEntry
	bytes   int
	// stripes count freezes and thaws, so one that is odd is frozen.
	stripes [shardStripes]uint64
}

type cacheEntry struct {
	encoded  []byte // never modified; nil if the key is absent
	frozenAt uint64 // the generation
	frozen   bool
	used     bool // since eviction last passed it
}

// ticket is the right to fill an entry that was missing.
type ticket struct {
	shard  *cacheShard
	stripe *uint64
	seen   uint64
}

func newCache(e engine.Engine, bytes int64) *cache {
	c := &cache{engine: e, seed: maphash.MakeSeed(), limit: int(bytes / cacheShards)}
	for i := range c.shards {
		c.shards[i].entries = map[string]*cacheEntry{}
	}
	return c
}

func (c *cache) locate(hash uint64) (*cacheShard, *uint64) {
	shard := &c.shards[hash%cacheShards]
	return shard, &shard.stripes[hash/cacheShards%shardStripes]
}

// get returns a key's header, or else a ticket. Take the engine's view after that.
func (c *cache) get(key []byte) (encoded []byte, hit bool, t ticket) {
	shard, stripe := c.locate(maphash.Bytes(c.seed, key))
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if e := shard.entries[string(key)]; e != nil && (!e.frozen || e.frozenAt == c.engine.Generation()) {
		e.used = true
		return e.encoded, true, ticket{}
	}
	return nil, false, ticket{shard, stripe, *stripe}
}

func (c *cache) fill(t ticket, key, encoded []byte) {
	t.shard.mu.Lock()
	defer t.shard.mu.Unlock()
	if *t.stripe == t.seen && t.seen%2 == 0 {
		c.set(t.shard, string(key), encoded)
	}
}

func (c *cache) freeze(key string) {
	shard, stripe := c.locate(maphash.String(c.seed, key))
	shard.mu.Lock()
	defer shard.mu.Unlock()
	*stripe |= 1
	if e := shard.entries[key]; e != nil && !e.frozen {
		e.frozen, e.frozenAt = true, c.engine.Generation()
	}
}

// thaw gives a key the header that was committed. If the commit failed, the key stays frozen.
func (c *cache) thaw(key string, encoded []byte) {
	shard, stripe := c.locate(maphash.String(c.seed, key))
	shard.mu.Lock()
	defer shard.mu.Unlock()
	*stripe += *stripe % 2
	c.set(shard, key, encoded)
}

// freezeAll forgets everything, and keeps nothing until thawAll.
func (c *cache) freezeAll() {
	c.eachShard(func(shard *cacheShard) {
		shard.entries, shard.bytes = map[string]*cacheEntry{}, 0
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
	c.eachShard(func(shard *cacheShard) { shard.entries, shard.bytes = map[string]*cacheEntry{}, 0 })
}

func (c *cache) eachShard(change func(*cacheShard)) {
	for i := range c.shards {
		c.shards[i].mu.Lock()
		change(&c.shards[i])
		c.shards[i].mu.Unlock()
	}
}

// set needs the shard's lock. It evicts at random, sparing once what was used.
func (c *cache) set(shard *cacheShard, key string, encoded []byte) {
	e := shard.entries[key]
	if e == nil {
		e = new(cacheEntry)
		shard.entries[key] = e
		shard.bytes += entryOverhead + len(key)
	}
	shard.bytes += cap(encoded) - cap(e.encoded)
	e.encoded, e.frozen = encoded, false
	for shard.bytes > c.limit {
		for key, e := range shard.entries {
			if e.used {
				e.used = false
				continue
			}
			delete(shard.entries, key)
			if shard.bytes -= entryOverhead + len(key) + cap(e.encoded); shard.bytes <= c.limit {
				return
			}
		}
	}
}
