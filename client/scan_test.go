package client_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/rangetable"
)

// model is what a table should hold.
type model map[string]client.Item

// store writes to every copy, so that nearest reads agree with the model too.
func (m model) store(t *testing.T, table *client.Table, keys []string, value func(key string) []byte) {
	t.Helper()
	items := make([]client.Item, len(keys))
	inParallel(t, keys, func(i int, key string) (err error) {
		items[i] = client.Item{Key: []byte(key), Value: value(key)}
		items[i].Version, err = table.Put(t.Context(), items[i].Key, items[i].Value, client.WaitAll())
		return err
	})
	for _, item := range items {
		m[string(item.Key)] = item
	}
}

func (m model) remove(t *testing.T, table *client.Table, keys []string) {
	t.Helper()
	inParallel(t, keys, func(_ int, key string) error { return table.Delete(t.Context(), []byte(key), client.WaitAll()) })
	for _, key := range keys {
		delete(m, key)
	}
}

func inParallel(t *testing.T, keys []string, do func(i int, key string) error) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(32)
	for i, key := range keys {
		group.Go(func() error { return do(i, key) })
	}
	must(t, group.Wait())
}

func (m model) keys() []string { return slices.Sorted(maps.Keys(m)) }

func (m model) scan(o client.ScanOptions) (items []client.Item) {
	keys, after := m.keys(), string(o.After)
	if o.Reverse {
		slices.Reverse(keys)
	}
	for _, key := range keys {
		past := after == "" || (o.Reverse && key < after) || (!o.Reverse && key > after)
		within := strings.HasPrefix(key, string(o.Prefix)) && key >= string(o.Start) && (len(o.End) == 0 || key < string(o.End))
		if past && within && (o.Limit == 0 || len(items) < o.Limit) {
			item := m[key]
			if o.KeysOnly {
				item.Value = nil
			}
			items = append(items, item)
		}
	}
	return items
}

func sameItem(a, b client.Item) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) && (a.Value == nil) == (b.Value == nil) && a.Version == b.Version
}

func sameItems(t *testing.T, what string, got, want []client.Item) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if !sameItem(got[i], want[i]) {
			t.Fatalf("%s: item %d is %.60q, want %.60q", what, i, got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%s: got %d items, want %d", what, len(got), len(want))
	}
}

func (m model) check(t *testing.T, table *client.Table, o client.ScanOptions) {
	t.Helper()
	got, err := collect(t.Context(), table, o)
	must(t, err)
	sameItems(t, fmt.Sprintf("%#v", o), got, m.scan(o))
}

func (m model) checkNeighbours(t *testing.T, table *client.Table, key []byte, consistency client.Consistency) {
	t.Helper()
	for _, reverse := range []bool{false, true} {
		find := table.GetNext
		if reverse {
			find = table.GetPrevious
		}
		got, err := find(t.Context(), key, consistency)
		want := m.scan(client.ScanOptions{After: key, Reverse: reverse, Limit: 1})
		if len(want) == 0 {
			fails(t, err, client.ErrNotFound)
			continue
		}
		must(t, err)
		sameItems(t, fmt.Sprintf("next to %q, reverse %v", key, reverse), []client.Item{got}, want)
	}
}

// edgyKey returns a key at, just beside or between the boundaries of the ranges.
func edgyKey(r *rand.Rand) string {
	key := []byte(rangetable.Share(r.IntN(6), 6).Start)
	if len(key) > 0 && r.IntN(3) == 0 {
		key[len(key)-1]--
	} else if r.IntN(3) == 0 {
		key = key[:r.IntN(len(key)+1)]
	}
	for n := r.IntN(3); n > 0 || len(key) == 0; n-- {
		key = append(key, "\x00\x01a\xfe\xff"[r.IntN(5)])
	}
	return string(key)
}

func randomScan(r *rand.Rand) client.ScanOptions {
	sometimes := func() []byte {
		if r.IntN(3) > 0 {
			return nil
		}
		return []byte(edgyKey(r))
	}
	o := client.ScanOptions{
		Prefix: sometimes(), Start: sometimes(), End: sometimes(), After: sometimes(), Reverse: r.IntN(2) == 0, KeysOnly: r.IntN(2) == 0,
		Limit: []int{0, 0, 1, 2, 17, 1000}[r.IntN(6)], Consistency: []client.Consistency{"", client.Strong, client.Nearest}[r.IntN(3)],
	}
	if len(o.End) > 0 && bytes.Compare(o.Start, o.End) > 0 {
		o.Start, o.End = o.End, o.Start
	}
	return o
}

