package drive

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func capacity(bytes int64) func(*Config) {
	return func(cfg *Config) { cfg.Capacity = bytes }
}

// cost is the space that put's record takes.
func cost(key, version, value string) int64 {
	const tag = 4
	return int64(store.Overhead + len(key) + len(version) + tag + len(value))
}

// fill stores records until there is no space, and returns how many.
func (c *client) fill(record func(i int) message) (count int) {
	c.t.Helper()
	for ; count < 10_000; count++ {
		if code := c.try(record(count).with(writeBack)); code != kinetic.StatusSuccess {
			equal(c.t, "status", code, kinetic.StatusNoSpace)
			return count
		}
	}
	c.t.Fatal("the drive never filled")
	return 0
}

func TestFullDriveCanEmpty(t *testing.T) {
	const size = 8 << 20
	d := start(t, capacity(size))
	c, value := connect(t, d), strings.Repeat("x", 64<<10)
	count := c.fill(func(i int) message { return put(fmt.Sprintf("k%03d", i), "1", value) })
	equal(t, "used", c.used(), int64(count)*cost("k000", "1", value))
	if c.used() < size*9/10 {
		t.Fatalf("full at only %d bytes", c.used())
	}
	c.ok(bare(kinetic.TypeStartBatch).in(1))
	c.send(put("small", "1", "").in(1), put("large", "1", value).in(1))
	equal(t, "failed member", c.expect(kinetic.StatusNoSpace, endBatch(1, 2)).Body.Batch.FailedSequence.V, c.sequence-1)
	c.lacks("small")

	// Use up the reserve too, to the last few bytes.
	c.fill(func(i int) message { return put(fmt.Sprintf("t%04000d", i), "1", "") })
	c.fill(func(i int) message { return put(fmt.Sprint("u", i), "1", "") })
	full := c.used()
	if full > size || full < size-100 {
		t.Fatalf("the reserve ended at %d of %d bytes", full, size)
	}
	c = connect(t, restart(t, d))
	equal(t, "used after a restart", c.used(), full)
	c.holds("k000", "1", value)
	c.ok(put("k000", "2", value))
	c.ok(put("k000", "1", value+value).with(keepHigher))
	c.expect(kinetic.StatusNoSpace, put("k000", "3", value+"x"))
	for i := range 10 {
		c.ok(put(fmt.Sprintf("k%03d", i), "tombstone", ""))
	}
	c.ok(del("k010"))
	equal(t, "freed", full-c.used(), 11*cost("k000", "1", value)-10*cost("k000", "tombstone", ""))
	c.ok(put("fresh", "1", value))
}

func TestFullFileSystem(t *testing.T) {
	disk := newDisk()
	d := start(t, disk.use)
	c := connect(t, d)
	c.load(8, func(i int) message { return put(fmt.Sprint("k", i), "1", strings.Repeat("x", 255<<10)) }) // too short for files
	c.ok(ranged(kinetic.TypeMediaOptimize, "", ""))
	until := func(code kinetic.StatusCode, m func(i int) message) {
		t.Helper()
		i := 0
		eventually(t, "the status is "+code.String(), func() bool { i++; return c.try(m(i)) == code })
	}
	growing := func(i int) message { return put(fmt.Sprint("new", c.sequence, i), "1", "x") }

	disk.setFree(20 << 20) // the headroom is 24 MiB
	until(kinetic.StatusNoSpace, growing)
	equal(t, "portion full", c.ok(getLog(kinetic.LogCapacities)).Body.GetLog.Capacity.PortionFull, 1)
	c.ok(put("tombstone", "1", ""))
	disk.setFree(8 << 20)
	until(kinetic.StatusNoSpace, func(i int) message { return put(fmt.Sprint("tombstone", i), "1", "") })
	for i := range 8 {
		c.ok(del(fmt.Sprint("k", i)))
	}
	eventually(t, "deleted values leave the disk", func() bool {
		c.try(growing(0))
		return tableBytes(t, disk) < 1<<20
	})
	disk.setFree(1 << 20)
	until(kinetic.StatusNoSpace, func(int) message { return setup(0) })
	c.holds("tombstone", "1", "")
	disk.setFree(1 << 30)
	until(kinetic.StatusSuccess, growing)
}

