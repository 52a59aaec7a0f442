package pebbledb

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

func TestAFlippedBitInTheLogIsNotTakenForATornWrite(t *testing.T) {
	o := Options{Dir: t.TempDir(), Create: true, FS: vfs.Default, Logger: slog.New(slog.DiscardHandler)}
	dice := rand.New(rand.NewPCG(1, 1))
	for life := range 2 { // a new store's first log has an older format
		db, err := Open(o)
		if err != nil {
			t.Fatal(err)
		}
		for i := range 60 {
			if err := db.db.Set(fmt.Append(nil, i), slices.Repeat([]byte{7}, dice.IntN(3000)), pebble.Sync); err != nil {
				t.Fatal(err)
			}
		}
		paths, _ := filepath.Glob(filepath.Join(o.Dir, "*.log"))
		path := paths[len(paths)-1]
		log, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		check := func(log []byte) error {
			dir := t.TempDir()
			return errors.Join(os.WriteFile(filepath.Join(dir, filepath.Base(path)), log, 0o600), checkTail(vfs.Default, dir))
		}
		for _, at := range append(dice.Perm(len(log))[:40], 0, sizeAt, typeAt, logAt, len(log)-1) {
			flipped, torn := slices.Clone(log), slices.Concat(log[:at-at%512], make([]byte, 4096))
			flipped[at] ^= 1 << dice.IntN(8)
			if err := check(flipped); !errors.Is(err, engine.ErrDamaged) {
				t.Errorf("life %d: a bit flipped at %d of %d: %v", life, at, len(log), err)
			}
			if err := errors.Join(check(log[:at]), check(torn)); err != nil {
				t.Errorf("life %d: a log torn at %d: %v", life, at, err)
			}
		}
		if err := db.Close(); err != nil {
			t.Fatal(err)
		}
	}
}
