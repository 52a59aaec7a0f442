package pebbledb

import (
	"sync"
	"time"
)

// rangeFlushDelay is how soon a range delete is flushed, and so begins to free space.
const rangeFlushDelay = 10 * time.Second

// lateFlush stands in for Pebble's FlushDelayDeleteRange, whose timer panics if the log
// has failed in the meantime.
type lateFlush struct {
	mu    sync.Mutex
	timer *time.Timer // nil unless a flush is due
}

func (l *lateFlush) schedule(d *DB) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		return
	}
	l.timer = time.AfterFunc(rangeFlushDelay, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.timer != nil && d.failure() == nil {
			_, _ = d.db.AsyncFlush() // a full memtable is flushed anyway
		}
		l.timer = nil
	})
}

func (l *lateFlush) cancel() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		l.timer.Stop()
		l.timer = nil
	}
}
