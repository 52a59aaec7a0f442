package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// benchReadBack is how many keys are read at the end, so that writes alone are checked too.
const benchReadBack = 32

type benchCommand struct {
	workloads        []string
	keys, workers    int
	valueSize        config.Size
	duration, warmUp config.Duration
	distribution     string
	seed             uint64
	hashed, keep     bool
}

type benchReport struct {
	Table        string     `json:"table"`
	Keys         int        `json:"keys"`
	ValueSize    int        `json:"value_size"`
	Workers      int        `json:"workers"`
	Distribution string     `json:"distribution"`
	Consistency  string     `json:"consistency"`
	Results      []benchRow `json:"results"`
}

type benchRow struct {
	Workload string `json:"workload"`
	ycsb.Result
}

func newBenchCommand() *cobra.Command {
	b := &benchCommand{
		valueSize: 1 << 10, duration: config.Duration(5 * time.Second), warmUp: config.Duration(500 * time.Millisecond),
		distribution: string(ycsb.Zipfian),
	}
	cmd := clientCommand(&cobra.Command{
		Use:   "bench",
		Short: "Measure a cluster with the YCSB workloads",
		Long: `Load keys into a new table, run YCSB workloads on them, and drop the table. Every
answer is checked, and a wrong, missing or damaged value fails the run.

  load  inserts, always run first    d  95% reads of the newest keys, 5% inserts
  a     50% reads, 50% updates       e  95% scans of 1 to 100 keys, 5% inserts
  b     95% reads, 5% updates        f  50% reads, 50% reads that are then updated
  c     reads only

The keys are text, so in an ordered table they start out in one range; --hashed spreads
them over all. The load competes with the cluster's users, and a range that it fills
splits for good. --timeout applies to each operation.`,
		Example: `  kkv bench
  kkv bench --workloads c --consistency nearest --region ap-south
  kkv bench --hashed --keys 1000000 --value-size 4KiB --workers 256 -o json`,
		Args: arguments(0, 0),
	}, b.run)
	flags := cmd.Flags()
	flags.StringSliceVar(&b.workloads, "workloads", nil, "`names` of the workloads, in order (default: a,b,c,f,d and, unless --hashed, e)")
	flags.IntVar(&b.keys, "keys", 10_000, "keys to load")
	flags.Var(&b.valueSize, "value-size", "size of each value")
	flags.IntVar(&b.workers, "workers", 64, "operations under way at once")
	flags.Var(&b.duration, "duration", "how long each workload is measured")
	flags.Var(&b.warmUp, "warm-up", "how long each workload runs before that")
	choiceFlag(cmd, &b.distribution, "distribution", "", "how keys are chosen, except by d; zipfian has the constant 0.99",
		string(ycsb.Zipfian), string(ycsb.Uniform))
	flags.Uint64Var(&b.seed, "seed", 1, "seed of the values, and of the choice of keys")
	flags.BoolVar(&b.hashed, "hashed", false, "use a hashed table, which cannot run e")
	flags.BoolVar(&b.keep, "keep", false, "leave the table in the cluster")
	flags.Lookup("consistency").Hidden = false
	return cmd
}

func (b *benchCommand) complete() error {
	switch {
	case b.keys < 1 || b.keys > ycsb.MaxKeys:
		return usageError("--keys must be from 1 to %d", ycsb.MaxKeys)
	case b.workers < 1 || b.workers > ycsb.MaxWorkers:
		return usageError("--workers must be from 1 to %d", ycsb.MaxWorkers)
	case b.valueSize < ycsb.MinValueSize || b.valueSize > client.MaxValueSize:
		return usageError("--value-size must be from %d bytes to %v", ycsb.MinValueSize, config.Size(client.MaxValueSize))
	case b.duration <= 0:
		return usageError("--duration must be more than 0")
	case b.hashed && slices.Contains(b.workloads, "e"):
		return usageError("workload e scans in key order, which a --hashed table does not have")
	}
	for _, name := range b.workloads {
		if _, known := ycsb.Workloads[name]; !known {
			return usageError("there is no workload %q; choose from load, a, b, c, d, e and f", name)
		}
	}
	if len(b.workloads) == 0 {
		b.workloads = []string{"a", "b", "c", "f", "d"} // those that add keys go last
		if !b.hashed {
			b.workloads = append(b.workloads, "e")
		}
	}
	b.workloads = slices.Insert(slices.DeleteFunc(b.workloads, func(name string) bool { return name == "load" }), 0, "load")
	return nil
}

