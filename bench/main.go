// Bench measures Kinetic KV beside etcd and Redis, and beside variants of itself.
// `make bench` builds what it needs and runs it; BENCH=-h lists the flags. It reads
// /proc, and so runs on Linux.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/kinetickv/kinetickv/internal/ycsb"
)

// loadFactor shortens the loads that only prepare a measurement.
const loadFactor = 8

// settings are the flags, and where the output goes.
type settings struct {
	suites, systems, workloads names
	keys, workers, repeats     int
	duration, warmUp           time.Duration
	cpu, profile, smoke        bool
	out, kkv, etcd, redis      string
	report, progress           io.Writer
}

// names is a flag's comma-separated list.
type names []string

func (n *names) String() string { return strings.Join(*n, ",") }

func (n *names) Set(text string) error {
	*n = strings.Split(text, ",")
	return nil
}

// suites are the sets of measurements, by name.
var suites = map[string]func(context.Context, *settings) error{
	"peers": peers.run, "costs": costs.run, "keys": moreKeys.run, "drives": moreDrives.run,
	"memory": measureMemory, "latency": measureLatency, "gossip": measureGossip, "leader": measureLeader,
	"objects": measureObjects, "modes": modes.run, "engines": engines.run, "switch": measureSwitches,
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	if len(args) == 3 && args[0] == fakesCommand {
		return serveFakes(ctx, args[1], args[2])
	}
	s := &settings{report: stdout, progress: stderr}
	if err := s.parse(args); err != nil {
		return err
	}
	if err := os.MkdirAll(s.out, 0o755); err != nil {
		return err
	}
	for _, name := range s.suites {
		if err := suites[name](ctx, s); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		fmt.Fprintln(s.report)
	}
	return nil
}

func (s *settings) parse(args []string) error {
	all := slices.Sorted(maps.Keys(suites))
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(s.progress)
	flags.Var(&s.suites, "suites", "`names` from "+strings.Join(all, ", ")+"; or all (default: peers, and objects unless systems or workloads are named)")
	flags.Var(&s.systems, "systems", "`names` of the systems to run (default: all of the suite's)")
	flags.Var(&s.workloads, "workloads", "`names` of the workloads to run (default: the suite's usual ones)")
	flags.IntVar(&s.keys, "keys", 50_000, "keys to load")
	flags.IntVar(&s.workers, "workers", 64, "workers, unless a workload has its own number")
	flags.IntVar(&s.repeats, "repeats", 3, "rounds, each on new clusters, of which the median counts")
	flags.DurationVar(&s.duration, "duration", 3*time.Second, "length of one measurement")
	flags.DurationVar(&s.warmUp, "warm-up", 500*time.Millisecond, "length of the run before it")
	flags.BoolVar(&s.cpu, "cpu", false, "show the CPU time of an operation in each kind of process")
	flags.BoolVar(&s.profile, "profile", false, "write CPU profiles of the client and the drives to OUT/profiles, in the first round")
	flags.BoolVar(&s.smoke, "smoke", false, "shrink the large clusters, to see only that the suites work")
	flags.StringVar(&s.out, "out", "out", "`directory` for results, and for the clusters' data while they run")
	flags.StringVar(&s.kkv, "kkv", "../bin/kkv", "the kkv `binary`")
	flags.StringVar(&s.etcd, "etcd", "out/etcd", "the etcd `binary`")
	flags.StringVar(&s.redis, "redis", "redis-server", "the Redis `binary`")
	if err := flags.Parse(args); err != nil {
		return err
	}
	switch {
	case flags.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case s.keys < 1 || s.keys > ycsb.MaxKeys || s.workers < 1 || s.workers > ycsb.MaxWorkers:
		return fmt.Errorf("-keys must be from 1 to %d, and -workers from 1 to %d", ycsb.MaxKeys, ycsb.MaxWorkers)
	case s.repeats < 1 || s.duration <= 0:
		return errors.New("-repeats and -duration must be more than 0")
	case slices.Equal(s.suites, names{"all"}):
		s.suites = all
	case s.suites == nil && s.systems == nil && s.workloads == nil:
		s.suites = names{"peers", "objects"}
	case s.suites == nil:
		s.suites = names{"peers"}
	}
	return checkNames("suite", s.suites, all)
}

// scale returns the size of something that -smoke shrinks.
func (s *settings) scale(full, smoke int) int {
	if s.smoke {
		return smoke
	}
	return full
}

// scaleKeys returns a multiple of -keys.
func (s *settings) scaleKeys(factor float64) int { return max(int(factor*float64(s.keys)), 1) }

// loaders is how many workers load keys when that is not measured.
func (s *settings) loaders() int { return min(loadFactor*s.workers, ycsb.MaxWorkers) }

func checkNames(kind string, given, known []string) error {
	for _, name := range given {
		if !slices.Contains(known, name) {
			return fmt.Errorf("there is no %s %q; choose from %s", kind, name, strings.Join(known, ", "))
		}
	}
	return nil
}

// writeJSON writes a suite's results to OUT/name.json.
func writeJSON[T any](s *settings, name string, results T) error {
	text, err := json.MarshalIndent(results, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.out, name+".json"), append(text, '\n'), 0o644)
}
