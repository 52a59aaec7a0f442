package pebbledb

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

func TestFailedCompactionsArePaced(t *testing.T) {
	opts := Options{Dir: t.TempDir(), Create: true, Memory: minMemory, FS: vfs.Default, Logger: slog.New(slog.DiscardHandler)}
	addTable := func(d *DB) {
		var ops []engine.Op
		for i := range 100 {
			ops = append(ops, engine.Op{Kind: engine.Set, Key: fmt.Appendf(nil, "key%03d", i), Value: make([]byte, 500)})
		}
		if err := errors.Join(d.Commit(ops, true), d.db.Flush()); err != nil {
			t.Fatal(err)
		}
	}
	d, err := Open(opts)
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	addTable(d)
	tables, _ := filepath.Glob(filepath.Join(opts.Dir, "*.sst"))
	file, err := os.OpenFile(tables[0], os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := file.WriteAt([]byte("damage"), 2000); errors.Join(err, file.Close()) != nil {
		t.Fatal(err)
	}
	began := time.Now()
	for range 8 {
		addTable(d)
	}
	// A fifth failure shows that it tries again, and needs both slots to have rested twice.
	for d.log.failures.Load() < 5 {
		if time.Since(began) > time.Minute {
			t.Fatalf("%d compactions failed", d.log.failures.Load())
		}
		time.Sleep(10 * time.Millisecond)
	}
	if n, allowed := d.log.failures.Load(), 2*(1+int64(time.Since(began)/failurePause)); n > allowed {
		t.Errorf("%d compactions failed in %v", n, time.Since(began))
	}
}
