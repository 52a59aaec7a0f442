package client_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
)

func eachLayout(t *testing.T, test func(*testing.T, client.TableOptions)) {
	t.Parallel()
	t.Run("ordered", func(t *testing.T) { test(t, client.TableOptions{}) })
	t.Run("hashed", func(t *testing.T) { test(t, client.TableOptions{Hashed: true}) })
}

func TestWriteHereReadThere(t *testing.T) {
	eachLayout(t, func(t *testing.T, options client.TableOptions) {
		kv := open(t, east)
		here, name := newTable(t, kv, options)
		there := open(t, south).Table(name)
		for key, value := range map[string]string{
			"plain": "value", "empty": "", "\x00": "\x00", "\x00\x00": "two", "a\x00b\n": "\xff\xfe", "\xff\xff": "top", "grüße": "☃",
			strings.Repeat("\xff", kv.KeyLimit()): strings.Repeat("v", client.MaxValueSize),
		} {
			fails(t, errOf(there.Get(t.Context(), []byte(key))), client.ErrNotFound)
			first := put(t, here, key, "first", client.IfAbsent())
			second := put(t, there, key, value, client.IfVersion(first))
			third := put(t, here, key, value)
			if got := holds(t, there, key, value).Version; got != third || third == second || second == first {
				t.Fatalf("%.20q had the versions %q, %q and %q, and reads as %q", key, first, second, third, got)
			}
			items, err := collect(t.Context(), there, client.ScanOptions{})
			if must(t, err); len(items) != 1 || string(items[0].Key) != key {
				t.Fatalf("a scan for %.20q gave %d items", key, len(items))
			}
			if items, err = collect(t.Context(), there, client.ScanOptions{After: []byte(key)}); err != nil || len(items) > 0 {
				t.Fatalf("a scan after %.20q gave %d items and %v", key, len(items), err)
			}
			must(t, there.Delete(t.Context(), []byte(key)))
			must(t, there.Delete(t.Context(), []byte(key)))
			fails(t, errOf(here.Get(t.Context(), []byte(key))), client.ErrNotFound)
		}
	})
}

func TestInvalidRequests(t *testing.T) {
	t.Parallel()
	kv, ctx := open(t, east), t.Context()
	table, _ := newTable(t, kv, client.TableOptions{})
	version := put(t, table, "key", "kept")
	key, long := []byte("key"), make([]byte, kv.KeyLimit()+1)
	scan := func(o client.ScanOptions) error { return errOf(collect(ctx, table, o)) }
	for words, errs := range map[string][]error{
		"key is empty": {errOf(table.Get(ctx, nil)), errOf(table.Put(ctx, []byte{}, key)), table.Delete(ctx, nil), errOf(table.Locate(ctx, nil))},
		"has 4001 bytes, and the limit is 4000": {
			errOf(table.Get(ctx, long)), errOf(table.Put(ctx, long, key)), table.Delete(ctx, long), errOf(table.Locate(ctx, long)),
			errOf(table.GetNext(ctx, long)), errOf(table.GetPrevious(ctx, long)), scan(client.ScanOptions{Prefix: long}),
			scan(client.ScanOptions{Start: long}), scan(client.ScanOptions{End: long}), scan(client.ScanOptions{After: long}),
		},
		"value has 1048577 bytes": {errOf(table.Put(ctx, key, make([]byte, client.MaxValueSize+1)))},
		`consistency "weak"`: {
			errOf(table.Get(ctx, key, client.Consistency("weak"))), errOf(table.GetNext(ctx, key, client.Consistency("weak"))),
			scan(client.ScanOptions{Consistency: "weak"}),
		},
		"if-absent goes with": {errOf(table.Put(ctx, key, nil, client.IfAbsent(), client.IfVersion(version))), table.Delete(ctx, key, client.IfAbsent())},
		"if-version is empty": {errOf(table.Put(ctx, key, nil, client.IfVersion(""))), table.Delete(ctx, key, client.IfVersion(""))},
		"limit is negative":   {scan(client.ScanOptions{Limit: -1})},
		"start is above":      {scan(client.ScanOptions{Start: []byte("b"), End: []byte("a"), Reverse: true})},
	} {
		for _, err := range errs {
			fails(t, err, client.ErrInvalid, words)
		}
	}
	if got := holds(t, table, "key", "kept").Version; got != version {
		t.Errorf("the version went from %q to %q", version, got)
	}
}

