package integration

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

// Each case makes one file of the data set as a later release might, and runs the binary on it.
func TestFormatsThatAreNewerStayUntouched(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	const (
		onPebble, onBolt, server = "us-east-d1", "eu-west-d1", "us-east-s1"
		serverFlags              = " --name us-east-s1 --dir data/us-east-s1 --cluster-file cluster.yaml --listen 127.0.0.1:0 --gossip-listen 127.0.0.1:0"
		drive                    = "drive --listen 127.0.0.1:0 --dir data/"
	)
	serving := []string{"server" + serverFlags, "server rebuild" + serverFlags}
	for name, c := range map[string]struct {
		member, file string
		change       func(t *testing.T, path string)
		commands     []string
		words        string
	}{
		"drive on pebble":  {onPebble, "drive.json", replacing(`"format":1`, `"format":2`), []string{drive + onPebble}, "format 2"},
		"drive on bolt":    {onBolt, "drive.json", replacing(`"format":1`, `"format":2`), []string{drive + onBolt}, "format 2"},
		"next pebble":      {onPebble, "data", pebbleFormatPlus(1), []string{drive + onPebble}, "format"},
		"unknown pebble":   {onPebble, "data", pebbleFormatPlus(100), []string{drive + onPebble}, "format"},
		"bolt bucket":      {onBolt, "data/bolt.db", newerBucket, []string{drive + onBolt}, "later format"},
		"server directory": {server, "raft.db", newerIdentity, serving, "format 2"},
		"Raft entry":       {server, "raft.db", newerEntry, serving, "format 2"},
		"Raft snapshot":    {server, ".", newerRaftSnapshot, serving, "format 2"},
		"snapshot file": {"", snapshotFile, replacing("KKVSNAP\n\x00\x00\x00\x01", "KKVSNAP\n\x00\x00\x00\x02"),
			[]string{"snapshot verify " + snapshotFile, "snapshot restore " + snapshotFile + serverFlags}, "format 2"},
		"export":       {"", exportFile, newerExport, []string{"import --check " + exportFile}, "version"},
		"cluster file": {"", "cluster.yaml", replacing("format: 1", "format: 2\nnovel: true"), []string{"server" + serverFlags, "dev --dir ."}, "format 2"},
		"dev file":     {"", "dev.yaml", replacing("format: 1", "format: 2"), []string{"dev --dir ."}, "format"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := unpack(t, dataSet, func(member string) bool { return member == c.member })
			if c.member != "" {
				c.file = filepath.Join("data", c.member, c.file)
			}
			c.change(t, filepath.Join(dir, c.file))
			before := digests(t, dir)
			for _, command := range c.commands {
				if out, err := runKKV(t, dir, strings.Fields(command)...); err == nil || !strings.Contains(out, c.words) {
					t.Errorf("kkv %s ended with %v, and must fail with %q:\n%s", command, err, c.words, out)
				}
				if after := digests(t, dir); !maps.Equal(before, after) {
					t.Fatalf("kkv %s changed the files from\n%v\nto\n%v", command, before, after)
				}
			}
		})
	}
}

// digests has every file and folder under dir.
func digests(t *testing.T, dir string) map[string]string {
	found := map[string]string{}
	sure(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && !entry.IsDir() {
			data, err = os.ReadFile(filepath.Join(dir, path))
		}
		found[path] = fmt.Sprintf("%.8x", sha256.Sum256(data))
		return err
	}))
	return found
}

func replacing(old, newer string) func(*testing.T, string) {
	return func(t *testing.T, path string) {
		data, err := os.ReadFile(path)
		if !bytes.Contains(data, []byte(old)) {
			t.Fatalf("%s lacks %q: %v", path, old, err)
		}
		sure(t, os.WriteFile(path, bytes.Replace(data, []byte(old), []byte(newer), 1), 0o600))
	}
}

func newerExport(t *testing.T, path string) {
	replacing(`"kkv-export","version":`, `"kkv-export","version":9`)(t, path)
}

// Pebble keeps its format at the end of a file's name.
func pebbleFormatPlus(more int) func(*testing.T, string) {
	return func(t *testing.T, dir string) {
		markers, err := filepath.Glob(filepath.Join(dir, "marker.format-version.*"))
		if len(markers) != 1 {
			t.Fatalf("found the markers %q: %v", markers, err)
		}
		var format int
		_, err = fmt.Sscanf(filepath.Ext(markers[0]), ".%d", &format)
		sure(t, errors.Join(err, os.Rename(markers[0], fmt.Sprintf("%s.%03d", strings.TrimSuffix(markers[0], filepath.Ext(markers[0])), format+more))))
	}
}

func newerBucket(t *testing.T, path string) {
	db, err := bbolt.Open(path, 0o600, nil)
	sure(t, err)
	sure(t, errors.Join(db.Update(func(tx *bbolt.Tx) error {
		return errors.Join(failureOf(tx.CreateBucket([]byte("records.2"))), tx.DeleteBucket([]byte("records.1")))
	}), db.Close()))
}

func newerIdentity(t *testing.T, path string) {
	log, err := raftboltdb.NewBoltStore(path)
	sure(t, err)
	sure(t, errors.Join(log.Set([]byte("kinetickv.identity"), []byte(`{"format":2,"cluster":{}}`)), log.Close()))
}

func newerEntry(t *testing.T, path string) {
	log, err := raftboltdb.NewBoltStore(path)
	sure(t, err)
	var last raft.Log
	index, err := log.LastIndex()
	sure(t, errors.Join(err, log.GetLog(index, &last)))
	sure(t, errors.Join(log.StoreLog(&raft.Log{Index: index + 1, Term: last.Term, Data: []byte("\x02 and more")}), log.Close()))
}

func newerRaftSnapshot(t *testing.T, dir string) {
	store, err := raft.NewFileSnapshotStore(dir, 2, io.Discard)
	sure(t, err)
	saved, err := store.List()
	if len(saved) == 0 {
		t.Fatalf("the data set has no Raft snapshot: %v", err)
	}
	_, transport := raft.NewInmemTransport("")
	old := saved[0]
	sink, err := store.Create(old.Version, old.Index+1, old.Term, old.Configuration, old.ConfigurationIndex, transport)
	sure(t, err)
	sure(t, errors.Join(failureOf(sink.Write([]byte("\x02 and more"))), sink.Close()))
}
