package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// showMethod says what ran.
func showMethod(s *settings, o *outcome) {
	fmt.Fprintf(s.report, "%d workers, %d keys of 16 bytes, values of 1 KiB unless named, zipfian 0.99, every answer checked.\n", s.workers, s.keys)
	fmt.Fprintf(s.report, "Median of %s of %v after %v of warm-up, on %s that the client shares. Times are in ms.\n",
		show.Count(s.repeats, "round"), s.duration, s.warmUp, show.Count(runtime.NumCPU(), "core"))
	for _, sys := range o.systems {
		fmt.Fprintf(s.report, "%s: %s\n", sys.name, strings.ReplaceAll(sys.about, "\n", "\n  "))
	}
	fmt.Fprintln(s.report)
}

// showPeers prints each system's figures, and holds ours to their targets.
func showPeers(s *settings, o *outcome) error {
	showMethod(s, o)
	header := []string{"WORKLOAD"}
	for _, sys := range o.systems {
		header = append(header, strings.ToUpper(sys.name)+" OPS/S", "P99")
	}
	table := show.NewTable(s.report, append(header, "KKV/ETCD", "MUST REACH", "RATE", "P99 NO WORSE")...)
	var short []string
	targets := 0
	for _, w := range o.workloads {
		cells := []string{w.name}
		for _, sys := range o.systems {
			r, _ := o.result(w.name, sys.name)
			cells = append(cells, fmt.Sprintf("%.0f", r.Rate), fmt.Sprintf("%.2f", r.P99))
		}
		verdict, met := judge(o, w)
		table.Row(append(cells, verdict...)...)
		if w.must > 0 && verdict != nil {
			if targets++; !met {
				short = append(short, w.name)
			}
		}
	}
	table.Flush()
	if len(short) > 0 {
		fmt.Fprintf(s.report, "\n%d of %d targets are met. Short: %s.\n", targets-len(short), targets, strings.Join(short, ", "))
	} else if targets > 0 {
		fmt.Fprintf(s.report, "\n%d of %[1]d targets are met.\n", targets)
	}
	for _, r := range o.results() {
		if r.Stale > 0 {
			fmt.Fprintf(s.report, "%s repeated %s of %s as strong, for a key that one copy lacked.\n", r.System, show.Count(r.Stale, "read"), r.Workload)
		}
	}
	return os.WriteFile(filepath.Join(s.out, "chart.svg"), drawChart(o), 0o644)
}

// judge returns no cells unless both Kinetic KV and etcd ran.
func judge(o *outcome, w workload) (cells []string, met bool) {
	ours, ran := o.result(w.name, kkvSystem.name)
	theirs, both := o.result(w.name, etcdSystem.name)
	if !ran || !both {
		return nil, false
	}
	fast, steady := ours.Rate >= w.must*theirs.Rate, ours.P99 <= theirs.P99
	cells = []string{fmt.Sprintf("%.2fx", ours.Rate/theirs.Rate), "-", "-", map[bool]string{true: "yes", false: "NO"}[steady]}
	if w.must > 0 {
		cells[1], cells[2] = fmt.Sprintf("%gx", w.must), map[bool]string{true: "met", false: "SHORT"}[fast]
	}
	return cells, fast && steady
}

// showRatios prints each system's figures beside those of the first.
func showRatios(s *settings, o *outcome) error {
	showMethod(s, o)
	table := show.NewTable(s.report, "WORKLOAD", "SYSTEM", "OPS/S", "RATIO", "P99", "RATIO", "CPU µS/OP", "RATIO")
	for _, r := range o.results() {
		base, _ := o.result(r.Workload, o.systems[0].name)
		table.Row(r.Workload, r.System, fmt.Sprintf("%.0f", r.Rate), fmt.Sprintf("%.2f", r.Rate/base.Rate),
			fmt.Sprintf("%.2f", r.P99), fmt.Sprintf("%.2f", r.P99/base.P99), fmt.Sprintf("%.1f", r.work()), fmt.Sprintf("%.2f", r.work()/base.work()))
	}
	table.Flush()
	return nil
}

func showCPU(s *settings, o *outcome) {
	fmt.Fprintf(s.report, "\nCPU microseconds for one operation. %q is the kernel's threads and the rest of the machine.\n", otherKind)
	table := show.NewTable(s.report, "WORKLOAD", "SYSTEM", "TOTAL", "OF WHICH", strings.ToUpper(otherKind), strings.ToUpper(idleKind))
	for _, r := range o.results() {
		var parts []string
		for _, kind := range slices.Sorted(maps.Keys(r.CPU)) {
			if kind != idleKind && kind != otherKind {
				parts = append(parts, fmt.Sprintf("%s %.1f", kind, r.CPU[kind]))
			}
		}
		table.Row(r.Workload, r.System, fmt.Sprintf("%.1f", r.work()), strings.Join(parts, ", "),
			fmt.Sprintf("%.1f", r.CPU[otherKind]), fmt.Sprintf("%.1f", r.CPU[idleKind]))
	}
	table.Flush()
}