// The third copy is written after Put returns, when the caller may reuse its buffers.
func TestPutKeepsNoBuffer(t *testing.T) {
	t.Parallel()
	writer := open(t, east)
	table, name := newTable(t, writer, client.TableOptions{})
	for i, options := range [][]client.WriteOption{nil, {client.IfAbsent()}} {
		key, value := []byte{'k', byte(i)}, []byte(strings.Repeat("v", 64<<10))
		must(t, errOf(table.Put(t.Context(), key, value, options...)))
		clear(key)
		clear(value)
	}
	must(t, writer.Close())
	items, err := collect(t.Context(), open(t, south).Table(name), client.ScanOptions{})
	if must(t, err); len(items) != 2 {
		t.Fatalf("the table has %d items", len(items))
	}
	for _, item := range items {
		if item.Key[0] != 'k' || strings.Count(string(item.Value), "v") != 64<<10 {
			t.Errorf("%q holds %.20q", item.Key, item.Value)
		}
	}
}

func TestConditions(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, west), client.TableOptions{})
	ctx, key := t.Context(), []byte("key")
	refuses := func(options ...client.WriteOption) {
		t.Helper()
		fails(t, errOf(table.Put(ctx, key, []byte("wrong"), options...)), client.ErrConflict)
	}
	refuses(client.IfVersion("1-1"))
	first := put(t, table, "key", "same", client.IfAbsent())
	refuses(client.IfAbsent())
	refuses(client.IfVersion("not a version"))
	second := put(t, table, "key", "same", client.IfVersion(first))
	refuses(client.IfVersion(first))
	third := put(t, table, "key", "plain")
	refuses(client.IfVersion(second))
	fails(t, table.Delete(ctx, key, client.IfVersion(second)), client.ErrConflict)
	holds(t, table, "key", "plain")

	must(t, table.Delete(ctx, key, client.IfVersion(third)))
	fails(t, errOf(table.Get(ctx, key)), client.ErrNotFound)
	fails(t, table.Delete(ctx, key, client.IfVersion(third)), client.ErrConflict)
	refuses(client.IfVersion(third))
	put(t, table, "key", "", client.IfAbsent())
	refuses(client.IfAbsent()) // an empty value is a value
	refuses(client.IfVersion(first))
	holds(t, table, "key", "")
}

func increment(ctx context.Context, table *client.Table, key []byte) error {
	item, err := table.Get(ctx, key)
	if err != nil {
		return err
	}
	n, err := strconv.Atoi(string(item.Value))
	if err != nil {
		return err
	}
	return errOf(table.Put(ctx, key, []byte(strconv.Itoa(n+1)), client.IfVersion(item.Version)))
}

func TestContendedCounter(t *testing.T) {
	t.Parallel()
	table, name := newTable(t, open(t, east), client.TableOptions{})
	put(t, table, "counter", "0")
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	defer cancel()
	const each = 8 // few enough that every proposer can learn whether it won
	var (
		writers errgroup.Group
		won     atomic.Int64
	)
	for _, region := range []string{east, west, south} {
		table := open(t, region).Table(name)
		writers.Go(func() error {
			for done := 0; done < each; {
				if err := increment(ctx, table, []byte("counter")); err == nil {
					done++
					won.Add(1)
				} else if !errors.Is(err, client.ErrConflict) {
					return err
				}
			}
			return nil
		})
	}
	must(t, writers.Wait())
	holds(t, table, "counter", strconv.FormatInt(won.Load(), 10))
}

func TestWaitAllReachesEveryRegion(t *testing.T) {
	t.Parallel()
	table, name := newTable(t, open(t, east), client.TableOptions{})
	readers := []*client.Table{table, open(t, west).Table(name), open(t, south).Table(name)}
	for _, key := range spread {
		version := put(t, table, key, "plain", client.WaitAll())
		for _, reader := range readers {
			holds(t, reader, key, "plain", client.Nearest)
		}
		put(t, table, key, "swapped", client.WaitAll(), client.IfVersion(version))
		for _, reader := range readers {
			holds(t, reader, key, "swapped", client.Nearest)
		}
		must(t, table.Delete(t.Context(), []byte(key), client.WaitAll()))
		for _, reader := range readers {
			fails(t, errOf(reader.Get(t.Context(), []byte(key), client.Nearest)), client.ErrNotFound)
		}
	}
}
