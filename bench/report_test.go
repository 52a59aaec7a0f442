package main

import (
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

func TestTargetsAreJudgedByMedians(t *testing.T) {
	var text strings.Builder
	s := &settings{systems: names{"kkv", "etcd"}, workloads: names{"a", "b", "c"}, out: t.TempDir(), report: &text}
	o, err := peers.choose(s)
	if err != nil {
		t.Fatal(err)
	}
	add := func(workload, system string, p99 float64, rates ...float64) {
		for _, rate := range rates {
			o.add(cell{workload, system}, sample{Result: ycsb.Result{Rate: rate, Latency: ycsb.Latency{Ops: 1, P99: p99}}})
		}
		o.add(cell{workload, "etcd"}, sample{Result: ycsb.Result{Rate: 1000, Latency: ycsb.Latency{Ops: 1, P99: 10}}})
	}
	add("a", "kkv", 10, 100, 9000, 3000)  // just enough
	add("b", "kkv", 1, 90_000, 4999, 10)  // just short
	add("c", "kkv", 11, 9000, 9000, 9000) // fast, but with a worse tail
	if err := showPeers(s, o); err != nil || !strings.Contains(text.String(), "1 of 3 targets are met. Short: b, c.") {
		t.Errorf("%v:\n%s", err, &text)
	}
	svg, _ := os.ReadFile(filepath.Join(s.out, "chart.svg"))
	if err := xml.Unmarshal(svg, new(struct{})); err != nil || !strings.Contains(string(svg), "3,000 (3.0× etcd)") {
		t.Errorf("%v:\n%s", err, svg)
	}
}

func TestWrongFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-suites peer": `no suite "peer"`, "-systems mysql": `no system "mysql"`, "-workloads a,z": `no workload "z"`,
		"-workers 0": "-workers from 1", "-repeats 0": "more than 0", "peers": "unexpected argument",
	} {
		err := run(t.Context(), append([]string{"-out", t.TempDir()}, strings.Fields(args)...), io.Discard, io.Discard)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
