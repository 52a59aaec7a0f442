package integration

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/surface"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/object"
	"github.com/kinetickv/kinetickv/server"
)

const (
	// dataSet is this release's. One that changes a format takes the next name, and the older sets stay.
	dataSet         = "testdata/formats/1.tar.gz"
	formatsPatience = time.Minute
	// The files that lie in a data set beside those of its cluster.
	contentsFile, snapshotFile, exportFile = "contents.json", "us-east.snap", "export.jsonl"
)

// stillPolicy leaves tombstones where they are, and drives too.
var stillPolicy = server.Policy{PurgeAfter: 100 * 365 * 24 * time.Hour, ScrubEvery: 100 * 365 * 24 * time.Hour, DeadAfter: time.Hour}

// contents is what the release that wrote a data set put in it.
type contents struct {
	Tables     []client.TableInfo
	Items      map[string][]client.Item // by table
	Tombstones []string                 // in the default table
	Objects    []storedObject           // in the bucket "kept"
	Upload     object.Upload            // with one part, "a part"
	Key        access.Key
	Secret     string
	Token      string
}

type storedObject struct {
	object.Info
	Data []byte
}

// TestBaselineOfFormats writes the data set, for "make baseline".
func TestBaselineOfFormats(t *testing.T) {
	recording, replace := surface.Recording()
	if _, err := os.Stat(dataSet); err == nil && !replace {
		return
	} else if !recording {
		t.Fatalf(`%v; run "make baseline"`, err)
	}
	c := testutil.Cluster(t, dev.Options{
		Nodes: 1, Drives: 3, Engines: []string{"pebble", "bolt"}, Policy: stillPolicy, Binary: testutil.Binary(t),
		// No other test binds this address, so whoever opens the set reaches nobody at the old ones.
		Host: func(string) string { return "127.75.86.1" }, Prepare: func(m dev.Member) ([]string, error) { return m.Argv, nil },
	})
	rebuildFirstServer(t, c)
	kv, all := testutil.Client(t, c, ""), contents{Items: map[string][]client.Item{}}
	all.writeTables(t, kv)
	restartDrives(t, c) // so that Pebble has tables as well as a log
	all.writeHistory(t, kv)
	all.writeObjects(t, kv)
	var err error
	all.Key, all.Secret, err = access.Open(kv, nil).Create(t.Context(), access.Key{Name: "alice", Buckets: []string{"kept"}, ReadOnly: true})
	sure(t, err)
	all.Tables, err = kv.Tables(t.Context())
	sure(t, err)
	plan, err := topology.Existing(c.Dir())
	sure(t, err)
	all.Token = plan.AdminToken()
	awaitSameCopies(t, plan)
	mustKKV(t, c.Dir(), "snapshot", "save", snapshotFile, "--config", topology.ClientFile)
	mustKKV(t, c.Dir(), "export", exportFile, "--config", topology.ClientFile)
	sure(t, kv.Close())
	sure(t, c.Close())

	text, err := json.MarshalIndent(all, "", " ")
	sure(t, err)
	sure(t, os.WriteFile(filepath.Join(c.Dir(), contentsFile), text, 0o644))
	pack(t, dataSet, c.Dir(), "data", "dev.yaml", "dev.lock", topology.ClusterFile, topology.SecretFile, contentsFile, snapshotFile, exportFile)
}

// rebuildFirstServer gives it a Raft snapshot, which a short life would not.
func rebuildFirstServer(t *testing.T, c *dev.Cluster) {
	m := c.Members()[0]
	sure(t, c.Kill(m.Name))
	mustKKV(t, c.Dir(), slices.Insert(slices.Clone(m.Argv[1:]), 1, "rebuild")...)
	sure(t, c.Restart(m.Name))
	awaitHealthy(t, c)
}

func restartDrives(t *testing.T, c *dev.Cluster) {
	for _, m := range c.Members() {
		if m.Kind == dev.Drive {
			sure(t, c.Kill(m.Name))
			sure(t, c.Restart(m.Name))
		}
	}
	awaitHealthy(t, c)
}

func awaitHealthy(t *testing.T, c *dev.Cluster) {
	plan, err := topology.Existing(c.Dir())
	sure(t, err)
	awaitSameCopies(t, plan)
}

