package pebbledb

import (
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// failurePause is how long a compaction's slot stays taken after one has failed.
// Pebble would retry at once, and spend a core on a damaged block for ever.
const failurePause = time.Second

// scheduler paces compactions while they fail.
type scheduler struct {
	pebble.CompactionScheduler
	log *logger
}

// newScheduler builds on the default scheduler less its 100 ms ticker, which keeps
// an idle drive awake. Flushes and finished compactions still start the next one.
func newScheduler(log *logger) scheduler {
	return scheduler{pebble.NewConcurrencyLimitSchedulerWithNoPeriodicGrantingForTest(), log}
}

func (s scheduler) Register(goroutines int, db pebble.DBForCompaction) {
	s.CompactionScheduler.Register(goroutines, scheduled{db, s.log})
}

func (s scheduler) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	granted, slot := s.CompactionScheduler.TrySchedule()
	if !granted {
		return false, nil
	}
	return true, newGrant(slot, s.log)
}

// scheduled catches the grants that are made when a slot comes free.
type scheduled struct {
	pebble.DBForCompaction
	log *logger
}

func (s scheduled) Schedule(slot pebble.CompactionGrantHandle) bool {
	return s.DBForCompaction.Schedule(newGrant(slot, s.log))
}

type grant struct {
	pebble.CompactionGrantHandle
	log      *logger
	failures int64 // of background work, when it began
}

func newGrant(slot pebble.CompactionGrantHandle, log *logger) grant {
	return grant{slot, log, log.failures.Load()}
}

func (g grant) Done() {
	if g.log.failures.Load() == g.failures {
		g.CompactionGrantHandle.Done()
		return
	}
	time.AfterFunc(failurePause, g.CompactionGrantHandle.Done)
}
