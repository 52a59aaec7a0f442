package main

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// tailoredKeys is the share of -keys in these suites, which start sixteen clusters.
const tailoredKeys = 0.2

var allModes = []client.Mode{client.Quorum, client.Chain, client.Primary, client.Eventual}

// These suites compare the ways to tailor a table, on the workloads of the BESPOKV paper.
var (
	modes   = tailored("modes", allModes, func(mode client.Mode) kkvShape { return kkvShape{mode: mode} })
	engines = tailored("engines", drive.Engines, func(engine string) kkvShape { return kkvShape{engine: engine} })
)

// tailored runs each choice without the delays of distance, and then with them.
func tailored[T ~string](file string, choices []T, shapeOf func(T) kkvShape) comparison {
	c := comparison{file: file, show: showTailored, only: []string{"a-32b", "b-32b", "e-32b"}}
	for _, suffix := range []string{"", "-latency"} {
		for _, choice := range choices {
			shape := shapeOf(choice)
			shape.latency = suffix != ""
			c.systems = append(c.systems, system{name: string(choice) + suffix, start: shape.system, keyFactor: tailoredKeys, stale: shape.weak()})
		}
	}
	return c
}

func showTailored(s *settings, o *outcome) error {
	fmt.Fprintf(s.report, "%d workers in the first region, %d keys of 16 bytes, zipfian 0.99. Reads are the table's usual ones.\n", s.workers, s.scaleKeys(tailoredKeys))
	fmt.Fprintf(s.report, "Median of %s of %v. Times are in ms. STALE reads lacked a key, and were repeated as strong ones.\n\n", show.Count(s.repeats, "round"), s.duration)
	table := show.NewTable(s.report, "WORKLOAD", "SYSTEM", "OPS/S", "P50", "P99", "CPU µS/OP", "STALE")
	for _, r := range o.results() {
		table.Row(r.Workload, r.System, fmt.Sprintf("%.0f", r.Rate), fmt.Sprintf("%.2f", r.P50), fmt.Sprintf("%.2f", r.P99), fmt.Sprintf("%.1f", r.work()), fmt.Sprint(r.Stale))
	}
	table.Flush()
	return nil
}

func (k kkvShape) weak() bool { return k.mode == client.Primary || k.mode == client.Eventual }

// usualReads is a table whose own level of reads may be stale. It takes that level for
// nearest, and must ask for any other.
type usualReads struct{ ycsb.Table }

func (u usualReads) Get(ctx context.Context, key []byte, nearest bool) ([]byte, error) {
	item, err := u.Table.Table.Get(ctx, key, levelFor(nearest))
	if errors.Is(err, client.ErrNotFound) {
		return nil, ycsb.ErrMissing
	}
	return item.Value, err
}

func (u usualReads) Scan(ctx context.Context, r ycsb.Range, visit func(key, value []byte)) error {
	for item, err := range u.Table.Table.Scan(ctx, client.ScanOptions{Start: r.Start, End: r.End, Limit: r.Limit, Consistency: levelFor(r.Nearest)}) {
		if err != nil {
			return err
		}
		visit(item.Key, item.Value)
	}
	return nil
}

func levelFor(nearest bool) client.Consistency {
	if nearest {
		return ""
	}
	return client.Strong
}

// startEngineRedis starts the one durable server that drives with that engine share.
func startEngineRedis(ctx context.Context, s *settings, dir string, c *children) (addr string, err error) {
	addrs, err := freeAddresses(1)
	if err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(addrs[0])
	err = c.spawn(dir, "redis", "redis", s.redis, "--bind", host, "--port", port, "--dir", dir, "--appendonly", "yes", "--appendfsync", "always", "--save", "")
	if err != nil {
		return "", err
	}
	return addrs[0], await(ctx, "Redis", func(ctx context.Context) error { return listens(ctx, addrs[0]) })
}