func tableBytes(t *testing.T, disk *disk) (total int64) {
	names, err := disk.List("/drive/data")
	must(t, err)
	for _, name := range names {
		if info, err := disk.Stat("/drive/data/" + name); err == nil && strings.HasSuffix(name, ".sst") {
			total += info.Size()
		}
	}
	return total
}

// damage restarts d with one bit flipped where its tables hold marker.
func damage(t *testing.T, d *Drive, marker string) *Drive {
	connect(t, d).ok(ranged(kinetic.TypeMediaOptimize, "", ""))
	must(t, d.Close())
	tables, err := filepath.Glob(filepath.Join(d.cfg.Dir, dataDir, "*.sst"))
	must(t, err)
	hits := 0
	for _, table := range tables {
		data, err := os.ReadFile(table)
		must(t, err)
		if at := bytes.Index(data, []byte(marker)); at >= 0 {
			data[at] ^= 1
			must(t, os.WriteFile(table, data, 0o600))
			hits++
		}
	}
	equal(t, "tables damaged", hits, 1)
	return mustOpen(t, d.cfg)
}

func TestDamagedValue(t *testing.T) {
	d, padding := start(t, capacity(8<<20)), strings.Repeat("x", 9000)
	c := connect(t, d)
	for _, key := range []string{"a", "b", "c"} {
		c.ok(put(key, "1", "value of "+key+padding))
	}
	c = connect(t, damage(t, d, "value of b"))
	c.expect(kinetic.StatusPermDataError, get("b"))
	c.holds("a", "1", "value of a"+padding)
	equal(t, "keys", c.keys("", ""), "a b c")
	equal(t, "scan", join(c.ok(ranged(kinetic.TypeMediaScan, "", "")).Body.Range.Keys), "b")
	equal(t, "push", outcomes(c.expect(kinetic.StatusNestedOperationErrors, push(start(t).Addr(), "b")).Body.P2P), "PERM_DATA_ERROR")
	c.ok(put("b", "1", "value of b"+padding).with(expecting("1")))
	c.holds("b", "1", "value of b"+padding)
	equal(t, "used", c.used(), 3*cost("a", "1", "value of a"+padding))
}

func TestDamagedHeader(t *testing.T) {
	d := start(t, capacity(8<<20))
	c := connect(t, d)
	c.ok(put("a", "1", "marker"))
	c.ok(put("b", "1", "x"))
	c = connect(t, damage(t, d, "marker"))
	for _, m := range []message{get("a"), put("a", "2", "x").with(expecting("1")), put("a", "2", "x").with(keepHigher), ranged(kinetic.TypeGetKeyRange, "", "")} {
		c.expect(kinetic.StatusPermDataError, m)
	}
	c.ok(put("a", "2", "repaired"))
	c.holds("a", "2", "repaired")
	c.ok(del("b"))
	c.lacks("b")
	c.ok(ranged(kinetic.TypeDeleteRange, "", ""))
	eventually(t, "the damaged file is gone", func() bool { return c.try(ranged(kinetic.TypeGetKeyRange, "", "")) == kinetic.StatusSuccess })
	equal(t, "keys", c.keys("", ""), "")
	equal(t, "used", c.used(), 0)
}

// Pebble cannot compact through damage, so writes around it pile up.
func TestDamageNeverMakesWritesHang(t *testing.T) {
	d := start(t, func(cfg *Config) { cfg.Memory = 2 << 20 })
	connect(t, d).ok(put("m", "1", "marker"+strings.Repeat("x", 9000)))
	c := connect(t, damage(t, d, "marker"))
	value := strings.Repeat("x", 200<<10) // each is flushed on its own
	code := kinetic.StatusSuccess
	for i := 0; i < 200 && code == kinetic.StatusSuccess; i++ {
		code = c.try(put("m", "2", value).with(writeBack))
	}
	if code != kinetic.StatusSuccess {
		equal(t, "status", code, kinetic.StatusPermDataError)
	}
	c.holds("m", "2", value)
}
