package main

import (
	"bytes"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/server"
)

func TestDataCommands(t *testing.T) {
	sh, cluster := startShell(t, dev.Options{Nodes: 1, Policy: server.Policy{DeadAfter: time.Hour}})
	t.Run("values", func(t *testing.T) { checkValues(sh.in(t)) })
	t.Run("conditions", func(t *testing.T) { checkConditions(sh.in(t)) })
	t.Run("binary keys", func(t *testing.T) { checkBinaryKeys(sh.in(t)) })
	t.Run("scan", func(t *testing.T) { checkScan(sh.in(t)) })
	t.Run("tables", func(t *testing.T) { checkTables(sh.in(t)) })
	t.Run("modes", func(t *testing.T) { checkModes(sh.in(t)) })
	t.Run("expiry", func(t *testing.T) { checkExpiry(sh.in(t)) })
	t.Run("shared settings", func(t *testing.T) { checkSharedSettings(sh.in(t)) })
	t.Run("finding the cluster", func(t *testing.T) {
		t.Chdir(filepath.Dir(cluster.Dir()))
		bare := shell{t: t}
		bare.ok("put", "found", "yes")
		bare.prints("yes", "get", "found", "--region", "ap-south")
		bare.fails(exitUsage, "the cluster has", "get", "found", "--region", "mars")
		bare.fails(exitUsage, "the cluster has", "status", "--region", "mars")
		bare.fails(exitFailed, "cluster", "get", "found", "--cluster", "another")
		bare.mentions("eu-west\n:", "__complete", "get", "--region", "eu")
		bare.mentions("default\n", "__complete", "get", "--table", "")
		bare.mentions("us-east-d1\n", "__complete", "drive", "drain", "")
	})
	t.Run("dead drives", func(t *testing.T) { checkDeadDrives(sh.in(t), cluster) })
}

