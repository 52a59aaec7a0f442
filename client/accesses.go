package client

import (
	"context"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	reportEvery   = 2 * time.Second
	reportTimeout = time.Second
	// closeReportTimeout keeps a frozen region from holding up a short-lived program.
	closeReportTimeout = 250 * time.Millisecond
	// maxReported bounds one report. The counts only steer placement, catch-ups and
	// purges, and scrubs find what they miss, so what does not fit is dropped.
	maxReported = 512
	// maxFailedReports is how many reports in a row may fail before their news is dropped.
	maxFailedReports = 5
)

// accesses counts this client's use of each range, for the ranges' owners.
type accesses struct {
	caller *api.Caller
	home   string

	mu     sync.Mutex
	counts map[*rangetable.Row]*fsm.Access
	failed map[string]int // reports in a row, by owner
}

func (a *accesses) add(row *rangetable.Row, more fsm.Access) {
	if row == nil {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	count := a.counts[row]
	if count == nil {
		if a.counts == nil {
			a.counts = map[*rangetable.Row]*fsm.Access{}
		}
		count = &fsm.Access{Key: row.Span.Start, Demand: fsm.Demand{Region: a.home}}
		a.counts[row] = count
	}
	count.Demand, count.Littered = count.Plus(more.Demand), count.Littered || more.Littered
}

func (a *accesses) run(ctx context.Context) {
	for sleep(ctx, reportEvery) == nil {
		a.report(context.WithoutCancel(ctx), reportTimeout) // Close lets it finish
	}
}

func (a *accesses) report(ctx context.Context, timeout time.Duration) {
	a.mu.Lock()
	counts := a.counts
	a.counts = nil
	a.mu.Unlock()
	byOwner := map[string][]*rangetable.Row{}
	for row := range counts {
		if len(byOwner[row.Owner]) < maxReported {
			byOwner[row.Owner] = append(byOwner[row.Owner], row)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var sending sync.WaitGroup
	for owner, rows := range byOwner {
		sending.Go(func() {
			var args api.ReportArgs
			for _, row := range rows {
				args.Accesses = append(args.Accesses, *counts[row])
			}
			// Tell, because a repeated report would count twice.
			if _, err := api.Tell(ctx, a.caller, owner, api.Report, args); !a.again(owner, err) {
				return
			}
			// The counts can go, but catch-ups and purges wait to hear that there were writes.
			for _, row := range rows {
				if count := counts[row]; count.Writes > 0 {
					a.add(row, fsm.Access{Demand: fsm.Demand{Writes: 1}, Littered: count.Littered})
				}
			}
		})
	}
	sending.Wait()
}

// again notes how a report ended, and says whether its news should be sent once more.
func (a *accesses) again(owner string, err error) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err == nil || a.failed[owner] == maxFailedReports {
		delete(a.failed, owner)
		return false
	}
	if a.failed == nil {
		a.failed = map[string]int{}
	}
	a.failed[owner]++
	return true
}