func TestScansMatchModel(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(1, 2))
	kv := open(t, east)
	// The tables on either side of this one on the drives must not show through.
	below, _ := newTable(t, kv, client.TableOptions{})
	table, name := newTable(t, kv, client.TableOptions{})
	above, _ := newTable(t, kv, client.TableOptions{})
	put(t, below, "\xff\xff\xff", "below")
	put(t, above, "\x00", "above")
	m, reader := model{}, open(t, south).Table(name)
	m.check(t, reader, client.ScanOptions{})
	m.checkNeighbours(t, reader, nil, client.Strong)

	keys := map[string]bool{}
	for range 300 {
		keys[edgyKey(r)] = true
	}
	m.store(t, table, slices.Sorted(maps.Keys(keys)), func(key string) []byte { return bytes.Repeat([]byte(key), len(key)%3) })
	m.remove(t, table, slices.DeleteFunc(m.keys(), func(string) bool { return r.IntN(4) > 0 }))
	// A conditional write leaves more records on the drives than the key's own.
	version := put(t, table, "swapped", "value", client.IfAbsent(), client.WaitAll())
	m["swapped"] = client.Item{Key: []byte("swapped"), Value: []byte("value"), Version: version}

	m.checkNeighbours(t, reader, nil, client.Strong)
	for range 200 {
		o := randomScan(r)
		m.check(t, reader, o)
		m.checkNeighbours(t, reader, []byte(edgyKey(r)), o.Consistency)
	}
}

func numbered(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("key%04d", i)
	}
	return keys
}

func itself(key string) []byte { return []byte(key) }

func TestScanOverPagesAndTombstones(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, west), client.TableOptions{})
	m, keys := model{}, numbered(450) // more than two pages
	m.store(t, table, keys, itself)
	for _, gone := range [][]string{nil, keys[1:449], keys[:1], keys[449:]} {
		m.remove(t, table, gone)
		for _, consistency := range []client.Consistency{client.Strong, client.Nearest} {
			for _, limit := range []int{0, 2, 200, 201} {
				m.check(t, table, client.ScanOptions{Limit: limit, Consistency: consistency})
				m.check(t, table, client.ScanOptions{Limit: limit, Consistency: consistency, Reverse: true, KeysOnly: true})
			}
			m.checkNeighbours(t, table, []byte(keys[0]), consistency)
			m.checkNeighbours(t, table, []byte(keys[449]), consistency)
		}
	}
}

func TestScanOfLargestValues(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, east), client.TableOptions{})
	m := model{}
	m.store(t, table, numbered(6), func(key string) []byte { return bytes.Repeat([]byte(key+"."), client.MaxValueSize/8) })
	m.check(t, table, client.ScanOptions{})
	m.check(t, table, client.ScanOptions{Reverse: true, Limit: 5, Consistency: client.Nearest})
}

func TestScanStopsAndStartsOver(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, east), client.TableOptions{})
	model{}.store(t, table, spread, itself)
	items := table.Scan(t.Context(), client.ScanOptions{Limit: 3})
	for range 3 {
		var got []string
		for item, err := range items {
			must(t, err)
			if got = append(got, string(item.Key)); len(got) == 2 {
				break
			}
		}
		if !slices.Equal(got, spread[:2]) {
			t.Fatalf("got %q", got)
		}
	}
}

func TestHashedTable(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, south), client.TableOptions{Hashed: true})
	m, ctx := model{}, t.Context()
	m.store(t, table, numbered(90), itself)
	ranges := map[rangetable.Span]bool{}
	for key := range m {
		at, err := table.Locate(ctx, []byte(key))
		must(t, err)
		ranges[at.Row.Span] = true
	}
	if len(ranges) != 6 {
		t.Errorf("keys with one prefix went to %d of 6 ranges", len(ranges))
	}

	all, err := collect(ctx, table, client.ScanOptions{})
	must(t, err)
	sorted := slices.SortedFunc(slices.Values(all), func(a, b client.Item) int { return bytes.Compare(a.Key, b.Key) })
	sameItems(t, "all", sorted, m.scan(client.ScanOptions{}))
	for _, reverse := range []bool{false, true} {
		var paged []client.Item
		for o := (client.ScanOptions{Limit: 7, Reverse: reverse}); len(paged) <= len(all); o.After = paged[len(paged)-1].Key {
			page, err := collect(ctx, table, o)
			must(t, err)
			if paged = append(paged, page...); len(page) < o.Limit {
				break
			}
		}
		sameItems(t, fmt.Sprint("pages, reverse ", reverse), paged, all)
		slices.Reverse(all)
	}

	key := []byte("key")
	for _, err := range []error{
		errOf(collect(ctx, table, client.ScanOptions{Prefix: key})), errOf(collect(ctx, table, client.ScanOptions{Start: key})),
		errOf(collect(ctx, table, client.ScanOptions{End: key})), errOf(table.GetNext(ctx, key)), errOf(table.GetPrevious(ctx, key)),
	} {
		fails(t, err, client.ErrInvalid, "hashed")
	}
}
