package conformance_test

import (
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/boltdb"
	"github.com/kinetickv/kinetickv/internal/drive/engine/conformance"
	"github.com/kinetickv/kinetickv/internal/drive/engine/memdb"
	"github.com/kinetickv/kinetickv/internal/drive/engine/pebbledb"
)

// Redis needs a server, so its turn is among the system tests.

func TestPebble(t *testing.T) {
	conformance.Run(t, func(dir string) (engine.Engine, bool, error) {
		db, err := pebbledb.Open(pebbledb.Options{Dir: dir, Create: true, Memory: 8 << 20, FS: vfs.Default, Logger: slog.New(slog.DiscardHandler)})
		return db, true, err
	})
}

func TestBolt(t *testing.T) {
	conformance.Run(t, func(dir string) (engine.Engine, bool, error) {
		db, err := boltdb.Open(dir, true)
		return db, true, err
	})
}

func TestMemory(t *testing.T) {
	conformance.Run(t, func(string) (engine.Engine, bool, error) { return memdb.New(), false, nil })
}