func (b *benchCommand) run(ctx context.Context, s *session, _ []string) (err error) {
	if err := b.complete(); err != nil {
		return err
	}
	kv, err := s.open(ctx)
	if err != nil {
		return err
	}
	name := fmt.Sprintf("bench-%012x", rand.Uint64()>>16)
	_, err = kv.CreateTable(ctx, name, client.TableOptions{Hashed: b.hashed})
	if err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
		defer func() {
			dropped := b.cleanUp(s, kv, name)
			if err != nil && dropped != nil {
				s.notef("%v", dropped)
			}
			err = cmp.Or(err, dropped)
		}()
	}
	if err != nil {
		return err
	}
	s.wrote = true
	report := benchReport{
		Table: name, Keys: b.keys, ValueSize: int(b.valueSize), Workers: b.workers, Distribution: b.distribution,
		Consistency: cmp.Or(s.consistency, string(client.Strong)), // the level of a quorum table
	}
	if report.Results, err = b.measure(s, kv.Table(name)); err != nil {
		return exitError{exitFailed, err} // not the code of some operation
	}
	return s.result(report, func() { report.print(s) })
}

// cleanUp also runs after an interrupt.
func (b *benchCommand) cleanUp(s *session, kv *client.Client, name string) error {
	s.deadline = time.Now().Add(time.Duration(s.timeout))
	if b.keep {
		s.notef("the table %s stays; `kkv table drop %[1]s` removes it", name)
		return nil
	}
	ctx, cancel := context.WithDeadline(context.WithoutCancel(s.cmd.Context()), s.deadline)
	defer cancel()
	if err := kv.DropTable(ctx, name); err != nil && !errors.Is(err, client.ErrNoTable) {
		return exitWith(exitFailed, "the table %s may be left, for `kkv table drop %[1]s` to remove: %v", name, err)
	}
	return nil
}

func (b *benchCommand) measure(s *session, table *client.Table) (rows []benchRow, err error) {
	data, err := ycsb.NewDataset(ycsb.Table{Table: table}, "user", int(b.valueSize), b.seed)
	if err != nil {
		return nil, err
	}
	ctx, screen := s.cmd.Context(), show.NewScreen(s.cmd.ErrOrStderr())
	progress := func(frame string) {
		if screen.InPlace() {
			_ = screen.Draw(frame) // no part of the result
		}
	}
	defer progress("")
	for i, name := range b.workloads {
		progress(fmt.Sprintf("Running workload %s (%d of %d)\n", name, i+1, len(b.workloads)))
		result, err := b.measureOne(ctx, data, name, client.Consistency(s.consistency))
		if err != nil {
			return nil, fmt.Errorf("workload %s: %w", name, err)
		}
		rows = append(rows, benchRow{name, result})
	}
	return rows, data.Check(ctx, benchReadBack)
}

func (b *benchCommand) measureOne(ctx context.Context, data *ycsb.Dataset, name string, consistency client.Consistency) (ycsb.Result, error) {
	if name == "load" {
		return data.Load(ctx, b.keys, b.workers)
	}
	o := ycsb.Options{Workload: ycsb.Workloads[name], Workers: b.workers, Nearest: consistency == client.Nearest}
	if o.Distribution != ycsb.Latest {
		o.Distribution = ycsb.Distribution(b.distribution)
	}
	if o.Duration = time.Duration(b.warmUp); o.Duration > 0 {
		if _, err := data.Run(ctx, o); err != nil {
			return ycsb.Result{}, err
		}
	}
	o.Duration = time.Duration(b.duration)
	return data.Run(ctx, o)
}

func (r benchReport) print(s *session) {
	s.linef("%s of %s, %s, %s, %s reads. Times are in milliseconds.",
		show.Count(r.Keys, "key"), show.Bytes(uint64(r.ValueSize)), show.Count(r.Workers, "worker"), r.Distribution, r.Consistency)
	table := show.NewTable(s.out, "WORKLOAD", "OPERATION", "OPS/S", "P50", "P95", "P99", "P99.9", "MAX")
	stale := 0
	for _, row := range r.Results {
		line := func(workload, op string, l ycsb.Latency) {
			cells := []string{workload, op, strconv.FormatFloat(float64(l.Ops)/row.Seconds, 'f', 0, 64)}
			for _, ms := range []float64{l.P50, l.P95, l.P99, l.P999, l.Max} {
				cells = append(cells, strconv.FormatFloat(ms, 'f', 2, 64))
			}
			table.Row(cells...)
		}
		workload := row.Workload
		if len(row.ByOp) > 1 {
			line(workload, "all", row.Latency)
			workload = ""
		}
		for op := range len(ycsb.Mix{}) {
			if l, ran := row.ByOp[ycsb.Op(op).String()]; ran {
				line(workload, ycsb.Op(op).String(), l)
			}
		}
		stale += row.Stale
	}
	table.Flush()
	if stale > 0 {
		s.linef("A new key was not yet on the nearest drive %s, and was then read from a majority.", show.Count(stale, "time"))
	}
}
