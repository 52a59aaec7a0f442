package s3

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

// What requests reserve.
const (
	// freeCost and less is bounded by the limit on connections, and never waits behind a large body.
	freeCost = 32 << 10
	// streamCost is the one chunk that a transfer always holds, and its buffers. The object
	// library gives it more chunks only from windows that all transfers share.
	streamCost = 1280 << 10
	// pageCost is for a listing's entries and their XML.
	pageCost = 4 << 20

	// fixedMemory is the program, its connections, and those windows.
	fixedMemory = 224 << 20
)

// budget bounds the memory of all bodies under way. A request reserves at most once,
// so none waits while it holds any.
type budget struct {
	size     int64
	patience time.Duration
	free     *semaphore.Weighted
	reserved atomic.Int64
}

// newBudget leaves half of what is not fixed to garbage.
func newBudget(memory int64, patience time.Duration) *budget {
	size := (max(memory, MinMemory) - fixedMemory) / 2
	return &budget{size: size, patience: patience, free: semaphore.NewWeighted(size)}
}

// reserve sets memory aside until the request ends.
func (c *call) reserve(cost int64) error {
	if cost <= freeCost {
		return nil
	}
	b := c.gateway.budget
	if cost = min(cost, b.size); !b.free.TryAcquire(cost) {
		ctx, cancel := context.WithTimeout(c.ctx, b.patience)
		defer cancel()
		if b.free.Acquire(ctx, cost) != nil {
			return cmp.Or(c.ctx.Err(), fault.SlowDown.Errorf("The gateway's memory is taken by other transfers. Send fewer at once."))
		}
	}
	c.reserved += cost
	b.reserved.Add(cost)
	return nil
}

func (c *call) release() {
	if b := c.gateway.budget; c.reserved > 0 {
		b.reserved.Add(-c.reserved)
		b.free.Release(c.reserved)
	}
}

// reserveStream is for a transfer of all or part of an object of this size.
func (c *call) reserveStream(size int64) error {
	if size <= freeCost {
		return nil
	}
	return c.reserve(streamCost)
}
