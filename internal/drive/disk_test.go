package drive

import (
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// disk is a file system in memory that can lose power, and whose syncs of the
// engine's log can be counted, held up or failed.
type disk struct {
	*vfs.MemFS
	syncs   atomic.Int64
	held    atomic.Pointer[chan struct{}]
	waiting atomic.Int64
	broken  atomic.Bool
}

func newDisk() *disk { return wrapDisk(vfs.NewCrashableMem()) }

func wrapDisk(fs *vfs.MemFS) *disk {
	d := &disk{MemFS: fs}
	d.setFree(1 << 30)
	return d
}

func (d *disk) setFree(bytes uint64) {
	d.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: bytes, TotalBytes: 1 << 30})
}

func (d *disk) use(cfg *Config) {
	cfg.Dir, cfg.fs = "/drive", errorfs.Wrap(d.MemFS, errorfs.InjectorFunc(d.intercept))
}

func (d *disk) intercept(op errorfs.Op) error {
	if op.Kind != errorfs.OpFileSyncData && op.Kind != errorfs.OpFileSync || !strings.HasSuffix(op.Path, ".log") {
		return nil
	}
	d.syncs.Add(1)
	if held := d.held.Load(); held != nil {
		d.waiting.Add(1)
		<-*held
		d.waiting.Add(-1)
	}
	if d.broken.Load() {
		return errors.New("injected I/O error")
	}
	return nil
}

// holdSyncs blocks syncs until resume is called, or the test ends.
func (d *disk) holdSyncs(t *testing.T) (resume func()) {
	held := make(chan struct{})
	d.held.Store(&held)
	resume = sync.OnceFunc(func() {
		d.held.Store(nil)
		close(held)
	})
	t.Cleanup(resume)
	return resume
}

func (d *disk) awaitHeldSync(t *testing.T) {
	t.Helper()
	eventually(t, "a sync is held", func() bool { return d.waiting.Load() > 0 })
}

// crash returns the disk as a power failure would leave it, with the given
// percentage of unsynced data.
func (d *disk) crash(percent int, rng *rand.Rand) *disk {
	return wrapDisk(d.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: percent, RNG: rng}))
}
