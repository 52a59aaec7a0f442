package store

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	// reserveShare is the reciprocal of the reserve's part of the capacity.
	reserveShare = 20

	// The medium is measured again after this long, or this many bytes.
	measureInterval = 100 * time.Millisecond
	measureBytes    = 1 << 20

	// reclaimInterval is the least time between compactions for want of space.
	reclaimInterval = 5 * time.Second
)

// need ranks writes by how soon they are refused as space runs out.
type need uint8

const (
	needNothing  need = iota // deletes, and puts that empty a value
	needNoGrowth             // puts that do not grow their record
	needReserve              // other puts with an empty value
	needRoom                 // all other puts
)

// demand is the space that a write asks for.
type demand struct {
	need    need  // the highest among its mutations
	culprit int   // the first mutation with that need
	growth  int64 // change in usage
	written int64 // bytes that go to the medium
}

func (d *demand) add(index int, key []byte, before, after *slot) {
	growth := after.cost(key) - before.cost(key)
	n := needRoom
	switch {
	case !after.exists, after.valueSize == 0 && before.valueSize > 0:
		// Even with a longer version: a full drive must be able to empty, and
		// a record can do this only once.
		n = needNothing
	case growth <= 0:
		n = needNoGrowth
	case after.valueSize == 0:
		n = needReserve
	}
	if n > d.need || d.culprit < 0 {
		d.need, d.culprit = n, index
	}
	d.growth += growth
	d.written += max(after.cost(key), int64(Overhead+len(key)))
}

// medium tracks the real space under the engine.
type medium struct {
	space      engine.Space
	measuredAt time.Time
	written    int64 // bytes accepted since measuredAt

	garbage     int64 // bytes replaced or deleted since reclaimedAt
	reclaimedAt time.Time
	reclaiming  atomic.Bool
}

// Usage returns the bytes used and the capacity. The capacity is the one
// configured, or less if the medium cannot supply that much.
func (s *Store) Usage() (used, capacity int64, err error) {
	space, err := s.engine.Space()
	if err != nil {
		return 0, 0, err
	}
	used = s.used.Load()
	capacity = used + max(space.Free-space.Headroom, 0)
	if s.capacity > 0 {
		capacity = min(capacity, s.capacity)
	}
	return used, capacity, nil
}

// checkSpace decides whether a store that holds used bytes can meet d. The
// caller holds commitMu.
func (s *Store) checkSpace(used int64, d demand) error {
	if s.capacity > 0 && d.growth > 0 && d.need >= needReserve {
		limit := s.capacity
		if d.need == needRoom {
			limit -= s.capacity / reserveShare
		}
		if used+d.growth > limit {
			return fmt.Errorf("%w: the drive holds %d of %d bytes", ErrNoSpace, used, s.capacity)
		}
	}
	return s.checkMedium(d.need, d.written)
}

// checkMedium refuses a write before the medium is full, which the engine
// would not survive. Lesser needs may go further into the engine's headroom.
// The caller holds commitMu.
func (s *Store) checkMedium(n need, size int64) error {
	m := &s.medium
	floor := m.space.Headroom
	switch n {
	case needNothing:
		floor /= 4
	case needNoGrowth, needReserve:
		floor /= 2
	}
	if m.space.Free-m.written-size < floor {
		return fmt.Errorf("%w: the medium has only %d bytes free", ErrNoSpace, m.space.Free)
	}
	m.written += size
	return nil
}

// measure refreshes the figures that checkMedium uses. The caller holds
// commitMu, and has no accepted write that is still to be committed.
func (s *Store) measure() error {
	m := &s.medium
	if m.written < measureBytes && time.Since(m.measuredAt) < measureInterval {
		return nil
	}
	space, err := s.engine.Space()
	if err != nil {
		return err
	}
	m.space, m.measuredAt, m.written = space, time.Now(), 0
	s.reclaim()
	return nil
}

// reclaim starts a compaction if the medium is short and enough has been
// deleted to be worth one. The engine compacts as it is written to, so left
// alone, one that is refusing writes would stay full.
func (s *Store) reclaim() {
	m := &s.medium
	short := m.space.Free < m.space.Headroom+maxGroupBytes
	worthwhile := m.garbage > min(s.used.Load()/reserveShare, m.space.Headroom)
	roomToWork := m.space.Free >= m.space.Headroom/4
	if !short || !worthwhile || !roomToWork || s.failure != nil ||
		time.Since(m.reclaimedAt) < reclaimInterval || !m.reclaiming.CompareAndSwap(false, true) {
		return
	}
	m.garbage, m.reclaimedAt = 0, time.Now()
	s.background.Go(func() {
		defer m.reclaiming.Store(false)
		if err := s.Compact(s.ctx, Span{}); err != nil && s.ctx.Err() == nil {
			s.log.Warn("cannot reclaim space", "err", err)
		}
	})
}
