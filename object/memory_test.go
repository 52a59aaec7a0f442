package object

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// memory is a table in which tests can stop time between any two steps.
type memory struct {
	mu     sync.Mutex
	keys   []string // sorted
	items  map[string]client.Item
	writes int
}

func (m *memory) read(key string) (client.Item, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	item, ok := m.items[key]
	return item, ok
}

// write deletes if value is nil.
func (m *memory) write(key string, value []byte, base client.Version) (client.Version, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if base != always && base != m.items[key].Version {
		return "", client.ErrConflict
	}
	if len(value) > client.MaxValueSize {
		return "", client.ErrInvalid
	}
	m.writes++
	version := client.Version(strconv.Itoa(m.writes))
	switch i, had := slices.BinarySearch(m.keys, key); {
	case value == nil && had:
		m.keys = slices.Delete(m.keys, i, i+1)
	case value != nil && !had:
		m.keys = slices.Insert(m.keys, i, key)
	}
	if delete(m.items, key); value != nil {
		m.items[key] = client.Item{Key: []byte(key), Value: value, Version: version}
	}
	return version, nil
}

func (m *memory) from(start string) (client.Item, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if i, _ := slices.BinarySearch(m.keys, start); i < len(m.keys) {
		return m.items[m.keys[i]], true
	}
	return client.Item{}, false
}

// A hook comes before each step, and can fail it. apply is nil for a read.
type hook func(apply func()) error

// view is one process's access to a memory. Each key of a scan is a step.
type view struct {
	*memory
	hook hook
}

func (v view) step(apply func()) error {
	if v.hook == nil {
		return nil
	}
	return v.hook(apply)
}

func (v view) get(_ context.Context, key string) (client.Item, error) {
	if err := v.step(nil); err != nil {
		return client.Item{}, err
	}
	if item, ok := v.read(key); ok {
		return item, nil
	}
	return client.Item{}, client.ErrNotFound
}

func (v view) put(_ context.Context, key string, value []byte, base client.Version) (client.Version, error) {
	value = bytes.Clone(value)
	if err := v.step(func() { _, _ = v.write(key, value, base) }); err != nil {
		return "", err
	}
	return v.write(key, value, base)
}

func (v view) delete(ctx context.Context, key string, base client.Version) error {
	_, err := v.put(ctx, key, nil, base)
	return err
}

func (v view) scan(_ context.Context, o client.ScanOptions) iter.Seq2[client.Item, error] {
	return func(yield func(client.Item, error) bool) {
		start := max(string(o.Prefix), string(o.Start))
		if len(o.After) > 0 {
			start = max(start, string(o.After)+"\x00")
		}
		for seen := 0; o.Limit == 0 || seen < o.Limit; seen++ {
			if err := v.step(nil); err != nil {
				yield(client.Item{}, err)
				return
			}
			item, ok := v.from(start)
			if !ok || !bytes.HasPrefix(item.Key, o.Prefix) || !yield(item, nil) {
				return
			}
			start = string(item.Key) + "\x00"
		}
	}
}

// Sizes in a world, so small that a few bytes reach every case.
const tinyChunk, tinyInline = 16, 8

// world is a cluster in memory with one bucket, and a process without faults.
type world struct {
	*testing.T
	meta, data *memory
	*Bucket
}

func newWorld(t *testing.T) *world {
	w := &world{T: t, meta: &memory{items: map[string]client.Item{}}, data: &memory{items: map[string]client.Item{}}}
	w.Bucket = need(w.store(nil).CreateBucket(t.Context(), "bucket", "owner"))(t)
	return w
}

func (w *world) store(h hook) *Store {
	s := newStore(view{w.meta, h}, view{w.data, h})
	s.chunkSize, s.inlineLimit, s.spareExtents, s.lease = tinyChunk, tinyInline, 4, 0
	return s
}

// through returns the bucket in another process, whose steps pass through h.
func (w *world) through(h hook) *Bucket { return &Bucket{s: w.store(h), id: w.id, info: w.info} }

func (w *world) put(name, data string) Info {
	w.Helper()
	return need(w.Put(w.Context(), name, strings.NewReader(data), PutOptions{MD5: true}))(w.T)
}

// upload begins an upload with these parts.
func (w *world) upload(name string, data ...string) (id string, parts []Part) {
	w.Helper()
	u := need(w.CreateUpload(w.Context(), name, Attributes{}))(w.T)
	for i, part := range data {
		parts = append(parts, need(w.PutPart(w.Context(), name, u.ID, i+1, strings.NewReader(part), PutOptions{MD5: true}))(w.T))
	}
	return u.ID, parts
}

// contents reads every object, with the name "aside" for that of an exchange.
func (w *world) contents() map[string]string {
	w.Helper()
	all := map[string]string{}
	for _, o := range need(w.List(w.Context(), ListOptions{}))(w.T).Objects {
		name := o.Name
		if strings.HasPrefix(name, exchangePrefix) {
			name = "aside"
		}
		all[name] = read(w.T, w.Bucket, o.Name)
	}
	return all
}

// ruthless gives no time to readers or writers, and gentle gives it to writers.
var ruthless, gentle = CollectOptions{Grace: -1, Abandon: -1}, CollectOptions{Grace: -1}

func (w *world) collect(o CollectOptions) Collected {
	w.Helper()
	return need(w.s.Collect(w.Context(), o))(w.T)
}

// checkTidy collects, and fails unless exactly what objects and parts refer to is left.
func (w *world) checkTidy() {
	w.Helper()
	w.collect(ruthless)
	used := map[string]bool{}
	for key, item := range w.meta.items {
		switch key[:1] {
		case intentKeys, condemnedKeys:
			w.Fatalf("the record %q is left", key)
		case objectKeys, partKeys:
			r := need(decodeRecord(item))(w.T)
			if r.vacant {
				w.Fatalf("the placeholder %q is left", key)
			}
			for _, x := range r.extents {
				for at := x.offset; at < x.offset+x.length; at++ {
					used[chunk{x.blob, uint32(at / tinyChunk)}.key()] = true
				}
			}
		}
	}
	if len(used) != len(w.data.keys) || slices.ContainsFunc(w.data.keys, func(key string) bool { return !used[key] }) {
		w.Fatalf("%d chunks are stored, and they are not the %d in use", len(w.data.keys), len(used))
	}
}

// at returns a hook that runs do at step n, and reports whether it has.
func at(n int, do hook) (h hook, reached func() bool) {
	var mu sync.Mutex
	steps := 0
	h = func(apply func()) error {
		mu.Lock()
		defer mu.Unlock()
		if steps++; steps == n+1 {
			return do(apply)
		}
		return nil
	}
	return h, func() bool {
		mu.Lock()
		defer mu.Unlock()
		return steps > n
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func need[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		must(t, err)
		return value
	}
}

func errOf[T any](_ T, err error) error { return err }

func fails(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if g, w := fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want); g != w {
		t.Fatalf("got %.600s, want %.600s", g, w)
	}
}

func read(t *testing.T, b *Bucket, name string) string {
	t.Helper()
	r := need(b.Open(t.Context(), name))(t)
	defer r.Close()
	return string(need(io.ReadAll(r))(t))
}

func noise(rng *rand.Rand, n int) string {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte('a' + rng.IntN(26))
	}
	return string(data)
}

// long is n chunks and a bit, which no other letter gives.
func long(letter string, n int) string {
	var b strings.Builder
	for i := 0; b.Len() < n*tinyChunk+3; i++ {
		fmt.Fprint(&b, letter, i)
	}
	return b.String()
}

// patience bounds a wait for something that should happen.
const patience = 30 * time.Second
