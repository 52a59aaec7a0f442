package main

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
)

func TestBench(t *testing.T) {
	t.Parallel()
	sh, _ := startShell(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3})
	sh = sh.with("--timeout", "1m")
	sh.ok("put", "user0", "mine")
	tables := sh.ok("table", "list")
	brief := []string{"bench", "--keys", "60", "--workers", "4", "--duration", "30ms", "--warm-up", "1ms"}

	var ran []string
	for _, row := range jsonOf[benchReport](sh, brief...).Results {
		if ran = append(ran, row.Workload); row.Ops == 0 || row.Rate <= 0 || row.P50 <= 0 || row.P99 < row.P50 {
			t.Errorf("%+v", row)
		}
	}
	if !slices.Equal(ran, []string{"load", "a", "b", "c", "f", "d", "e"}) {
		t.Errorf("it ran %v", ran)
	}
	sh.mentions("60 keys of 32 B, 4 workers, uniform, nearest reads",
		append(brief, "--workloads", "b", "--hashed", "--value-size", "32", "--distribution", "uniform", "--consistency", "nearest")...)
	sh.prints(tables, "table", "list")

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	ended := make(chan outcome, 1)
	go func() {
		ended <- sh.runUntil(ctx, append(brief, "--workloads", "c", "--workers", "1", "--duration", "5m")...)
	}()
	sh.await("the table is there", func() bool { return sh.ok("table", "list") != tables })
	interrupt()
	if got := <-ended; got.code == exitOK {
		t.Errorf("when interrupted: %+v", got)
	}
	sh.prints(tables, "table", "list")

	kept := jsonOf[benchReport](sh, append(brief, "--workloads", "load", "--keep")...).Table
	if keys := strings.Count(sh.ok("scan", "--keys-only", "--table", kept), "\n"); keys != 60 {
		t.Errorf("it kept %d keys", keys)
	}
	sh.prints("user0\n", "scan", "--keys-only")

	sh.fails(exitUsage, `no workload "g"`, "bench", "--workloads", "a,g")
	sh.fails(exitUsage, "key order", "bench", "--workloads", "e", "--hashed")
	sh.fails(exitUsage, "--value-size must be", "bench", "--value-size", "2MiB")
	sh.fails(exitUsage, "--workers must be", "bench", "--workers", "0")
	sh.fails(exitUsage, "--keys must be", "bench", "--keys", "-1")
}
