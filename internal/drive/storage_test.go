package drive

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func on(name string) func(*Config) { return func(cfg *Config) { cfg.Storage.Engine = name } }

func filesIn(t *testing.T, dir string) (files string, size int64) {
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			files, size = files+fmt.Sprintln(path, info.Size(), info.ModTime()), size+info.Size()
		}
		return err
	}))
	return files, size
}

func TestDirectoryRemembersItsEngine(t *testing.T) {
	large := strings.Repeat("x", 1<<20)
	for _, name := range []string{PebbleEngine, BoltEngine, MemoryEngine} {
		d := start(t, on(name))
		c := connect(t, d)
		equal(t, "traits", engine.ParseModel(c.hello.Body.GetLog.Configuration.Model), engine.Traits{Name: name, Volatile: name == MemoryEngine})
		c.ok(put("large", "1", large))
		c.holds("large", "1", large)
		must(t, d.Close())

		before, size := filesIn(t, d.cfg.Dir)
		equal(t, name+" has the value on disk", size >= 1<<20, name != MemoryEngine)
		cfg := d.cfg
		cfg.Storage.Engine = map[string]string{PebbleEngine: BoltEngine, BoltEngine: MemoryEngine, MemoryEngine: PebbleEngine}[name]
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("uses the engine %q", name)) {
			t.Fatalf("opening a %s directory as %s: %v", name, cfg.Storage.Engine, err)
		}
		after, _ := filesIn(t, d.cfg.Dir)
		equal(t, "the refused directory", after, before)

		cfg.Storage.Engine = ""
		again := mustOpen(t, cfg)
		equal(t, "engine", again.Traits().Name, name)
		equal(t, "name", again.WWN(), d.WWN())
		if name == MemoryEngine {
			equal(t, "bytes used", again.Metrics().Used, 0)
		} else {
			connect(t, again).holds("large", "1", large)
		}
	}
}

func TestBoltReportsDamageAndLoss(t *testing.T) {
	const value = "a value that is easy to find"
	d := start(t, on(BoltEngine))
	connect(t, d).ok(put("k", "1", value))
	must(t, d.Close())
	path := filepath.Join(d.cfg.Dir, dataDir, "bolt.db")
	data, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.ReplaceAll(data, []byte(value), []byte(strings.ToUpper(value))), 0o600))
	d = mustOpen(t, d.cfg)
	c := connect(t, d)
	c.await(c.send(get("k")), kinetic.StatusPermDataError)
	must(t, d.Close())

	must(t, os.Truncate(path, 0))
	if _, err := Open(d.cfg); err == nil || !strings.Contains(err.Error(), "missing or empty") {
		t.Fatalf("opening an emptied file: %v", err)
	}
}
