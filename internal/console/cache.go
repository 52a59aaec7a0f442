package console

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// A survey's cost grows with the cluster, and so does its life: a second, and
	// another for each thousand drives.
	minLife      = time.Second
	lifePerDrive = time.Millisecond
	maxLife      = 10 * time.Second
	// surveyTimeout is well above the two seconds for which a frozen region holds one up.
	surveyTimeout = 5 * time.Second
)

var errSlow = errors.New("the survey of the cluster has not finished; try again, or another server")

// cache runs at most one survey at a time, and never hands out an expired one.
type cache struct {
	source Source
	now    func() time.Time

	mu     sync.Mutex
	latest *survey
}

// survey's other fields are set before done is closed.
type survey struct {
	done    chan struct{}
	page    *page
	expires time.Time
}

func newCache(source Source) *cache { return &cache{source: source, now: time.Now} }

func (c *cache) get(ctx context.Context) (*page, error) {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	s := c.current()
	select {
	case <-s.done:
		return s.page, nil
	case <-ctx.Done():
		return nil, errSlow
	}
}

func (c *cache) current() *survey {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.latest == nil || c.latest.expired(c.now()) {
		c.latest = &survey{done: make(chan struct{})}
		go c.take(c.latest)
	}
	return c.latest
}

func (s *survey) expired(now time.Time) bool {
	select {
	case <-s.done:
		return now.After(s.expires)
	default:
		return false
	}
}

// take has its own deadline. With a viewer's, one who left would make every region
// look unreachable to the others.
func (c *cache) take(s *survey) {
	defer close(s.done)
	ctx, cancel := context.WithTimeout(context.Background(), surveyTimeout)
	defer cancel()
	snapshot := c.source(ctx)
	s.page = newPage(snapshot, c.now())
	s.expires = c.now().Add(min(minLife+time.Duration(s.page.Drives.Total)*lifePerDrive, maxLife))
}
