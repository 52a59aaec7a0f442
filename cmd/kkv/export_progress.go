package main

import (
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/dump"
)

// How often an export or import reports: in place on a terminal, and by lines in a log.
const (
	transferRedraw = 250 * time.Millisecond
	transferLog    = 5 * time.Second
)

// transferTotals is what an export or import has done.
type transferTotals struct {
	Tables  int64 `json:"tables"`
	Keys    int64 `json:"keys"`
	Bytes   int64 `json:"bytes"`
	Kept    int64 `json:"kept,omitempty"`
	Expired int64 `json:"expired,omitempty"`
}

func totalsOf(p *dump.Progress) transferTotals {
	return transferTotals{p.Tables.Load(), p.Keys.Load(), p.Bytes.Load(), p.Kept.Load(), p.Expired.Load()}
}

func (t transferTotals) String() string {
	return fmt.Sprintf("%s (%s) in %s", show.Count(int(t.Keys), "key"), show.Bytes(uint64(t.Bytes)), show.Count(int(t.Tables), "table"))
}

// watch reports progress on standard error until stop is called. It draws a bar if the
// number of keys to come is known.
func (s *session) watch(verb string, progress *dump.Progress, keys int64) (stop func()) {
	screen, interval := show.NewScreen(s.cmd.ErrOrStderr()), transferLog
	if screen.InPlace() {
		interval = transferRedraw
	}
	started, ticker := time.Now(), time.NewTicker(interval)
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-stopping:
				return
			case <-ticker.C:
			}
			now := totalsOf(progress)
			line := fmt.Sprintf("%s: %s, %s/s", verb, now, show.Bytes(uint64(float64(now.Bytes)/time.Since(started).Seconds())))
			if keys > 0 {
				line += "  " + show.Bar(float64(now.Keys)/float64(keys))
			}
			if screen.InPlace() {
				_ = screen.Draw(line + "\n") // progress is no reason to fail
			} else {
				s.notef("%s", line)
			}
		}
	}()
	return func() {
		ticker.Stop()
		close(stopping)
		if <-stopped; screen.InPlace() {
			_ = screen.Draw("")
		}
	}
}
