// Package ycsb is a load generator for the workloads of the Yahoo! Cloud Serving
// Benchmark. It checks all that it reads. As it may share a machine with what it
// measures, an operation costs it no lock and no allocation.
//
// Workers are closed loops: each waits for an answer before it asks again.
package ycsb

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// ErrMissing is how a Store says that a key has no value.
var ErrMissing = errors.New("the key is missing")

// Store is what is measured. Many workers use it at once. They reuse the bytes that
// they pass once the call returns, and keep none that they are given.
type Store interface {
	Put(ctx context.Context, key, value []byte) error
	// Get may be stale if nearest is set.
	Get(ctx context.Context, key []byte, nearest bool) ([]byte, error)
	// Scan passes on the items of a range in key order.
	Scan(ctx context.Context, r Range, visit func(key, value []byte)) error
}

// Range asks for the first Limit items from Start up to, but without, End. End is
// about 200 keys ahead, for stores whose cost grows with the width of a range.
type Range struct {
	Start, End []byte
	Limit      int
	Nearest    bool
}

// Op is a kind of operation.
type Op int

// The operations. Modify reads a key and then writes it, with no condition.
const (
	Read Op = iota
	Update
	Insert
	Scan
	Modify
	opKinds
)

func (o Op) String() string { return [...]string{"read", "update", "insert", "scan", "modify"}[o] }

// Distribution says which keys are used most.
type Distribution string

// The distributions.
const (
	Uniform Distribution = "uniform"
	// Zipfian has the constant 0.99, and scatters its popular keys.
	Zipfian Distribution = "zipfian"
	// Latest is zipfian by age: the newest key is the most popular.
	Latest Distribution = "latest"
)

// Mix is each operation's share, in percent.
type Mix [opKinds]int

// Workload is what the workers do.
type Workload struct {
	Mix          Mix
	Distribution Distribution
}

// Workloads are YCSB's core workloads, by name.
var Workloads = map[string]Workload{
	"load": {Mix{Insert: 100}, Uniform},
	"a":    {Mix{Read: 50, Update: 50}, Zipfian},
	"b":    {Mix{Read: 95, Update: 5}, Zipfian},
	"c":    {Mix{Read: 100}, Zipfian},
	"d":    {Mix{Read: 95, Insert: 5}, Latest},
	"e":    {Mix{Scan: 95, Insert: 5}, Zipfian},
	"f":    {Mix{Read: 50, Modify: 50}, Zipfian},
}

// MaxWorkers bounds Options.Workers.
const MaxWorkers = 1024

// Options describe one run. It ends after Duration or Count operations, whichever is set.
type Options struct {
	Workload
	Workers  int
	Duration time.Duration
	Count    int
	// Nearest lets reads and scans be stale.
	Nearest bool
}

func (o Options) check(keys int) error {
	total := 0
	for _, share := range o.Mix {
		total += share
	}
	switch {
	case total != 100:
		return fmt.Errorf("the mix adds up to %d%%", total)
	case o.Distribution != Uniform && o.Distribution != Zipfian && o.Distribution != Latest:
		return fmt.Errorf("there is no distribution %q", o.Distribution)
	case o.Workers < 1 || o.Workers > MaxWorkers:
		return fmt.Errorf("workers must be from 1 to %d", MaxWorkers)
	case (o.Duration > 0) == (o.Count > 0):
		return errors.New("a run needs either a duration or a count")
	case keys == 0 && o.Mix[Insert] < 100:
		return errors.New("no keys are loaded")
	}
	return nil
}

// pick turns a number below 100 into an operation.
func (m *Mix) pick(n int) (op Op) {
	for ; n >= m[op]; op++ {
		n -= m[op]
	}
	return op
}
