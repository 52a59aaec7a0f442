package drive

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/boltdb"
	"github.com/kinetickv/kinetickv/internal/drive/engine/memdb"
	"github.com/kinetickv/kinetickv/internal/drive/engine/pebbledb"
	"github.com/kinetickv/kinetickv/internal/drive/store"
)

// The built-in engines.
const (
	PebbleEngine = "pebble"
	BoltEngine   = "bolt"
	MemoryEngine = "memory"
	RedisEngine  = "redis"
)

// Engines lists them, the default first.
var Engines = []string{PebbleEngine, BoltEngine, MemoryEngine, RedisEngine}

// Storage says where a drive keeps its records.
type Storage struct {
	// Engine is one of Engines, or the name of Own. Empty means the directory's, or
	// in a new one Pebble.
	Engine string
	Redis  Redis
	// Own is a user's engine, which is emptied at each start if it is Volatile.
	Own      engine.Engine
	Volatile bool
}

// Check reports what is wrong with s, whatever the directory holds.
func (s Storage) Check() error {
	switch builtIn := slices.Contains(Engines, s.Engine); {
	case s.Own != nil && (builtIn || !engine.ValidName(s.Engine)):
		return fmt.Errorf("an engine's name is up to 32 lower-case letters, digits and dashes, and no built-in one's; %q is not", s.Engine)
	case s.Own == nil && s.Engine != "" && !builtIn:
		return fmt.Errorf("the engine %q is not one of %s", s.Engine, strings.Join(Engines, ", "))
	case s.Engine == RedisEngine:
		return s.Redis.Check()
	case s.Redis != Redis{}:
		return errors.New("the Redis settings are only for --engine redis")
	}
	return nil
}

// recordsInMemory is how many times its capacity a full memory engine may take: small
// records have a tree node's share besides, and the collector needs room to work.
const recordsInMemory = 3

// MemoryBudget returns what the drive's process needs for it, records in memory included.
func (c Config) MemoryBudget() int64 {
	memory, name := cmp.Or(c.Memory, defaultMemory), c.Storage.Engine
	if name == "" {
		l, _ := (&directory{fs: vfs.Default, path: c.Dir}).readLabel(c.Storage) // Open reports any error
		name = l.Engine
	}
	if name == MemoryEngine {
		return memory + recordsInMemory*cmp.Or(c.Capacity, memory)
	}
	return memory
}

// Traits returns the drive's engine, and whether it is durable at present.
func (d *Drive) Traits() engine.Traits {
	return engine.Traits{Name: d.dir.label.Engine, Volatile: d.Risk() != ""}
}

// Risk says why the drive is volatile, and is empty if it is durable.
func (d *Drive) Risk() string {
	switch {
	case d.medium.remote != nil:
		return *d.medium.risk.Load()
	case d.dir.label.Engine == MemoryEngine, d.cfg.Storage.Volatile:
		return "its data ends with the process"
	}
	return ""
}

func (d *Drive) openStorage() (err error) {
	d.medium.renew(d.ctx)
	if err := d.cfg.Storage.Check(); err != nil {
		return err
	}
	if d.dir, err = openDirectory(d.cfg.fs, d.cfg.Dir, d.cfg.Storage); err != nil {
		return err
	}
	db, err := d.openEngine()
	if err != nil {
		return err
	}
	large, err := d.openFiles()
	if err == nil {
		err = d.dir.markReady()
	}
	if err == nil {
		d.store, err = store.Open(d.statistics.disk.watch(db), large, d.cfg.Capacity, d.cfg.Memory/cacheShare, d.cfg.Logger)
	}
	if err != nil {
		return errors.Join(err, db.Close())
	}
	return d.readSettings(true) // as a hardware drive locks when it loses power
}

func (d *Drive) openEngine() (engine.Engine, error) {
	switch d.dir.label.Engine {
	case PebbleEngine, BoltEngine:
		return d.openLocal()
	case MemoryEngine:
		d.cfg.Capacity = cmp.Or(d.cfg.Capacity, d.cfg.Memory)
		return memdb.New(), nil
	case RedisEngine:
		return d.openRedis()
	}
	own := d.cfg.Storage
	return own.Own, store.Claim(own.Own, d.WWN(), d.dir.label.Ready, own.Volatile)
}

func (d *Drive) openLocal() (engine.Engine, error) {
	path, create := d.dir.join(dataDir), !d.dir.label.Ready
	if create {
		if err := d.dir.makeDir(path); err != nil {
			return nil, err
		}
	} else if _, err := d.cfg.fs.Stat(path); err != nil {
		return nil, fmt.Errorf("its data is missing; empty the directory to start a new drive: %w", err)
	}
	if d.dir.label.Engine == PebbleEngine {
		return pebbledb.Open(pebbledb.Options{Dir: path, Create: create, Memory: d.cfg.Memory / engineShare, FS: d.cfg.fs, Logger: d.cfg.Logger})
	}
	db, err := boltdb.Open(path, create)
	if err != nil {
		return nil, err
	}
	if err := d.dir.syncDir(path); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

// openFiles returns nil unless the engine is in the directory. Files must share its fate.
func (d *Drive) openFiles() (*blob.Dir, error) {
	if name := d.dir.label.Engine; name != PebbleEngine && name != BoltEngine {
		return nil, nil
	}
	path := d.dir.join(valuesDir)
	return blob.Open(d.cfg.fs, path), d.dir.makeDir(path)
}
