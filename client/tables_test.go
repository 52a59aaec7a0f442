package client_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/client"
)

func listed(t *testing.T, kv *client.Client, name string) (client.TableInfo, bool) {
	t.Helper()
	tables, err := kv.Tables(t.Context())
	must(t, err)
	if !slices.IsSortedFunc(tables, func(a, b client.TableInfo) int { return strings.Compare(a.Name, b.Name) }) {
		t.Errorf("the tables are not sorted: %v", tables)
	}
	if i := slices.IndexFunc(tables, func(info client.TableInfo) bool { return info.Name == name }); i >= 0 {
		return tables[i], true
	}
	return client.TableInfo{}, false
}

func TestTableLife(t *testing.T) {
	t.Parallel()
	kv, other, ctx := open(t, east), open(t, west), t.Context()
	name := unique("A_b.c")
	name += strings.Repeat("x", 63-len(name))
	table := other.Table(name)
	for _, err := range everyDataMethod(ctx, table, "key") {
		fails(t, err, client.ErrNoTable, name)
	}
	fails(t, kv.DropTable(ctx, name), client.ErrNoTable)

	first, err := kv.CreateTable(ctx, name, client.TableOptions{Hashed: true})
	must(t, err)
	if got, _ := listed(t, other, name); got != first || first != (client.TableInfo{Name: name, ID: first.ID, Hashed: true, Mode: client.Quorum}) {
		t.Errorf("created %+v, listed %+v", first, got)
	}
	fails(t, errOf(other.CreateTable(ctx, name, client.TableOptions{Hashed: true})), client.ErrConflict, "already exists")
	put(t, table, name, "value")
	fails(t, errOf(kv.Get(ctx, []byte(name))), client.ErrNotFound)

	must(t, kv.DropTable(ctx, name))
	if got, ok := listed(t, other, name); ok {
		t.Errorf("still listed: %+v", got)
	}
	second, err := kv.CreateTable(ctx, name, client.TableOptions{Hashed: true})
	if must(t, err); second.ID <= first.ID {
		t.Errorf("id %d came after %d", second.ID, first.ID)
	}
	fails(t, errOf(table.Get(ctx, []byte(name))), client.ErrNotFound)
}

func TestTableNames(t *testing.T) {
	t.Parallel()
	kv := open(t, east)
	for _, name := range []string{"", "-a", ".", "a b", "a/b", "a\n", "é", strings.Repeat("a", 64)} {
		fails(t, errOf(kv.CreateTable(t.Context(), name, client.TableOptions{})), client.ErrInvalid, "table name")
	}
	fails(t, errOf(kv.CreateTable(t.Context(), client.DefaultTable, client.TableOptions{})), client.ErrConflict)
	fails(t, kv.DropTable(t.Context(), client.DefaultTable), client.ErrInvalid, "default")
	if info, ok := listed(t, kv, client.DefaultTable); !ok || info.Hashed {
		t.Errorf("the default table is %+v", info)
	}
}

func TestConcurrentCreation(t *testing.T) {
	t.Parallel()
	const clients = 6
	contested, prefix := unique("contested"), unique("own")
	own, errs := make([]client.TableInfo, clients), make([]error, clients)
	var creating sync.WaitGroup
	for i := range clients {
		kv := open(t, []string{east, west, south}[i%3])
		creating.Go(func() { _, errs[i] = kv.CreateTable(t.Context(), contested, client.TableOptions{}) })
		creating.Go(func() {
			var err error
			if own[i], err = kv.CreateTable(t.Context(), fmt.Sprint(prefix, ".", i), client.TableOptions{}); err != nil {
				t.Error(err)
			}
		})
	}
	creating.Wait()
	if rest := slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, client.ErrConflict) }); len(rest) != 1 || rest[0] != nil {
		t.Errorf("want one winner, but besides conflicts there is %v", rest)
	}
	kv := open(t, east)
	winner, _ := listed(t, kv, contested)
	ids := map[uint32]bool{winner.ID: true}
	for _, info := range own {
		if got, _ := listed(t, kv, info.Name); got != info || ids[info.ID] {
			t.Errorf("created %+v and listed %+v, with the ids %v taken", info, got, ids)
		}
		ids[info.ID] = true
	}
}

// warm returns a client's table after it has cached the catalogue and every row.
func warm(t *testing.T, region, name string) *client.Table {
	t.Helper()
	table := open(t, region).Table(name)
	for _, key := range spread {
		put(t, table, key, "old")
	}
	return table
}

// Each use has a client of its own, since the first refusal corrects the caches.
func TestDropReachesStaleClients(t *testing.T) {
	t.Parallel()
	kv, ctx := open(t, east), t.Context()
	_, name := newTable(t, kv, client.TableOptions{})
	var uses []func() error
	for i, use := range []func(*client.Table, []byte) error{
		func(table *client.Table, key []byte) error { return errOf(table.Get(ctx, key)) },
		func(table *client.Table, key []byte) error { return errOf(table.Get(ctx, key, client.Nearest)) },
		func(table *client.Table, key []byte) error { return errOf(table.Put(ctx, key, nil)) },
		func(table *client.Table, key []byte) error { return errOf(table.Put(ctx, key, nil, client.IfAbsent())) },
		func(table *client.Table, key []byte) error { return table.Delete(ctx, key) },
		func(table *client.Table, key []byte) error { return errOf(table.GetPrevious(ctx, key)) },
	} {
		table := warm(t, []string{west, south}[i%2], name)
		uses = append(uses, func() error { return use(table, []byte(spread[i])) })
	}
	must(t, kv.DropTable(ctx, name))
	for _, use := range uses {
		fails(t, use(), client.ErrNoTable, name)
	}
}

func TestStaleClientsFindTheNewTable(t *testing.T) {
	eachLayout(t, func(t *testing.T, before client.TableOptions) {
		kv, ctx := open(t, east), t.Context()
		table, name := newTable(t, kv, before)
		reader, writer, scanner := warm(t, west, name), warm(t, south, name), warm(t, east, name)
		must(t, kv.DropTable(ctx, name))
		must(t, errOf(kv.CreateTable(ctx, name, client.TableOptions{Hashed: !before.Hashed})))

		fails(t, errOf(reader.Get(ctx, []byte(spread[0]))), client.ErrNotFound)
		put(t, writer, spread[1], "new")
		holds(t, table, spread[1], "new")
		item, err := scanner.GetNext(ctx, nil)
		if !before.Hashed {
			fails(t, err, client.ErrInvalid, "hashed")
		} else if err != nil || string(item.Value) != "new" {
			t.Errorf("the first item of the table, now ordered, is %q: %v", item, err)
		}
	})
}

func TestScanDoesNotCrossIntoTheNewTable(t *testing.T) {
	t.Parallel()
	kv, ctx := open(t, east), t.Context()
	table, name := newTable(t, kv, client.TableOptions{})
	var last error
	for item, err := range warm(t, west, name).Scan(ctx, client.ScanOptions{}) {
		if last = err; err != nil {
			continue // the scan must end by itself
		}
		if string(item.Key) != spread[0] {
			t.Fatalf("the scan went on to %q", item)
		}
		must(t, kv.DropTable(ctx, name))
		must(t, errOf(kv.CreateTable(ctx, name, client.TableOptions{})))
		put(t, table, spread[5], "new")
	}
	fails(t, last, client.ErrNoTable)
}
