package client_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// mute returns the address of a port that takes connections and never answers.
func mute(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return listener.Addr().String()
}

func TestOpenRefusals(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		cfg   client.Config
		class error
		word  string
	}{
		"no server":        {client.Config{}, client.ErrInvalid, "at least one server"},
		"negative timeout": {client.Config{Servers: servers, Timeout: -1}, client.ErrInvalid, "negative"},
		"unknown region":   {client.Config{Servers: servers, Region: "mars"}, client.ErrInvalid, west},
		"another cluster":  {client.Config{Servers: servers, Cluster: "other"}, client.ErrDenied, `not "other"`},
		"silent server":    {client.Config{Servers: []string{mute(t)}, Timeout: 100 * time.Millisecond}, client.ErrUnavailable, "no server"},
	} {
		t.Run(name, func(t *testing.T) {
			fails(t, errOf(client.Open(t.Context(), test.cfg)), test.class, test.word)
		})
	}
}

func TestOpenNeedsOneServer(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	kv, err := client.Open(ctx, client.Config{Servers: []string{mute(t), shared.ClientConfig(west).Servers[0]}})
	cancel() // which must not end the client
	must(t, err)
	defer kv.Close()
	if kv.Region() != west || kv.KeyLimit() != 4000 {
		t.Errorf("the client is in %s, with a key limit of %d", kv.Region(), kv.KeyLimit())
	}
	table, _ := newTable(t, kv, client.TableOptions{})
	for _, key := range spread {
		put(t, table, key, "value")
	}
}

func TestEndedContext(t *testing.T) {
	t.Parallel()
	kv, key := open(t, east), unique("never")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	expired, cancel := context.WithDeadline(t.Context(), time.Unix(1, 0))
	defer cancel()
	for _, ctx := range []context.Context{cancelled, expired} {
		for name, err := range everyMethod(ctx, kv, key) {
			if fails(t, err, client.ErrUnavailable); !errors.Is(err, ctx.Err()) {
				t.Errorf("%s: %v does not match %v", name, err, ctx.Err())
			}
		}
	}
	fails(t, errOf(kv.Get(t.Context(), []byte(key))), client.ErrNotFound)
	fails(t, errOf(kv.Table(key).Get(t.Context(), []byte(key))), client.ErrNoTable)
}

// everyMethod uses name as a key and as a table's name.
func everyMethod(ctx context.Context, kv *client.Client, name string) map[string]error {
	errs := everyDataMethod(ctx, kv.Table(client.DefaultTable), name)
	errs["Tables"] = errOf(kv.Tables(ctx))
	errs["CreateTable"] = errOf(kv.CreateTable(ctx, name, client.TableOptions{}))
	errs["DropTable"] = kv.DropTable(ctx, name)
	return errs
}

func everyDataMethod(ctx context.Context, table *client.Table, name string) map[string]error {
	key := []byte(name)
	return map[string]error{
		"Get":          errOf(table.Get(ctx, key)),
		"nearest Get":  errOf(table.Get(ctx, key, client.Nearest)),
		"Delete":       table.Delete(ctx, key),
		"Put":          errOf(table.Put(ctx, key, key)),
		"Put IfAbsent": errOf(table.Put(ctx, key, key, client.IfAbsent())),
		"GetNext":      errOf(table.GetNext(ctx, key)),
		"GetPrevious":  errOf(table.GetPrevious(ctx, key)),
		"Scan":         errOf(collect(ctx, table, client.ScanOptions{})),
		"Locate":       errOf(table.Locate(ctx, key)),
	}
}

func TestClose(t *testing.T) {
	t.Parallel()
	kv := open(t, east)
	_, name := newTable(t, kv, client.TableOptions{})
	started, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		err := errOf(kv.Table(name).Put(t.Context(), []byte("key"), []byte("value")))
		close(started)
		for deadline := time.Now().Add(patience); err == nil && time.Now().Before(deadline); {
			_, err = kv.Table(name).Get(t.Context(), []byte("key"))
		}
		ended <- err
	}()
	<-started
	must(t, kv.Close())
	must(t, kv.Close())
	fails(t, <-ended, client.ErrClosed)
	for method, err := range everyMethod(t.Context(), kv, name) {
		t.Run(method, func(t *testing.T) { fails(t, err, client.ErrClosed) })
	}
	holds(t, open(t, west).Table(name), "key", "value")
}

func TestLocate(t *testing.T) {
	t.Parallel()
	kv := open(t, south)
	for i, key := range spread {
		at, err := kv.Locate(t.Context(), []byte(key))
		must(t, err)
		owner := []string{east, west, south}[i/2]
		if !at.Current || string(at.RoutingKey) != key || !at.Row.Span.Contains(at.RoutingKey) || at.Row.Owner != owner {
			t.Fatalf("%q is at %+v in %+v, want it in %s", key, at, at.Row, owner)
		}
		var regions []string
		for _, d := range at.Row.Drives {
			regions = append(regions, d.Region)
		}
		if regions[0] != owner || !slices.Equal(slices.Sorted(slices.Values(regions)), []string{south, west, east}) {
			t.Errorf("the copies of %q are in %v", key, regions)
		}
		clear(at.Row.Drives) // the row is the caller's, not the cache's
		must(t, errOf(kv.Put(t.Context(), []byte(key+unique("located")), nil)))
	}
}

func TestAccessesReachTheOwner(t *testing.T) {
	t.Parallel()
	cluster := ownCluster(t)
	key := []byte(spread[0]) // in a range of the first region
	running, closing := testutil.Client(t, cluster, west), testutil.Client(t, cluster, south)
	const accesses = 40
	for range accesses {
		must(t, errOf(running.Put(t.Context(), key, nil, client.WaitAll())))
		must(t, errOf(running.Get(t.Context(), key)))
		must(t, errOf(closing.Get(t.Context(), key, client.Nearest)))
	}
	must(t, closing.Close()) // which sends what it has counted
	observer := testutil.Client(t, cluster, east)
	// The counts decay, so each may be lower than what was done, but never higher.
	counted := func(n uint64) bool { return n > 0 && n <= accesses }
	testutil.Eventually(t, patience, "the owner has both regions' counts", func() error {
		at, err := observer.Locate(t.Context(), key)
		by := map[string]client.Demand{}
		for _, d := range at.Demand {
			by[d.Region] = d
		}
		w, s := by[west], by[south]
		if err != nil || len(by) != 2 || !counted(w.Writes) || !counted(w.Strong) || !counted(s.Nearest) || w.Nearest+s.Strong+s.Writes > 0 {
			return errors.Join(err, fmt.Errorf("it has %+v", at.Demand))
		}
		return nil
	})
}
