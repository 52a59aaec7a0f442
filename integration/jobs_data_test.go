package integration

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// jobLedger is what the cluster has acknowledged. A key has one writer at a time,
// so it also says what every read must return.
type jobLedger struct {
	mu     sync.Mutex
	tables map[string]map[string]jobValue
	writes atomic.Uint64
}

// jobValue stands for bytes that do not compress, and that no other write has.
type jobValue struct {
	serial uint64
	size   int
}

func (v jobValue) bytes() []byte {
	value := make([]byte, v.size)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, v.serial))).Read(value)
	return value
}

func (l *jobLedger) change(table string, do func(map[string]jobValue)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tables == nil {
		l.tables = map[string]map[string]jobValue{}
	}
	if l.tables[table] == nil {
		l.tables[table] = map[string]jobValue{}
	}
	do(l.tables[table])
}

func (l *jobLedger) put(ctx context.Context, kv *client.Client, table, key string, size int, options ...client.WriteOption) error {
	value := jobValue{l.writes.Add(1), size}
	if _, err := kv.Table(table).Put(ctx, []byte(key), value.bytes(), options...); err != nil {
		return fmt.Errorf("put %q: %w", key, err)
	}
	l.change(table, func(m map[string]jobValue) { m[key] = value })
	return nil
}

func (l *jobLedger) remove(ctx context.Context, kv *client.Client, key string) error {
	if err := kv.Delete(ctx, []byte(key)); err != nil {
		return fmt.Errorf("delete %q: %w", key, err)
	}
	l.change(client.DefaultTable, func(m map[string]jobValue) { delete(m, key) })
	return nil
}

// get reads a key and checks it. The version is empty if the key rightly has no value.
func (l *jobLedger) get(ctx context.Context, kv *client.Client, key string, options ...client.ReadOption) (client.Version, error) {
	var want jobValue
	l.change(client.DefaultTable, func(m map[string]jobValue) { want = m[key] })
	item, err := kv.Get(ctx, []byte(key), options...)
	switch {
	case errors.Is(err, client.ErrNotFound) && want.serial == 0:
		return "", nil
	case err != nil:
		return "", fmt.Errorf("get %q: %w", key, err)
	}
	return item.Version, unless(want.serial != 0 && bytes.Equal(item.Value, want.bytes()), "get %q: not the last value written", key)
}

func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%s%06d", prefix, i)
	}
	return keys
}

// load writes keys of the default table, several at a time.
func (r *jobRig) load(keys []string, size int, options ...client.WriteOption) {
	r.t.Helper()
	var group errgroup.Group
	group.SetLimit(8)
	for _, key := range keys {
		group.Go(func() error { return r.written.put(r.t.Context(), r.kv, client.DefaultTable, key, size, options...) })
	}
	r.must(group.Wait())
}

// readBack scans every table that was written to, and compares it with the ledger.
func (r *jobRig) readBack(kv *client.Client) {
	r.t.Helper()
	r.written.mu.Lock()
	defer r.written.mu.Unlock()
	for table, values := range r.written.tables {
		left := maps.Clone(values)
		for item, err := range kv.Table(table).Scan(r.t.Context(), client.ScanOptions{}) {
			r.must(err)
			want, ok := left[string(item.Key)]
			r.must(unless(ok, "table %s has %q, which was deleted or never written", table, item.Key))
			r.must(unless(bytes.Equal(item.Value, want.bytes()), "table %s has not the last value written to %q", table, item.Key))
			delete(left, string(item.Key))
		}
		for key := range left {
			r.t.Fatalf("table %s has lost %d keys, among them %q", table, len(left), key)
		}
	}
}

// jobTraffic is clients that go round their keys, each from a region of its own.
type jobTraffic struct {
	regions []string
	keys    []string
	size    int
	every   time.Duration // between one client's writes
}

// run fails the test if any call fails or reads a wrong value, until stop is called.
func (r *jobRig) run(traffic jobTraffic) (stop func()) {
	var quit atomic.Bool
	var clients sync.WaitGroup
	for n, region := range traffic.regions {
		kv, random := testutil.Client(r.t, r.Cluster, region), rand.New(rand.NewPCG(1, uint64(n)))
		clients.Go(func() {
			share := len(traffic.keys) / len(traffic.regions)
			for i := 0; !quit.Load(); i++ {
				began := time.Now()
				if err := r.visit(kv, traffic.keys[n*share+i%share], traffic.size, random.IntN(20)); err != nil {
					r.t.Errorf("a client in %s, after %v: %v", region, time.Since(began), err)
					return
				}
				time.Sleep(traffic.every - time.Since(began))
			}
		})
	}
	stop = func() {
		quit.Store(true)
		clients.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

// visit reads a key, and then mostly overwrites it, but also swaps and deletes.
func (r *jobRig) visit(kv *client.Client, key string, size, dice int) error {
	ctx := context.Background() // a call that is under way when the test ends may finish
	version, err := r.written.get(ctx, kv, key)
	switch {
	case err != nil:
		return err
	case dice == 0:
		return r.written.remove(ctx, kv, key)
	case dice <= 2 && version == "":
		return r.written.put(ctx, kv, client.DefaultTable, key, size, client.IfAbsent())
	case dice <= 2:
		return r.written.put(ctx, kv, client.DefaultTable, key, size, client.IfVersion(version))
	}
	return r.written.put(ctx, kv, client.DefaultTable, key, size)
}

// trickle is light traffic on a few small keys.
func (r *jobRig) trickle(prefix string, regions ...string) (stop func()) {
	return r.run(jobTraffic{regions: regions, keys: numbered(prefix, 16), size: 100, every: 20 * time.Millisecond})
}
