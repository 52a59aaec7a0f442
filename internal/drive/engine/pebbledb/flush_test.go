package pebbledb

import (
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

func TestARangeDeleteIsFlushedUnlessTheLogHasFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failing atomic.Bool
		files := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
			if failing.Load() && strings.HasSuffix(op.Path, ".log") {
				return errorfs.ErrInjected
			}
			return nil
		}))
		db, err := Open(Options{Dir: "store", Create: true, Memory: minMemory, FS: files, Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = db.Close() }() // it reports the failed log
		trim := []engine.Op{{Kind: engine.DeleteRange, Key: []byte("a"), End: []byte("b")}}
		err = db.Commit(trim, true)
		time.Sleep(time.Minute)
		if err = errors.Join(err, db.Commit(trim, true)); err != nil {
			t.Fatal(err)
		}
		failing.Store(true)
		if db.Commit(nil, true) == nil {
			t.Error("a commit succeeded without the log")
		}
		time.Sleep(time.Minute)
		if flushes := db.db.Metrics().Flush.Count; flushes != 1 {
			t.Errorf("there were %d flushes, want 1", flushes)
		}
	})
}
