package client_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// soon is for operations that cannot succeed, and would try until their time is up.
func soon(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func TestNotAppliedOrUnknown(t *testing.T) {
	t.Parallel()
	cluster := ownCluster(t)
	kv, key := testutil.Client(t, cluster, east), []byte("key")
	table := kv.Table(client.DefaultTable)
	put(t, table, "key", "first", client.WaitAll())
	at, err := kv.Locate(t.Context(), key)
	must(t, err)
	drives := at.Row.Drives

	must(t, cluster.Kill(drives[0].Name))
	put(t, table, "key", "second")
	err = errOf(kv.Put(soon(t, 2*time.Second), key, []byte("third"), client.WaitAll()))
	fails(t, err, client.ErrOutcomeUnknown, drives[0].Name)
	version := holds(t, table, "key", "third").Version

	must(t, cluster.Kill(drives[1].Name))
	const brief = 200 * time.Millisecond
	for _, err := range []error{
		errOf(kv.Put(soon(t, brief), key, []byte("lost"))), errOf(kv.Put(soon(t, brief), key, []byte("lost"), client.IfVersion(version))),
		kv.Delete(soon(t, brief), key), errOf(kv.Get(soon(t, brief), key)), errOf(kv.GetNext(soon(t, brief), []byte("ke"))),
	} {
		if fails(t, err, client.ErrUnavailable); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%v does not match the context's error", err)
		}
	}
	holds(t, table, "key", "third", client.Nearest)

	// Without a deadline, the client's own timeout ends the attempt.
	cfg := cluster.ClientConfig(east)
	cfg.Timeout = time.Second
	hasty, err := client.Open(t.Context(), cfg)
	must(t, err)
	defer hasty.Close()
	fails(t, errOf(hasty.Put(t.Context(), key, []byte("lost"))), client.ErrUnavailable, "gave up", drives[0].Name, drives[1].Name)

	must(t, cluster.Restart(drives[0].Name))
	must(t, cluster.Restart(drives[1].Name))
	if got := holds(t, table, "key", "third").Version; got != version {
		t.Errorf("writes that were not applied changed the version from %q to %q", version, got)
	}
}

func TestWithoutAnOwner(t *testing.T) {
	t.Parallel()
	cluster := ownCluster(t)
	kv := testutil.Client(t, cluster, east)
	table, name := newTable(t, kv, client.TableOptions{})
	must(t, cluster.Kill(south+"-s1"))

	at, err := testutil.Client(t, cluster, west).Locate(t.Context(), []byte(spread[5]))
	if must(t, err); at.Current || at.Row.Owner != south {
		t.Errorf("a range whose owner is down is at %+v", at)
	}

	fails(t, kv.DropTable(soon(t, 2*time.Second), name), client.ErrOutcomeUnknown, "drop it again")
	if info, _ := listed(t, kv, name); !info.Dropping {
		t.Errorf("after half a drop the table is %+v", info)
	}
	fails(t, errOf(table.Put(t.Context(), []byte("key"), nil)), client.ErrNoTable)
	fails(t, errOf(kv.CreateTable(t.Context(), name, client.TableOptions{})), client.ErrConflict, "still being dropped")

	must(t, cluster.Restart(south+"-s1"))
	must(t, testutil.Client(t, cluster, west).DropTable(soon(t, patience), name))
	must(t, errOf(kv.CreateTable(t.Context(), name, client.TableOptions{})))
}

func TestFullDrivesWithNoSpare(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3, DriveCapacity: 1 << 20})
	table, value := testutil.Client(t, cluster, "").Table(client.DefaultTable), strings.Repeat("v", 200<<10)
	var err error
	stored := 0
	for ; stored < 10; stored++ {
		if _, err = table.Put(soon(t, patience), fmt.Append(nil, stored), []byte(value), client.WaitAll()); err != nil {
			break
		}
	}
	fails(t, err, client.ErrNoSpace)
	fails(t, errOf(table.Get(t.Context(), fmt.Append(nil, stored))), client.ErrNotFound)
	for i := range stored {
		holds(t, table, fmt.Sprint(i), value)
		must(t, table.Delete(t.Context(), fmt.Append(nil, i)))
	}
	put(t, table, "room again", value)
}
