package store

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine/pebbledb"
)

type entry struct{ version, value string }

// model is the store with no groups: one write after another.
type model map[string]entry

func (m model) used() (total int64) {
	for key, e := range m {
		total += int64(Overhead + len(key) + len(e.version) + len(e.value))
	}
	return total
}

func (m model) apply(mutations []Mutation) error {
	for _, mu := range mutations {
		e, exists := m[string(mu.Key)]
		switch {
		case mu.Condition != IfVersion:
		case mu.Delete && !exists:
			return ErrNotFound
		case e.version != string(mu.Expect):
			return ErrVersionMismatch
		}
	}
	for _, mu := range mutations {
		e, exists := m[string(mu.Key)]
		if mu.Delete {
			delete(m, string(mu.Key))
		} else if mu.Condition != IfHigher || !exists || e.version < string(mu.Version) {
			m[string(mu.Key)] = entry{string(mu.Version), string(mu.Value)}
		}
	}
	return nil
}

func randomMutation(rng *rand.Rand) Mutation {
	version := func() []byte { return []byte([]string{"", "1", "2"}[rng.IntN(3)]) }
	size := []int{0, 10, maxInline, maxInline + 1}[rng.IntN(4)]
	if rng.IntN(40) == 0 {
		size = minFiled
	}
	m := Mutation{
		Record:    Record{Key: fmt.Append(nil, rng.IntN(12)), Version: version(), Value: []byte(strings.Repeat(fmt.Sprint(rng.IntN(10)), size))},
		Condition: Condition(rng.IntN(3)),
		Expect:    version(),
	}
	m.Delete = m.Condition != IfHigher && rng.IntN(3) == 0
	return m
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openOn(t *testing.T, files *vfs.MemFS) *Store {
	log := slog.New(slog.DiscardHandler)
	files.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: 1 << 30, TotalBytes: 1 << 30})
	check(t, errors.Join(files.MkdirAll("values", 0o700), files.MkdirAll("db", 0o700)))
	root, err := files.OpenDir("")
	check(t, errors.Join(err, root.Sync(), root.Close()))
	db, err := pebbledb.Open(pebbledb.Options{Dir: "db", Create: true, Memory: 2 << 20, FS: files, Logger: log})
	check(t, err)
	s, err := Open(db, blob.Open(files, "values"), 0, 256<<10, log)
	check(t, err)
	return s
}

// Writes that share a commit must behave as if each had its own, and leave no
// value behind whose header is gone.
func TestGroupsAgreeWithModel(t *testing.T) {
	files := vfs.NewMem()
	s := openOn(t, files)
	defer s.Close()
	rng, want := rand.New(rand.NewPCG(5, 6)), model{}
	for round := range 200 {
		submitAsOneGroup(t, s, rng, want)
		if round%10 == 0 {
			next, err := s.DeleteRange(Span{Start: []byte("2"), End: []byte("7")}, 2)
			check(t, err)
			inSpan := slices.DeleteFunc(slices.Sorted(maps.Keys(want)), func(k string) bool { return k < "2" || k >= "7" })
			if len(inSpan) > 2 != (next != nil) || next != nil && string(next) != inSpan[2] {
				t.Fatalf("deleting 2 of %v goes on from %q", inSpan, next)
			}
			for _, key := range inSpan[:min(2, len(inSpan))] {
				delete(want, key)
			}
		}
		compare(t, s, want)
		checkFiles(t, s, files)
	}
}

func submitAsOneGroup(t *testing.T, s *Store, rng *rand.Rand, want model) {
	const writes = 20
	done := make(chan struct{}, writes)
	s.commitMu.Lock() // the writes pile up, into two groups at most
	for range writes {
		w := &Write{Sync: rng.IntN(2) == 0}
		for range 1 + rng.IntN(3) {
			w.Mutations = append(w.Mutations, randomMutation(rng))
		}
		expected := want.apply(w.Mutations)
		w.Done = func(_ int, err error) {
			if !errors.Is(err, expected) {
				t.Errorf("got %v, want %v", err, expected)
			}
			done <- struct{}{}
		}
		s.Submit(w)
	}
	s.commitMu.Unlock()
	for range writes {
		<-done
	}
}

func compare(t *testing.T, s *Store, want model) {
	got, apart := model{}, 0
	check(t, s.Walk(Span{}, func(r *Record, damaged bool) bool {
		got[string(r.Key)] = entry{string(r.Version), string(r.Value)}
		if len(r.Value) > maxInline && len(r.Value) < minFiled {
			apart++
		}
		return !damaged
	}))
	for i := range 12 {
		key := fmt.Sprint(i)
		r, err := s.Get([]byte(key), true)
		if e, exists := want[key]; exists != (err == nil) || e != (entry{string(r.Version), string(r.Value)}) {
			t.Fatalf("key %s reads with version %q and %d bytes, and the model differs: %v", key, r.Version, len(r.Value), err)
		}
	}
	view, err := s.engine.View()
	check(t, err)
	defer view.Release()
	start, end := Span{}.bounds(kindValue)
	check(t, view.Scan(start, end, false, func(_, _ []byte) bool { apart--; return true }))
	used, _, err := s.Usage()
	check(t, err)
	if !maps.Equal(got, want) || used != want.used() || apart != 0 {
		t.Fatalf("records equal: %t; used %d, want %d; stray values: %d", maps.Equal(got, want), used, want.used(), -apart)
	}
}

func TestHeaderFormat(t *testing.T) {
	h := headerOf(&Record{Version: []byte("v1"), Tag: []byte("t"), Algorithm: 4, Value: []byte("abc")})
	encoded := h.encode(nil)
	if want := "\x01\x04\x02\x01\x03v1tabc"; string(encoded) != want {
		t.Fatalf("got %q, want %q", encoded, want)
	}
	for n := range encoded {
		if _, err := parseHeader(encoded[:n]); !errors.Is(err, ErrDamaged) {
			t.Errorf("the first %d bytes parse with %v", n, err)
		}
	}
}
