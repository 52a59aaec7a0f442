//go:build unix

package gossip

import (
	"fmt"
	"syscall"
	"testing"
	"time"
)

func nineNodes(b *testing.B) []*Node {
	nodes := []*Node{launch(b, config("a1"))}
	for i := 2; i <= 9; i++ {
		nodes = append(nodes, launch(b, config(fmt.Sprint("a", i), nodes[0].Addr())))
	}
	awaitView(b, "a1 a2 a3 a4 a5 a6 a7 a8 a9", nodes...)
	return nodes
}

// BenchmarkIdle reports what nine idle nodes cost. Use -benchtime 30x.
func BenchmarkIdle(b *testing.B) {
	cpu := func() time.Duration {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			b.Fatal(err)
		}
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	nineNodes(b)
	before := cpu()
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*float64(cpu()-before)/float64(b.Elapsed()), "%core")
}

// BenchmarkDeath times a crash until all eight survivors know of it.
func BenchmarkDeath(b *testing.B) {
	for range b.N {
		b.StopTimer()
		nodes := nineNodes(b)
		b.StartTimer()
		crash(nodes[8])
		awaitView(b, "a1 a2 a3 a4 a5 a6 a7 a8 -a9", nodes[:8]...)
	}
}