func checkValues(sh shell) {
	sh.fails(exitNotFound, `key "greeting": not found`, "get", "greeting")
	version := strings.TrimSpace(sh.ok("put", "greeting", "hello", "--wait-all"))
	sh.prints("hello", "get", "greeting", "--region", "eu-west", "--consistency", "nearest")
	sh.prints("{\n  \"key\": \"greeting\",\n  \"value\": \"hello\",\n  \"version\": \""+version+"\"\n}\n", "get", "greeting", "-o", "json")
	sh.prints("", "del", "greeting")
	sh.prints("", "del", "greeting")
	sh.fails(exitNotFound, "not found", "get", "greeting")

	largest := make([]byte, client.MaxValueSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(largest)
	sh.reading(bytes.NewReader(largest)).ok("put", "largest")
	sh.prints(string(largest), "get", "largest")
	if got := jsonOf[itemJSON](sh, "get", "largest"); got.Value != nil || !bytes.Equal(got.ValueBase64, largest) {
		sh.t.Error("JSON changed a binary value")
	}
	sh.reading(strings.NewReader("not this")).ok("put", "empty", "")
	sh.mentions(`"value": ""`, "get", "empty", "-o", "json")
	sh.fails(exitUsage, "the key is empty", "put", "", "v")
	sh.fails(exitUsage, "the limit is 4000", "put", strings.Repeat("k", 4001), "v")
}

func checkConditions(sh shell) {
	first := string(jsonOf[itemJSON](sh, "put", "lock", "a", "--if-absent").Version)
	sh.fails(exitConflict, "condition failed", "put", "lock", "b", "--if-absent")
	second := strings.TrimSpace(sh.ok("put", "lock", "c", "--if-version", first))
	sh.fails(exitConflict, "condition failed", "del", "lock", "--if-version", first)
	sh.fails(exitUsage, "if-version is empty", "put", "lock", "d", "--if-version", "")
	sh.prints("c", "get", "lock")
	sh.ok("del", "lock", "--if-version", second)
	sh.fails(exitNotFound, "not found", "get", "lock")
}

func checkBinaryKeys(sh shell) {
	sh.ok("put", "00ff1b0a", "a\x1b[2J\tb", "--key-encoding", "hex")
	sh.prints("a\x1b[2J\tb", "get", "AP8bCg==", "--key-encoding", "base64")
	sh.prints("a\x1b[2J\tb", "get", `"\x00\xff\x1b\n"`, "--key-encoding", "quoted")
	sh.prints(`"\x00\xff\x1b\n"`+"\t"+`"a\x1b[2J\tb"`+"\n", "scan", "--limit", "1")
	sh.prints("00ff1b0a\n", "scan", "--prefix", "00", "--key-encoding", "hex", "--keys-only")
	sh.mentions(`{"key_base64":"AP8bCg==","value":"a\u001b[2J\tb"`, "scan", "--limit", "1", "-o", "json")
}

func checkScan(sh shell) {
	sh.ok("table", "create", "letters")
	sh = sh.with("--table", "letters")
	sh.prints("[]\n", "scan", "-o", "json")
	for _, key := range []string{"A", "m/1", "m/2", "é"} { // in all three regions' ranges
		sh.ok("put", key, "of "+key)
	}
	sh.prints("A\tof A\nm/1\tof m/1\nm/2\tof m/2\né\tof é\n", "scan")
	sh.prints("m/1\nm/2\n", "scan", "--keys-only", "--prefix", "m/")
	sh.prints("é\nm/2\n", "scan", "--keys-only", "--reverse", "--limit", "2")
	sh.prints("m/1\n", "scan", "--keys-only", "--start", "B", "--end", "m/2")
	sh.fails(exitUsage, "the start is above the end", "scan", "--start", "z", "--end", "a")
	if items := jsonOf[[]itemJSON](sh, "scan", "--keys-only"); len(items) != 4 || *items[3].Key != "é" || items[3].Value != nil {
		sh.t.Errorf("got %+v", items)
	}
}

func checkTables(sh shell) {
	created := jsonOf[tableJSON](sh, "table", "create", "sessions", "--hashed")
	if list := jsonOf[[]tableJSON](sh, "table", "list"); !created.Hashed || !slices.Contains(list, created) {
		sh.t.Errorf("created %+v, and the list is %+v", created, list)
	}
	sh.mentions("sessions  hashed", "table", "list")
	sh.fails(exitConflict, "already exists", "table", "create", "sessions")
	sh.fails(exitUsage, "table name", "table", "create", "a b")
	sh.fails(exitUsage, "cannot be dropped", "table", "drop", "default", "--dry-run")
	sh.ok("put", "--table", "sessions", "alice", "online")
	sh.fails(exitNotFound, "not found", "get", "alice")
	sh.mentions("nothing was changed", "table", "drop", "sessions", "--dry-run")
	sh.prints("online", "get", "--table", "sessions", "alice")
	sh.mentions("Dropped", "table", "drop", "sessions")
	sh.fails(exitNotFound, "no such table", "get", "--table", "sessions", "alice")
	sh.fails(exitNotFound, "no such table", "table", "drop", "sessions", "--dry-run")
}

func checkDeadDrives(sh shell, cluster *dev.Cluster) {
	sh.settle()
	sh.mentions("Healthy", "status")
	at := jsonOf[locationJSON](sh, "locate", "key")
	if len(at.Drives) != 3 || at.Epoch == 0 || at.Drives[0].Region != at.Owner || !at.Current {
		sh.t.Fatalf("got %+v", at)
	}
	sh.mentions(at.Drives[2].Addr, "locate", "key")
	kill := func(name string) {
		if err := cluster.Kill(name); err != nil {
			sh.t.Fatal(err)
		}
	}
	kill(at.Drives[0].Name)
	sh.ok("put", "key", "a")
	sh.fails(exitUnknown, "outcome unknown", "put", "key", "b", "--wait-all", "--timeout", "2s")
	kill(at.Drives[1].Name)
	sh.fails(exitFailed, "unavailable", "put", "key", "c", "--timeout", "2s")
	sh.await("status to notice", func() bool { return jsonOf[api.StatusResult](sh, "status").Unavailable > 0 })
	if text := sh.ok("status"); !strings.HasPrefix(text, "Not healthy") {
		sh.t.Errorf("status printed\n%s", text)
	}
}
