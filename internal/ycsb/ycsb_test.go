package ycsb

import (
	"bytes"
	"compress/flate"
	"context"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// memory is a Store whose answers a test can spoil.
type memory struct {
	mu     sync.Mutex
	keys   []string
	values map[string][]byte
	reads  map[string]int
	get    func(value []byte, nearest bool) ([]byte, error)
	scan   func(keys []string) []string
}

func (m *memory) Put(_ context.Context, key, value []byte) error {
	runtime.Gosched() // so that inserts finish out of order
	m.mu.Lock()
	defer m.mu.Unlock()
	if at, found := slices.BinarySearch(m.keys, string(key)); !found {
		m.keys = slices.Insert(m.keys, at, string(key))
	}
	m.values[string(key)] = bytes.Clone(value)
	return nil
}

func (m *memory) Get(_ context.Context, key []byte, nearest bool) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.reads[string(key)]++
	value, found := m.values[string(key)]
	if !found {
		return nil, ErrMissing
	} else if m.get != nil {
		return m.get(bytes.Clone(value), nearest)
	}
	return value, nil
}

func (m *memory) Scan(_ context.Context, r Range, visit func(key, value []byte)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	from, _ := slices.BinarySearch(m.keys, string(r.Start))
	to, _ := slices.BinarySearch(m.keys, string(r.End))
	keys := slices.Clone(m.keys[from:min(to, from+r.Limit)])
	if m.scan != nil {
		keys = m.scan(keys)
	}
	for _, key := range keys {
		visit([]byte(key), m.values[key])
	}
	return nil
}

func loaded(t *testing.T, keys, valueSize int) (*memory, *Dataset) {
	t.Helper()
	m := &memory{values: map[string][]byte{}, reads: map[string]int{}}
	d, err := NewDataset(m, "user", valueSize, 1)
	if err != nil {
		t.Fatal(err)
	}
	if r, err := d.Load(t.Context(), keys, 8); err != nil || r.Ops != keys || len(m.keys) != keys {
		t.Fatalf("loading %d keys stored %d: %+v, %v", keys, len(m.keys), r, err)
	}
	return m, d
}

func TestWorkloads(t *testing.T) {
	const count = 4000
	for _, keys := range []int{1, 2, 500} {
		for name, workload := range Workloads {
			m, d := loaded(t, keys, 40)
			r, err := d.Run(t.Context(), Options{Workload: workload, Workers: 16, Count: count})
			if err != nil || r.Ops != count || d.Len() != len(m.keys) || d.Check(t.Context(), 100) != nil {
				t.Fatalf("%s on %d keys: %+v, %v", name, keys, r, err)
			}
			for op, share := range workload.Mix {
				if got := r.ByOp[Op(op).String()].Ops * 100 / count; got < share-5 || got > share+5 {
					t.Errorf("%s had %d%% of %v, not %d%%", name, got, Op(op), share)
				}
			}
		}
	}
}

func TestWrongAnswersFail(t *testing.T) {
	get := func(spoil func(*memory, []byte) []byte) func(*memory) {
		return func(m *memory) { m.get = func(v []byte, _ bool) ([]byte, error) { return spoil(m, v), nil } }
	}
	scan := func(spoil func([]string) []string) func(*memory) { return func(m *memory) { m.scan = spoil } }
	for _, c := range []struct {
		workload, want string
		spoil          func(*memory)
	}{
		{"c", "is damaged", get(func(_ *memory, v []byte) []byte { v[39]++; return v })},
		{"c", "is that of", get(func(_ *memory, v []byte) []byte { v[7]++; return v })},
		{"f", "is that of", get(func(m *memory, _ []byte) []byte { return m.values[m.keys[0]] })},
		{"c", "has 39 bytes", get(func(_ *memory, v []byte) []byte { return v[1:] })},
		{"c", "is missing", func(m *memory) { clear(m.values) }},
		{"e", "has 0 bytes", func(m *memory) { clear(m.values) }},
		{"e", "left out", scan(func(keys []string) []string { return keys[1:] })},
		{"e", "left out", scan(func(keys []string) []string { return keys[:len(keys)-1] })},
		{"e", "out of order", scan(func(keys []string) []string { return slices.Repeat(keys[:1], len(keys)) })},
		{"e", "more items", scan(func(keys []string) []string { return append(keys, keys[0]) })},
	} {
		for _, nearest := range []bool{false, true} {
			m, d := loaded(t, 5000, 40)
			c.spoil(m)
			_, err := d.Run(t.Context(), Options{Workload: Workloads[c.workload], Workers: 1, Count: 200, Nearest: nearest})
			if err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%s: got %v, want %q", c.workload, err, c.want)
			}
		}
	}
}

