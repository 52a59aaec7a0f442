package leader

import (
	"context"
	"sync"
)

// tasks runs named pieces of work, one of each name at a time. A drive or a peer
// that hangs thus holds one goroutine, and nothing else up.
type tasks struct {
	ctx    context.Context
	cancel context.CancelFunc
	group  sync.WaitGroup

	mu      sync.Mutex
	running map[string]bool
}

func newTasks(ctx context.Context) *tasks {
	t := &tasks{running: map[string]bool{}}
	t.ctx, t.cancel = context.WithCancel(ctx)
	return t
}

// start does nothing if work of that name is running. Only the first task, and
// tasks themselves, may call it, so that wait cannot miss one.
func (t *tasks) start(name string, work func(context.Context)) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running[name] || t.ctx.Err() != nil {
		return false
	}
	t.running[name] = true
	t.group.Go(func() {
		work(t.ctx)
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.running, name)
	})
	return true
}

func (t *tasks) wait() { t.group.Wait() }
