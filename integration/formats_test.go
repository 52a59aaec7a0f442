package integration

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/snapshot"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/object"
)

// revived is a data set whose cluster runs again.
type revived struct {
	contents
	dir    string
	plan   *topology.Cluster
	kv     *client.Client
	drives *fleet.Fleet
}

func TestFormatsOfEveryReleaseOpen(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	archives, err := filepath.Glob(filepath.Join(filepath.Dir(dataSet), "*.tar.gz"))
	if !slices.Contains(archives, dataSet) {
		t.Fatalf("found only %q: %v", archives, err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			r := openDataSet(t, archive)
			t.Run("tables", r.checkTables)
			t.Run("versions", func(t *testing.T) { r.checkItems(t, true) })
			t.Run("tombstones", r.checkTombstones)
			t.Run("objects", r.checkObjects)
			t.Run("secrets", r.checkSecrets)
			t.Run("snapshot", r.checkSnapshot)
			t.Run("swap", r.checkSwap)
			t.Run("export", r.checkExport)
			t.Run("newer records", r.checkNewerRecords) // last, as it spoils the catalogue
		})
	}
}

func openDataSet(t *testing.T, archive string) *revived {
	r := &revived{dir: unpack(t, archive, func(string) bool { return true })}
	text, err := os.ReadFile(filepath.Join(r.dir, contentsFile))
	sure(t, errors.Join(err, json.Unmarshal(text, &r.contents)))
	r.plan = revive(t, r.dir)
	r.kv = r.client(t)
	caller, hello, err := api.Login{}.Dial(t.Context(), r.plan.ID, r.plan.ForClient("").Servers)
	sure(t, err)
	caller.Close()
	r.drives = fleet.New(fleet.Config{Identity: hello.DriveIdentity, Key: hello.DriveKey, Timeout: formatsPatience, Distance: func(string) float64 { return 0 }})
	t.Cleanup(r.drives.Close)
	return r
}

func (r *revived) client(t *testing.T) *client.Client {
	cfg := r.plan.ForClient("")
	cfg.Timeout = formatsPatience
	kv, err := client.Open(t.Context(), cfg)
	sure(t, err)
	t.Cleanup(func() { _ = kv.Close() })
	return kv
}

func (r *revived) checkTables(t *testing.T) {
	if got, err := r.kv.Tables(t.Context()); err != nil || !slices.Equal(got, r.Tables) {
		t.Errorf("the tables are %+v, %v; want %+v", got, err, r.Tables)
	}
}

// checkItems needs only one copy of each, as revive has compared them all.
func (r *revived) checkItems(t *testing.T, versions bool) {
	for table, items := range r.Items {
		found := 0
		for got, err := range r.kv.Table(table).Scan(t.Context(), client.ScanOptions{}) {
			sure(t, err)
			found++
			if !slices.ContainsFunc(items, func(want client.Item) bool {
				return bytes.Equal(got.Key, want.Key) && bytes.Equal(got.Value, want.Value) && got.Expires.Equal(want.Expires) && (!versions || got.Version == want.Version)
			}) {
				t.Errorf("table %s has %q = %.40q at version %s until %v, which was not written", table, got.Key, got.Value, got.Version, got.Expires)
			}
		}
		if found != len(items) {
			t.Errorf("table %s has %d keys, want %d", table, found, len(items))
		}
	}
}

// onCopies sends a request for a key of an ordered table to each of its drives.
func (r *revived) onCopies(t *testing.T, table uint32, key string, req replica.Request) (records []replica.Record) {
	at, err := r.kv.Locate(t.Context(), []byte(key))
	sure(t, err)
	req.Key, req.Epoch = driveKey(table, key), at.Row.Epoch
	for _, ref := range at.Row.Drives {
		replies := make(chan replica.Reply, 1)
		r.drives.Drive(&ref).Send(req, func(reply replica.Reply) { replies <- reply })
		reply := <-replies
		sure(t, reply.Err)
		records = append(records, reply.Record)
	}
	return records
}

func (r *revived) tableID(t *testing.T, name string) uint32 {
	tables, err := r.kv.Tables(t.Context())
	sure(t, err)
	return tables[slices.IndexFunc(tables, func(info client.TableInfo) bool { return info.Name == name })].ID
}

func (r *revived) checkTombstones(t *testing.T) {
	for _, key := range r.Tombstones {
		for _, record := range r.onCopies(t, r.tableID(t, client.DefaultTable), key, replica.Request{Op: replica.OpGet}) {
			if v, err := replica.ParseVersion(record.Version); err != nil || !v.Tombstone {
				t.Errorf("a copy of %q is %+v, %v", key, v, err)
			}
		}
	}
}

func (r *revived) bucket(t *testing.T) (*object.Bucket, error) {
	store, err := object.Open(t.Context(), r.kv, object.Options{ManualCollection: true})
	sure(t, err)
	t.Cleanup(store.Close)
	return store.Bucket(t.Context(), "kept")
}

