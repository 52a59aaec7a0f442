package client_test

import (
	"context"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/server"
)

// ownCluster has three regions, and replaces no drive that a test stops.
func ownCluster(t *testing.T) *dev.Cluster {
	t.Helper()
	return testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, Policy: server.Policy{DeadAfter: time.Hour}})
}

// driveCopy is one drive's copy of a key in the default table.
type driveCopy struct {
	drive *kineticctl.Drive
	key   []byte
}

// copiesOf returns a key's copies by region.
func copiesOf(t *testing.T, cluster *dev.Cluster, kv *client.Client, key string) map[string]driveCopy {
	t.Helper()
	caller, hello, err := api.Dial(t.Context(), "", cluster.ClientConfig("").Servers)
	must(t, err)
	caller.Close()
	at, err := kv.Locate(t.Context(), []byte(key))
	must(t, err)
	copies := map[string]driveCopy{}
	for _, d := range at.Row.Drives {
		drive := kineticctl.New(kineticctl.Config{Addr: d.Addr, Identity: hello.DriveIdentity, Key: hello.DriveKey})
		t.Cleanup(func() { drive.Close() })
		copies[d.Region] = driveCopy{drive, []byte("\x01\x00\x00\x00\x01\x00" + key)} // layout 1, table 1, data
	}
	return copies
}

// do runs a request at whichever epoch the drive has.
func (c driveCopy) do(t *testing.T, req kineticctl.Request) (result kineticctl.Result) {
	t.Helper()
	req.Record.Key = c.key
	testutil.Eventually(t, patience, "the drive takes a request", func() (err error) {
		if req.ClusterVersion, err = c.drive.ClusterVersion(t.Context()); err == nil {
			result, err = c.drive.Do(t.Context(), req)
		}
		return err
	})
	return result
}

func (c driveCopy) read(t *testing.T) kineticctl.Record {
	t.Helper()
	return c.do(t, kineticctl.Request{Op: kineticctl.OpGet}).Record
}

func (c driveCopy) write(t *testing.T, record kineticctl.Record) {
	t.Helper()
	c.do(t, kineticctl.Request{Op: kineticctl.OpPut, Record: record, Force: true})
}

// damage changes the value under its checksum.
func (c driveCopy) damage(t *testing.T) {
	t.Helper()
	record := c.read(t)
	record.Value[0] ^= 1
	c.write(t, record)
}

func TestCopies(t *testing.T) {
	t.Parallel()
	cluster := ownCluster(t)
	for name, test := range map[string]func(*testing.T, *dev.Cluster){
		"nearest": testNearestCopy, "half written": testWriteBack, "damaged": testDamagedCopies,
	} {
		t.Run(name, func(t *testing.T) { test(t, cluster) })
	}
}

// Each copy gets its own value under one version, which shows who answers.
func testNearestCopy(t *testing.T, cluster *dev.Cluster) {
	kv := testutil.Client(t, cluster, east)
	put(t, kv.Table(client.DefaultTable), "near", "??", client.WaitAll())
	copies := copiesOf(t, cluster, kv, "near")
	for region, c := range copies {
		record := c.read(t)
		record.Value = []byte(region[:2])
		record.Tag = binary.BigEndian.AppendUint32(nil, crc32.Checksum(record.Value, crc32.MakeTable(crc32.Castagnoli)))
		c.write(t, record)
	}
	for region := range copies {
		kv := testutil.Client(t, cluster, region)
		// A drive that is slow is not waited for, so only most reads are its own.
		const reads = 21
		own := 0
		for range reads {
			item, err := kv.Get(t.Context(), []byte("near"), client.Nearest)
			if must(t, err); string(item.Value) == region[:2] {
				own++
			}
		}
		if own <= reads/2 {
			t.Errorf("%s answered %d of its own %d nearest reads", region, own, reads)
		}
	}
}

// A writer that died after one drive leaves a record that a reader must finish
// before showing it, or a later read could go back in time.
func testWriteBack(t *testing.T, cluster *dev.Cluster) {
	kv := testutil.Client(t, cluster, east)
	table := kv.Table(client.DefaultTable)
	for key, read := range map[string]func(context.Context) (client.Item, error){
		"half/get":  func(ctx context.Context) (client.Item, error) { return table.Get(ctx, []byte("half/get")) },
		"half/scan": func(ctx context.Context) (client.Item, error) { return table.GetNext(ctx, []byte("half/s")) },
	} {
		copies := copiesOf(t, cluster, kv, key)
		put(t, table, key, "old", client.WaitAll())
		old := copies[east].read(t)
		put(t, table, key, "new", client.WaitAll())
		copies[west].write(t, old)
		copies[south].write(t, old)
		// Either value is right until a read has returned the new one.
		testutil.Eventually(t, patience, "a read meets the new record", func() error {
			item, err := read(t.Context())
			if must(t, err); string(item.Value) != "new" {
				return client.ErrNotFound
			}
			return nil
		})
		if !slices.Contains([]string{string(copies[west].read(t).Value), string(copies[south].read(t).Value)}, "new") {
			t.Errorf("%s was read as new, and only one drive has that", key)
		}
	}
}

func testDamagedCopies(t *testing.T, cluster *dev.Cluster) {
	kv := testutil.Client(t, cluster, east)
	table, key := kv.Table(client.DefaultTable), "damaged"
	put(t, table, key, "sound", client.WaitAll())
	copies := copiesOf(t, cluster, kv, key)
	levels := []client.Consistency{client.Strong, client.Nearest}
	for _, region := range []string{east, west} {
		copies[region].damage(t)
		for _, level := range levels {
			holds(t, table, key, "sound", level)
			if item, err := table.GetNext(t.Context(), []byte("damage"), level); err != nil || string(item.Value) != "sound" {
				t.Fatalf("a %s scan gave %q: %v", level, item, err)
			}
		}
	}
	record := copies[south].read(t)
	record.Value = []byte("wrong")
	for _, c := range copies {
		c.write(t, record)
	}
	for _, level := range levels {
		fails(t, errOf(table.Get(t.Context(), []byte(key), level)), client.ErrCorrupt)
		fails(t, errOf(table.GetNext(t.Context(), []byte("damage"), level)), client.ErrCorrupt)
	}
	put(t, table, key, "written over")
	holds(t, table, key, "written over")
}
