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
	// maxReported bounds one report. The counts only steer placement and
	// purges, and scrubs find what they miss, so what does
	// not fit or does not arrive is dropped.
	maxReported = 512
)

// accesses counts this client's use of each range, for the ranges' owners.
type accesses struct {
	caller *api.Caller
	home   string

	mu     sync.Mutex
	counts map[*rangetable.Row]*fsm.Access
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
	byOwner := map[string][]fsm.Access{}
	for row, count := range counts {
		if len(byOwner[row.Owner]) < maxReported {
			byOwner[row.Owner] = append(byOwner[row.Owner], *count)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var sending sync.WaitGroup
	for owner, batch := range byOwner {
		// Tell, because a repeated report would count twice.
		sending.Go(func() { _, _ = api.Tell(ctx, a.caller, owner, api.Report, api.ReportArgs{Accesses: batch}) })
	}
	sending.Wait()
}