func (r *revived) checkObjects(t *testing.T) {
	bucket, err := r.bucket(t)
	sure(t, err)
	for _, want := range r.Objects {
		reader, err := bucket.Open(t.Context(), want.Name)
		sure(t, err)
		data, err := io.ReadAll(reader)
		sure(t, errors.Join(err, reader.Close()))
		got := reader.Info()
		if !bytes.Equal(data, want.Data) || got.ETag != want.ETag || !got.Modified.Equal(want.Modified) || !sameJSON(t, got.Attributes, want.Attributes) {
			t.Errorf("read %d bytes and %+v, want %+v", len(data), got, want.Info)
		}
	}
	parts, _, err := bucket.Parts(t.Context(), r.Upload.Name, r.Upload.ID, 0, 10)
	sure(t, err)
	info, err := bucket.CompleteUpload(t.Context(), r.Upload.Name, r.Upload.ID, parts, object.CompleteOptions{})
	sure(t, err)
	reader, err := bucket.Open(t.Context(), info.Name)
	sure(t, err)
	defer reader.Close()
	if data, err := io.ReadAll(reader); string(data) != "a part" || !sameJSON(t, info.Attributes, r.Upload.Attributes) {
		t.Errorf("the upload made %q and %+v: %v", data, info, err)
	}
}

func sameJSON[T any](t *testing.T, a, b T) bool {
	first, badFirst := json.Marshal(a)
	second, badSecond := json.Marshal(b)
	sure(t, errors.Join(badFirst, badSecond))
	return bytes.Equal(first, second)
}

func (r *revived) checkSecrets(t *testing.T) {
	if key, secret, err := access.Open(r.kv, nil).Get(t.Context(), r.Key.ID); err != nil || secret != r.Secret || !sameJSON(t, key, r.Key) {
		t.Errorf("the access key is %+v, %v; want %+v with the same secret", key, err, r.Key)
	}
	if r.plan.AdminToken() != r.Token {
		t.Error("the cluster's secret gives another token")
	}
}

func (r *revived) checkSnapshot(t *testing.T) {
	file, err := snapshot.Read(filepath.Join(r.dir, snapshotFile))
	sure(t, err)
	site, holding := r.plan.Regions[0], 0
	for _, d := range file.State.Drives {
		if d.Use == fsm.Holding {
			holding++
		}
	}
	if s := file.State; s.Cluster != r.plan.ID || s.Region != site.Name || holding != len(site.Drives) || len(s.Table.Rows()) != len(r.plan.Regions) {
		t.Errorf("the snapshot has %d drives in use, and the state %+v", holding, s)
	}
}

// checkSwap builds on a version that the old release handed out, beside its Paxos records.
func (r *revived) checkSwap(t *testing.T) {
	items := r.Items[client.DefaultTable]
	old := items[slices.IndexFunc(items, func(item client.Item) bool { return string(item.Key) == "swapped" })]
	for _, want := range []error{nil, client.ErrConflict} {
		if _, err := r.kv.Put(t.Context(), old.Key, []byte("third"), client.IfVersion(old.Version)); !errors.Is(err, want) {
			t.Errorf("a swap gave %v, want %v", err, want)
		}
	}
}

// checkExport deletes every item, so that only the export can bring them back.
func (r *revived) checkExport(t *testing.T) {
	var tables []string
	for table, items := range r.Items {
		tables = append(tables, table)
		for _, item := range items {
			sure(t, r.kv.Table(table).Delete(t.Context(), item.Key, client.WaitAll()))
		}
	}
	mustKKV(t, r.dir, "import", exportFile, "--tables", strings.Join(tables, ","), "--servers", r.plan.ForClient("").Servers[0], "--timeout", "1m")
	awaitSameCopies(t, r.plan)
	r.checkItems(t, false)
}

// checkNewerRecords gives records a format from the future. Reads and changes must fail,
// and leave them as they are.
func (r *revived) checkNewerRecords(t *testing.T) {
	ctx := t.Context()
	newerValue := func(record *replica.Record) { record.Value[0]++ }
	for _, c := range []struct {
		table  uint32
		key    string
		change func(*replica.Record)
		use    func() []error
	}{
		{r.tableID(t, client.DefaultTable), "small", func(record *replica.Record) { record.Version[0] = 3 }, func() []error {
			key := []byte("small")
			return []error{failureOf(r.kv.Get(ctx, key)), failureOf(r.kv.Put(ctx, key, key)), r.kv.Delete(ctx, key)}
		}},
		{r.tableID(t, "kkv.objects"), "bkept", newerValue, func() []error { return []error{failureOf(r.bucket(t))} }},
		{r.tableID(t, access.Table), r.Key.ID, newerValue, func() []error {
			_, _, err := access.Open(r.kv, nil).Get(ctx, r.Key.ID)
			return []error{err}
		}},
		{uint32(replica.CatalogueTable), "catalogue", func(record *replica.Record) {
			record.Value = bytes.Replace(record.Value, []byte("format\x01"), []byte("format\x02"), 1)
		}, func() []error {
			return []error{failureOf(r.kv.Tables(ctx)), failureOf(r.kv.CreateTable(ctx, "more", client.TableOptions{}))}
		}},
	} {
		old := r.onCopies(t, c.table, c.key, replica.Request{Op: replica.OpGet})[0]
		newer := replica.Record{Version: slices.Clone(old.Version), Value: slices.Clone(old.Value)}
		c.change(&newer)
		newer.Tag = binary.BigEndian.AppendUint32(nil, crc32.Checksum(newer.Value, crc32.MakeTable(crc32.Castagnoli)))
		r.onCopies(t, c.table, c.key, replica.Request{Op: replica.OpReplace, Record: newer, Expect: old.Version})
		for i, err := range c.use() {
			if err == nil || !strings.Contains(err.Error(), "format") {
				t.Errorf("use %d of a newer %q gave %v", i, c.key, err)
			}
		}
		for _, got := range r.onCopies(t, c.table, c.key, replica.Request{Op: replica.OpGet}) {
			if !bytes.Equal(got.Version, newer.Version) || !bytes.Equal(got.Value, newer.Value) {
				t.Errorf("the newer %q was changed", c.key)
			}
		}
	}
}