func TestStaleReadsAreCounted(t *testing.T) {
	m, d := loaded(t, 10, 16)
	m.get = func(v []byte, nearest bool) ([]byte, error) {
		if nearest {
			return nil, ErrMissing
		}
		return v, nil
	}
	if r, err := d.Run(t.Context(), Options{Workload: Workloads["c"], Workers: 2, Count: 50, Nearest: true}); err != nil || r.Stale != 50 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestDistributions(t *testing.T) {
	if got := zeta(scrambledItems); math.Abs(got-26.469028) > 1e-5 { // YCSB's own constant
		t.Errorf("zeta is %v", got)
	}
	const keys, count = 1000, 50_000
	for distribution, want := range map[Distribution]float64{Uniform: 0.0015, Zipfian: 0.039, Latest: 1 / zeta(keys)} {
		m, d := loaded(t, keys, 16)
		if _, err := d.Run(t.Context(), Options{Workload: Workload{Mix{Read: 100}, distribution}, Workers: 1, Count: count}); err != nil {
			t.Fatal(err)
		}
		var reads []int
		for key := range d.Keys() {
			reads = append(reads, m.reads[string(key)])
		}
		hottest := slices.Max(reads)
		if got := float64(hottest) / count; math.Abs(got-want) > want/5 || (distribution == Latest) != (reads[keys-1] == hottest) {
			t.Errorf("%s: the hottest key got %v of the reads, not %v; the newest got %d", distribution, got, want, reads[keys-1])
		}
	}
}

func TestValuesDoNotCompress(t *testing.T) {
	for _, size := range []int{32, 1024} {
		m, _ := loaded(t, 1000, size)
		var packed bytes.Buffer
		w, _ := flate.NewWriter(&packed, flate.BestCompression)
		for _, key := range m.keys {
			_, _ = w.Write(m.values[key])
		}
		if w.Close(); packed.Len() < 980*size {
			t.Errorf("1000 values of %d bytes pack into %d", size, packed.Len())
		}
	}
}

func TestQuantiles(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var halves [2]histogram
	var all []time.Duration
	for i := range 10_000 {
		all = append(all, time.Duration(math.Exp(random.Float64()*25)))
		halves[i%2].add(all[i])
	}
	slices.Sort(all)
	halves[0].merge(&halves[1])
	for _, q := range []float64{0.01, 0.2, 0.5, 0.99, 0.999, 1} {
		got, want := halves[0].quantile(q), all[int(math.Ceil(q*10_000))-1]
		if (got - want).Abs() > want/100 {
			t.Errorf("quantile %v is %v, not %v", q, got, want)
		}
	}
	halves[0].add(time.Hour)
	if got := halves[0].summary().Max; got != 3_600_000 {
		t.Errorf("the maximum is %v ms", got)
	}
}

// echo answers every read with a right value, and allocates nothing.
type echo struct {
	data  *Dataset
	value []byte
}

func (*echo) Put(context.Context, []byte, []byte) error { return nil }

func (e *echo) Get(_ context.Context, key []byte, _ bool) ([]byte, error) {
	id, _ := e.data.parseKey(key)
	e.data.fill(e.value, id, id)
	return e.value, nil
}

func (e *echo) Scan(ctx context.Context, r Range, visit func(key, value []byte)) error {
	value, _ := e.Get(ctx, r.Start, false)
	visit(r.Start, value)
	return nil
}

func TestOperationsDoNotAllocate(t *testing.T) {
	e := &echo{value: make([]byte, 1024)}
	e.data, _ = NewDataset(e, "user", 1024, 1)
	e.data.keys = 1
	w, ctx := e.data.newRun(Options{Workload: Workloads["e"], Workers: 1}).workers[0], t.Context()
	for op := range opKinds {
		if n := testing.AllocsPerRun(100, func() {
			if err := w.do(ctx, op); err != nil {
				t.Fatal(err)
			}
		}); n > 0 {
			t.Errorf("%v allocates %v times", op, n)
		}
	}
}
