package integration

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/server"
)

// BenchmarkModeGap reports the longest gaps between one client's successful writes, and
// between another's reads, when the drive that a mode relies on fails: the tail, the
// original, or the nearest. It is never declared dead, so the mode goes on unaided.
//
//	go test ./integration -run '^$' -bench ModeGap -benchtime 3x
func BenchmarkModeGap(b *testing.B) {
	for _, mode := range everyMode {
		for _, fault := range []string{"killed", "frozen"} {
			b.Run(string(mode)+"/"+fault, func(b *testing.B) {
				var writes, reads []time.Duration
				for b.Loop() {
					write, read := longestModeGaps(b, mode, fault == "frozen")
					writes, reads = append(writes, write), append(reads, read)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(slices.Max(writes).Seconds()*1000, "write-gap-ms")
				b.ReportMetric(slices.Max(reads).Seconds()*1000, "read-gap-ms")
			})
		}
	}
}

func longestModeGaps(b *testing.B, mode client.Mode, frozen bool) (write, read time.Duration) {
	const warmUp, window = 500 * time.Millisecond, 9 * time.Second
	r := newIdleRig(b, dev.Options{Binary: testutil.Binary(b), Nodes: 1, Drives: 3, Policy: server.Policy{DeadAfter: time.Hour}})
	defer r.Close() // before the next one starts
	r.tableIn(mode, 0)
	victim, region := r.reliedOn(mode, "0")
	r.calm()
	writer, reader := r.patientClient(region).Table(string(mode)), r.patientClient(region).Table(string(mode))
	r.must(putText(b.Context(), writer, "0read", "value", client.WaitAll()))
	measure := func(d time.Duration) {
		var both sync.WaitGroup
		both.Go(func() {
			write = longestGap(b.Context(), d, func(ctx context.Context) error { return putText(ctx, writer, "0written", "value") })
		})
		both.Go(func() {
			read = longestGap(b.Context(), d, func(ctx context.Context) error { return readsAs(ctx, reader, "0read", "value") })
		})
		both.Wait()
	}
	measure(warmUp)
	defer r.Kill(victim.Name) //nolint:errcheck // a frozen one would hold up the close
	if frozen {
		r.must(r.freeze(victim.Name))
	} else {
		r.must(r.Kill(victim.Name))
	}
	measure(window)
	return write, read
}

// longestGap repeats a call for a time, and returns the longest stretch without a success.
func longestGap(ctx context.Context, d time.Duration, call func(context.Context) error) (longest time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	last := time.Now()
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		if call(ctx) == nil {
			longest, last = max(longest, time.Since(last)), time.Now()
		}
	}
	return max(longest, time.Since(last))
}
