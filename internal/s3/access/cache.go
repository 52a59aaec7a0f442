package access

import (
	"context"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/sigv4"
)

const (
	// CacheLife is how long a key is believed, from the start of the read that found it.
	// It is thus the longest that a revoked key can begin requests, whatever is down.
	CacheLife = 5 * time.Second
	maxCached = 4096
)

// Grant is a key with its secret.
type Grant struct {
	Key
	Secret *sigv4.Secret

	expires time.Time
}

// Cache remembers the keys in use. It forgets misses, so a new key works at once.
// It is safe for concurrent use.
type Cache struct {
	keys *Keys

	mu     sync.RWMutex
	grants map[string]*Grant
}

// NewCache returns an empty cache.
func NewCache(keys *Keys) *Cache { return &Cache{keys: keys, grants: map[string]*Grant{}} }

// Get fails as Keys.Get does.
func (c *Cache) Get(ctx context.Context, id string) (*Grant, error) {
	now := time.Now()
	c.mu.RLock()
	grant := c.grants[id]
	c.mu.RUnlock()
	if grant != nil && now.Before(grant.expires) {
		return grant, nil
	}
	key, secret, err := c.keys.Get(ctx, id)
	if err != nil {
		return nil, err
	}
	grant = &Grant{key, sigv4.NewSecret(secret), now.Add(CacheLife)}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.grants) >= maxCached {
		clear(c.grants)
	}
	c.grants[key.ID] = grant
	return grant, nil
}
