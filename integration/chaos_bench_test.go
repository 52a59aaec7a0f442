package integration

import (
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/server"
)

// BenchmarkWriteGap reports the longest gap between one client's successful writes
// to one key, from a fault until well after a lost drive has been replaced. The drive
// that fails is the client's nearest; the region is the one that owns the key.
//
//	go test ./integration -run '^$' -bench WriteGap -benchtime 3x
func BenchmarkWriteGap(b *testing.B) {
	for _, bench := range []struct {
		name   string
		signal syscall.Signal
		region bool
	}{
		{"no-fault", 0, false},
		{"drive-killed", syscall.SIGKILL, false}, {"drive-frozen", syscall.SIGSTOP, false},
		{"region-killed", syscall.SIGKILL, true}, {"region-frozen", syscall.SIGSTOP, true},
	} {
		b.Run(bench.name, func(b *testing.B) {
			var gaps []time.Duration
			for b.Loop() {
				gaps = append(gaps, longestWriteGap(b, bench.signal, bench.region))
			}
			slices.Sort(gaps)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "median-gap-ms")
			b.ReportMetric(gaps[len(gaps)-1].Seconds()*1000, "worst-gap-ms")
		})
	}
}

func longestWriteGap(b *testing.B, signal syscall.Signal, wholeRegion bool) (longest time.Duration) {
	const warmUp, window = 500 * time.Millisecond, 7 * time.Second
	c := testutil.Cluster(b, dev.Options{Binary: testutil.Binary(b), Drives: 4, Policy: server.Policy{DeadAfter: time.Second}})
	defer c.Close() // before the next one starts
	key := []byte("gap")
	at, err := testutil.Client(b, c, "").Locate(b.Context(), key)
	if err != nil {
		b.Fatal(err)
	}
	nearest := at.Row.Drives[1]
	kv := testutil.Client(b, c, nearest.Region)
	writeFor(b, kv, key, warmUp, time.Now())
	last := time.Now()
	for _, m := range c.Members() {
		if (wholeRegion && m.Region == at.Row.Owner) || (!wholeRegion && m.Name == nearest.Name) {
			if err := c.Signal(m.Name, signal); err != nil {
				b.Fatal(err)
			}
		}
	}
	return writeFor(b, kv, key, window, last)
}

// writeFor returns the longest gap between successes, of which one came at last.
func writeFor(b *testing.B, kv *client.Client, key []byte, d time.Duration, last time.Time) (longest time.Duration) {
	for i, end := 0, last.Add(d); time.Now().Before(end); i++ {
		if _, err := kv.Put(b.Context(), key, []byte(strconv.Itoa(i))); err == nil {
			longest, last = max(longest, time.Since(last)), time.Now()
		}
	}
	return max(longest, time.Since(last))
}
