package store

import "sync"

// maxGroupBytes bounds the writes that wait for the committer, and so a
// group, which is all of them. The last write admitted may overshoot it.
const maxGroupBytes = 8 << 20

// queue hands writes to the committer in order.
type queue struct {
	mu      sync.Mutex
	filled  sync.Cond
	emptied sync.Cond
	writes  []*Write
	bytes   int
	closed  bool
}

func (q *queue) init() { q.filled.L, q.emptied.L = &q.mu, &q.mu }

func (q *queue) push(w *Write) {
	size := w.size()
	q.mu.Lock()
	for q.bytes >= maxGroupBytes {
		q.emptied.Wait()
	}
	q.writes = append(q.writes, w)
	q.bytes += size
	q.mu.Unlock()
	q.filled.Signal()
}

// take waits for writes and returns them all; none means the queue is closed.
// It reuses spent, the result of the call before.
func (q *queue) take(spent []*Write) []*Write {
	clear(spent)
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.writes) == 0 && !q.closed {
		q.filled.Wait()
	}
	writes := q.writes
	q.writes, q.bytes = spent[:0], 0
	q.emptied.Broadcast()
	return writes
}

func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.filled.Signal()
}
