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

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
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

	sh, cluster := startShell(t, dev.Options{Nodes: 1, Drives: 3})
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
