package drive

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// scriptedEngine has only commits, and they do what the test says.
type scriptedEngine struct {
	engine.Engine
	commit func() error
}

func (e scriptedEngine) Commit([]engine.Op, bool) error { return e.commit() }

func TestReadinessFollowsTheDisk(t *testing.T) {
	d := &Drive{ctx: t.Context(), statistics: newStatistics()}
	d.publish(factorySettings())
	expect := func(want string) {
		t.Helper()
		if err := d.Ready(); (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("Ready gave %v, want %q", err, want)
		}
	}
	disk := d.statistics.disk
	_ = disk.watch(scriptedEngine{commit: func() error {
		disk.opened = disk.opened.Add(-time.Minute) // as if it took so long
		expect("has hung")
		return nil
	}}).Commit(nil, true)
	expect("")
	if slowest := disk.syncs[len(SyncBounds)].Load(); slowest != 1 || time.Duration(disk.syncTime.Load()) < time.Minute {
		t.Errorf("%d syncs count as slow, and all took %d ns", slowest, disk.syncTime.Load())
	}
	broken := errors.New("bad sector")
	if err := disk.watch(scriptedEngine{commit: func() error { return broken }}).Commit(nil, true); !errors.Is(err, broken) {
		t.Errorf("the commit gave %v", err)
	}
	expect("bad sector")
}