// put notes what it expects from its own arguments, and not from a read.
func (all *contents) put(t *testing.T, kv *client.Client, table string, item client.Item, options ...client.WriteOption) client.Version {
	var err error
	item.Version, err = kv.Table(table).Put(t.Context(), item.Key, item.Value, append(options, client.ExpiresAt(item.Expires), client.WaitAll())...)
	sure(t, err)
	others := slices.DeleteFunc(all.Items[table], func(old client.Item) bool { return bytes.Equal(old.Key, item.Key) })
	all.Items[table] = append(others, item)
	return item.Version
}

func (all *contents) writeTables(t *testing.T, kv *client.Client) {
	for _, mode := range []client.Mode{client.Quorum, client.Chain, client.Primary, client.Eventual} {
		options := client.TableOptions{Mode: mode, Hashed: mode == client.Eventual}
		if mode == client.Primary {
			options.TTL = 24 * time.Hour
		}
		_, err := kv.CreateTable(t.Context(), string(mode), options)
		sure(t, err)
		for _, key := range []string{"\x01low", "middle", "\xfehigh"} { // one for each range
			all.put(t, kv, string(mode), client.Item{Key: []byte(key), Value: []byte(string(mode) + key)})
		}
	}
	// A drive keeps a value in its header, under a key of its own, or in a file.
	for key, size := range map[string]int{"empty": 0, "small": 10, "medium": 1000, "large": 30_000} {
		all.put(t, kv, client.DefaultTable, client.Item{Key: []byte(key), Value: bytes.Repeat([]byte("0123456789"), size)})
	}
}

func (all *contents) writeHistory(t *testing.T, kv *client.Client) {
	const table = client.DefaultTable
	all.put(t, kv, table, client.Item{Key: []byte("expiring"), Value: []byte("for now"), Expires: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)})
	version := all.put(t, kv, table, client.Item{Key: []byte("swapped"), Value: []byte("first")}, client.IfAbsent())
	all.put(t, kv, table, client.Item{Key: []byte("swapped"), Value: []byte("second")}, client.IfVersion(version))
	_, err := kv.Put(t.Context(), []byte("deleted"), []byte("gone"))
	sure(t, err)
	sure(t, kv.Delete(t.Context(), []byte("deleted"), client.WaitAll()))
	all.Tombstones = []string{"deleted"}
	switched := client.Chain
	_, err = kv.CreateTable(t.Context(), "switched", client.TableOptions{Mode: client.Eventual})
	sure(t, err)
	all.put(t, kv, "switched", client.Item{Key: []byte("before"), Value: []byte("the switch")})
	_, err = kv.AlterTable(t.Context(), "switched", client.TableChange{Mode: &switched})
	sure(t, err)
}

func (all *contents) writeObjects(t *testing.T, kv *client.Client) {
	store, err := object.Open(t.Context(), kv, object.Options{ManualCollection: true})
	sure(t, err)
	defer store.Close()
	bucket, err := store.CreateBucket(t.Context(), "kept", "alice")
	sure(t, err)
	attributes := object.Attributes{ContentType: "text/plain", Metadata: map[string]string{"author": "alice"}, Tags: map[string]string{"keep": "yes"}}
	for name, size := range map[string]int{"note.txt": 1, "folder/chunks": 110_000} {
		data := bytes.Repeat([]byte("an object\n"), size)
		info, err := bucket.Put(t.Context(), name, bytes.NewReader(data), object.PutOptions{Attributes: attributes, MD5: true})
		sure(t, err)
		all.Objects = append(all.Objects, storedObject{info, data})
	}
	all.Upload, err = bucket.CreateUpload(t.Context(), "unfinished", attributes)
	sure(t, err)
	_, err = bucket.PutPart(t.Context(), all.Upload.Name, all.Upload.ID, 1, strings.NewReader("a part"), object.PutOptions{})
	sure(t, err)
}

// runKKV returns all that the binary printed.
func runKKV(t *testing.T, dir string, args ...string) (string, error) {
	cmd := exec.CommandContext(patientContext(t), testutil.Binary(t), args...)
	cmd.Dir, cmd.Env = dir, userEnvironment()
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func mustKKV(t *testing.T, dir string, args ...string) string {
	t.Helper()
	out, err := runKKV(t, dir, args...)
	if err != nil {
		t.Fatalf("kkv %q: %v\n%s", args, err, out)
	}
	return out
}
