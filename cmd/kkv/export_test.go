package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/server"
)

type tableKey struct{ table, key string }

func exportFixture() map[tableKey]string {
	random := rand.NewChaCha8([32]byte{5})
	noise := func(n int) string {
		data := make([]byte, n)
		_, _ = random.Read(data)
		return string(data)
	}
	keys := map[tableKey]string{
		{"default", "greeting"}:                   "hello",
		{"default", "empty"}:                      "",
		{"default", "\x00"}:                       "\uFEFF\r\n\u2028\uFFFD<b>\x1b[2J\u009b",
		{"default", strings.Repeat("\xff", 4000)}: "the longest key",
		{"photos", "noise"}:                       noise(client.MaxValueSize),
		{"sessions", "zeros"}:                     string(make([]byte, client.MaxValueSize)),
	}
	for i := range 300 {
		keys[tableKey{[]string{"default", "photos", "sessions"}[i%3], noise(2 + i%40)}] = noise(i)
	}
	return keys
}

func allKeys(t *testing.T, kv *client.Client) map[tableKey]string {
	t.Helper()
	tables, err := kv.Tables(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	keys := map[tableKey]string{}
	for _, table := range tables {
		for item, err := range kv.Table(table.Name).Scan(t.Context(), client.ScanOptions{}) {
			if err != nil {
				t.Fatal(err)
			}
			keys[tableKey{table.Name, string(item.Key)}] = string(item.Value)
		}
	}
	return keys
}

// exportAndDestroy fills a cluster, which is gone with its files when t ends.
func exportAndDestroy(t *testing.T, keys map[tableKey]string, path string) {
	sh, cluster := startShell(t, dev.Options{Nodes: 1, Drives: 3})
	sh = sh.with("--timeout", "1m")
	sh.ok("table", "create", "photos")
	sh.ok("table", "create", "sessions", "--hashed")
	sh.ok("table", "create", "unused", "--hashed")
	kv := testutil.Client(t, cluster, "")
	for at, value := range keys {
		if _, err := kv.Table(at.table).Put(t.Context(), []byte(at.key), []byte(value)); err != nil {
			t.Fatal(err)
		}
	}
	sh.ok("put", "deleted", "soon")
	sh.ok("del", "deleted")

	sh.mentions("306 keys (2.1 MiB) in 4 tables", "export", path)
	sh.mentions("306 keys", "export", path+".gz")
	sh.fails(exitNotFound, `"fotos"`, "export", path, "--tables", "photos,fotos")
	sh.fails(exitUsage, "--tables is empty", "export", path, "--tables", "")
	if one := sh.ok("export", "--table", "unused"); strings.Count(one, "\n") != 3 || !strings.Contains(one, `{"table":"unused","kind":"hashed"}`) {
		t.Errorf("an empty table is exported as\n%s", one)
	}
	if all := sh.ok("export"); strings.ContainsAny(all, "\x1b\u009b\r\uFEFF") || !strings.Contains(all, `{"key":"greeting","value":"hello"}`) {
		t.Error("the export is not plain, readable text")
	}
	if code := run(t.Context(), append([]string{"export"}, sh.flags...), nil, fullDisk{}, io.Discard); code != exitFailed {
		t.Errorf("an export to a full disk ended with %d", code)
	}
}

func TestExportDestroyImport(t *testing.T) {
	t.Parallel()
	keys, path := exportFixture(), filepath.Join(t.TempDir(), "backup.jsonl")
	if !t.Run("export", func(t *testing.T) { exportAndDestroy(t, keys, path) }) {
		return
	}
	shell{t: t}.mentions("The export is sound: 306 keys", "import", "--check", path+".gz")
	whole, err := os.ReadFile(path)
	truncated := string(whole[:strings.LastIndex(string(whole), `{"tables"`)])
	if err = errors.Join(err, os.WriteFile(path+".cut", []byte(truncated), 0o600)); err != nil {
		t.Fatal(err)
	}

	sh, cluster := startShell(t, dev.Options{Nodes: 1, Drives: 3, Policy: server.Policy{DeadAfter: time.Hour}})
	sh = sh.with("--timeout", "1m")
	kv := testutil.Client(t, cluster, "")
	holds := func(want map[tableKey]string) {
		t.Helper()
		if got := allKeys(t, kv); !maps.Equal(got, want) {
			t.Fatalf("the cluster's %d keys differ from the %d expected", len(got), len(want))
		}
	}
	sh.fails(exitUsage, "truncated: it ends here, without its trailer\nNothing was imported", "import", path+".cut")
	sh.fails(exitNotFound, `"fotos"`, "import", path, "--tables", "fotos")
	sh.ok("table", "create", "unused")
	sh.fails(exitConflict, "unused is hashed in the export, and ordered in the cluster", "import", path)
	sh.ok("table", "drop", "unused")
	holds(nil)

	checkSettingsTravel(sh, kv)
	holds(nil)

	sh.mentions("Imported 306 keys (2.1 MiB) in 4 tables", "import", path)
	holds(keys)
	var kinds []string
	for _, table := range jsonOf[[]tableJSON](sh, "table", "list") {
		kinds = append(kinds, table.Name+" "+table.kind())
	}
	if got := strings.Join(kinds, ", "); got != "default ordered, photos ordered, sessions hashed, unused hashed" {
		t.Errorf("the tables are %s", got)
	}

	sh.ok("put", "greeting", "changed")
	sh.ok("del", "empty")
	if got := jsonOf[transferTotals](sh, "import", path, "--tables", "default", "--keep-existing"); got.Keys != 104 || got.Kept != 103 {
		t.Errorf("--keep-existing gave %+v", got)
	}
	sh.prints("changed", "get", "greeting")
	sh.prints("", "get", "empty")
	sh.reading(strings.NewReader(truncated)).fails(exitUsage, "stopped after 306 keys", "import", "-")
	holds(keys)

	var lines strings.Builder
	for i := range 50 {
		fmt.Fprintf(&lines, "{\"key\": \"counter\", \"value\": \"%d\"}\r\n", i)
	}
	sh.reading(strings.NewReader(lines.String())).ok("import", "-", "--unverified", "--table", "photos")
	sh.prints("49", "get", "counter", "--table", "photos")
	sh.reading(strings.NewReader(`{"value":"","key":"`+strings.Repeat("k", 4001)+`"}`)).
		fails(exitUsage, "standard input:1: the key is too long", "import", "-", "--unverified")
	checkExportWithoutACopy(sh, cluster)
}

// checkSettingsTravel takes a cluster without keys, and leaves it so.
func checkSettingsTravel(sh shell, kv *client.Client) {
	const (
		fallback = `{"table":"default","kind":"ordered","ttl":"7d"}` + "\n"
		carts    = `{"table":"carts","kind":"ordered","mode":"eventual","ttl":"1h30m"}
{"key":"later","value":"v","expires":"2200-01-01T00:00:00.000000001Z"}
{"key":"never","value":"v"}
`
		expired = `{"key":"past","value":"v","expires":"2001-01-01T00:00:00Z"}` + "\n"
	)
	from := func(text string) shell { return sh.reading(strings.NewReader(text)) }
	if got := jsonOf[transferTotals](from(carts+expired+fallback), "import", "-", "--unverified"); got.Keys != 3 || got.Expired != 1 {
		sh.t.Errorf("the import gave %+v", got)
	}
	_, err := kv.Table("carts").Put(sh.t.Context(), []byte("gone"), nil, client.ExpiresAt(time.Unix(1, 0)))
	check(sh.t, err)
	exported := sh.ok("export")
	if !strings.Contains(exported, carts+fallback) {
		sh.t.Errorf("the export is\n%s", exported)
	}

	sh.ok("put", "never", "changed", "--table", "carts")
	sh.ok("del", "later", "--table", "carts")
	sh.ok("table", "alter", "carts", "--ttl", "2h")
	got := from(exported).run("import", "-", "--keep-existing")
	if !strings.Contains(got.stdout, "1 had a value") || !strings.Contains(got.stderr, "carts keeps mode eventual and a time to live of 2h") {
		sh.t.Errorf("--keep-existing gave %+v", got)
	}
	sh.prints("later\tv\nnever\tchanged\n", "scan", "--table", "carts", "--consistency", "strong")
	sh.ok("table", "drop", "carts")

	sh.ok("table", "alter", "default", "--ttl", "0")
	sh.ok("put", "in use", "v")
	if got := from(fallback).run("import", "-", "--unverified"); !strings.Contains(got.stderr, "default keeps mode quorum and no time to live") {
		sh.t.Errorf("an import into a default table that is in use gave %+v", got)
	}
	sh.ok("del", "in use")
}

func checkExportWithoutACopy(sh shell, cluster *dev.Cluster) {
	sh.ok("table", "create", "carts", "--mode", "eventual")
	sh = sh.with("--table", "carts")
	sh.ok("put", "k", "v", "--wait-all")
	check(sh.t, cluster.Kill(jsonOf[locationJSON](sh, "locate", "k").Drives[2].Name))
	sh.prints("v", "get", "k")             // at the table's own level
	hasty := sh.with("--timeout", "700ms") // which counts only in a context without a deadline
	sh.await("an export from the nearest copies", func() bool {
		got := hasty.runUntil(sh.t.Context(), "export")
		return got.code == exitOK && strings.Contains(got.stdout, `{"key":"k","value":"v"}`) && strings.Contains(got.stderr, "may hold stale values")
	})
	if got := hasty.runUntil(sh.t.Context(), "export", "--consistency", "strong"); got.code != exitFailed {
		sh.t.Errorf("a strong export gave %+v", got)
	}
}

func TestAnInterruptEndsTheWaitForAnExport(t *testing.T) {
	silent, writer := io.Pipe()
	defer writer.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		_, _ = io.WriteString(writer, `{"format":`)
		interrupt()
	}()
	if got := (shell{t: t, stdin: silent}).runUntil(ctx, "import", "-", "--check"); got.code != exitFailed || !strings.Contains(got.stderr, "interrupted") {
		t.Errorf("got %+v", got)
	}
}
