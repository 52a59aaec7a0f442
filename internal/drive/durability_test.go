package drive

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func TestWriteIsInvisibleUntilDurable(t *testing.T) {
	disk := newDisk()
	d, peer := start(t, disk.use), start(t)
	writer, reader, rival := connect(t, d), connect(t, d), connect(t, d)
	writer.ok(put("k", "1", "old"))
	resume := disk.holdSyncs(t)
	written := writer.send(put("k", "2", "new"))
	disk.awaitHeldSync(t)

	reader.holds("k", "1", "old")
	equal(t, "version", string(reader.ok(keyed(kinetic.TypeGetVersion, "k")).Body.KeyValue.DBVersion), "1")
	equal(t, "next", string(reader.ok(keyed(kinetic.TypeGetNext, "a")).value), "old")
	equal(t, "listed", join(reader.ok(ranged(kinetic.TypeGetKeyRange, "", "", withVersions)).Body.Range.Versions), "1")
	reader.ok(push(peer.Addr(), "k"))
	connect(t, peer).holds("k", "1", "old")

	// Answers to these would give the write away. The NOOP overtakes them.
	last := rival.send(put("k", "2", "same").with(keepHigher).with(writeBack), put("k", "3", "x").with(expecting("1")).with(writeBack))
	rival.ok(bare(kinetic.TypeNoop))
	writer.ok(bare(kinetic.TypeNoop))
	resume()
	writer.await(written, kinetic.StatusSuccess)
	rival.await(last-1, kinetic.StatusSuccess)
	rival.await(last, kinetic.StatusVersionMismatch)
	reader.holds("k", "2", "new")
}

func TestPipelinedWritesShareASync(t *testing.T) {
	disk := newDisk()
	c := connect(t, start(t, disk.use))
	resume := disk.holdSyncs(t)
	first := c.send(put("first", "", ""))
	disk.awaitHeldSync(t)
	before := disk.syncs.Load()
	for i := range 100 {
		c.send(put("k", strconv.Itoa(i+1), "").with(expecting(strings.TrimPrefix(strconv.Itoa(i), "0"))))
	}
	c.ok(bare(kinetic.TypeNoop))
	resume()
	for i := range int64(101) {
		c.await(first+i, kinetic.StatusSuccess)
	}
	equal(t, "syncs", disk.syncs.Load()-before, 1)
}

func TestWhatMakesWriteBackDurable(t *testing.T) {
	for name, m := range map[string]message{
		"FLUSHALLDATA":            bare(kinetic.TypeFlush),
		"FLUSH":                   put("other", "", "").with(func(kv *kinetic.KeyValue) { kv.Sync = kinetic.SyncFlush }),
		"keep-higher that is met": put("k", "0", "").with(keepHigher),
		"SETUP":                   setup(1),
	} {
		t.Run(name, func(t *testing.T) {
			disk := newDisk()
			c := connect(t, start(t, disk.use))
			c.ok(put("k", "1", "x").with(writeBack))
			connect(t, start(t, disk.crash(0, nil).use)).lacks("k")
			c.ok(m)
			connect(t, start(t, disk.crash(0, nil).use)).holds("k", "1", "x")
		})
	}
}

func TestSetupWaitsForWritesInFlight(t *testing.T) {
	disk := newDisk()
	d := start(t, disk.use)
	writer, fencer := connect(t, d), connect(t, d)
	resume := disk.holdSyncs(t)
	first := writer.send(put("a", "1", "x"))
	disk.awaitHeldSync(t)
	writer.send(put("b", "1", "x")) // admitted, but only queued
	writer.ok(bare(kinetic.TypeNoop))
	fenced := fencer.send(setup(1))
	eventually(t, "SETUP waits at the gate", func() bool {
		if d.gate.TryRLock() {
			d.gate.RUnlock()
			return false
		}
		return true
	})
	late := writer.send(put("c", "1", "x"))
	resume()
	fencer.await(fenced, kinetic.StatusSuccess)
	fencer.clusterVersion = 1
	equal(t, "keys at the barrier", fencer.keys("", ""), "a b")
	writer.await(first, kinetic.StatusSuccess)
	writer.await(first+1, kinetic.StatusSuccess)
	writer.await(late, kinetic.StatusVersionFailure)
}

// together runs f for each client at once.
func together(t *testing.T, d *Drive, clients int, f func(i int, c *client)) {
	var wg sync.WaitGroup
	for i := range clients {
		c := connect(t, d)
		wg.Go(func() {
			t.Run(strconv.Itoa(i), func(t *testing.T) {
				c.t = t
				f(i, c)
			})
		})
	}
	wg.Wait()
}

func TestConcurrentCompareAndSwap(t *testing.T) {
	const clients, rounds = 6, 50
	d := start(t, newDisk().use)
	connect(t, d).ok(put("counter", "0", ""))
	together(t, d, clients, func(_ int, c *client) {
		for done := 0; done < rounds; {
			seen := string(c.ok(get("counter")).Body.KeyValue.DBVersion)
			n, _ := strconv.Atoi(seen)
			if code := c.try(put("counter", strconv.Itoa(n+1), "").with(expecting(seen))); code == kinetic.StatusSuccess {
				done++
			} else {
				equal(c.t, "status", code, kinetic.StatusVersionMismatch)
			}
		}
	})
	connect(t, d).holds("counter", strconv.Itoa(clients*rounds), "")
}

// Each write names its cluster version. Once that has passed, the record may
// hold it still, but must not change to it.
func TestBarrierUnderLoad(t *testing.T) {
	const epochs = 100
	together(t, start(t, newDisk().use), 5, func(i int, c *client) {
		for n := 0; i > 0 && c.clusterVersion < epochs && !t.Failed(); n++ {
			c.send(put("k", fmt.Sprint(c.clusterVersion), fmt.Sprint(i, n)).with(writeBack))
			if reply := c.receive(); reply.Status.Outcome() == kinetic.StatusVersionFailure {
				c.clusterVersion = reply.Header.ClusterVersion.V
			}
		}
		for i == 0 && c.clusterVersion < epochs {
			c.fence(c.clusterVersion + 1)
			epoch := fmt.Sprint(c.clusterVersion)
			c.ok(put("k", epoch, "").with(writeBack))
			equal(c.t, "version after the barrier", string(c.ok(get("k")).Body.KeyValue.DBVersion), epoch)
		}
	})
}

func TestPowerLoss(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	disk := newDisk()
	small := func(cfg *Config) { cfg.Memory, cfg.Capacity = 2<<20, 8<<20 }
	valueOf := func(version int) string { return strings.Repeat(strconv.Itoa(version), version*7919%3000) }
	acknowledged, version := map[string]int{}, 0
	d := start(t, disk.use, small)
	for round := range 12 {
		c := connect(t, d)
		c.fence(int64(round))
		// The power fails with the last writes of the run still in flight.
		type sent struct {
			key     string
			version int
		}
		inFlight := map[int64]sent{}
		for range 150 {
			version++
			key := fmt.Sprint("k", rng.IntN(60))
			if rng.IntN(3) == 0 {
				c.send(put("lazy"+key, strconv.Itoa(version), valueOf(version)).with(writeBack), del(fmt.Sprint("lazyk", rng.IntN(60))).with(writeBack))
			}
			inFlight[c.send(put(key, strconv.Itoa(version), valueOf(version)))] = sent{key, version}
		}
		for range 100 + rng.IntN(50) {
			reply := c.receive()
			equal(t, "status", reply.Status.Outcome(), kinetic.StatusSuccess)
			if w, ok := inFlight[reply.Header.AckSequence.V]; ok {
				acknowledged[w.key] = w.version
			}
		}
		disk = disk.crash([]int{0, 50, 100}[round%3], rng)
		must(t, d.Close())

		d = start(t, disk.use, small)
		c = connect(t, d)
		equal(t, "cluster version", c.clusterVersion, int64(round))
		found, total := map[string]int{}, int64(0)
		for _, key := range strings.Fields(c.keys("", "")) {
			stored := string(c.ok(get(key)).Body.KeyValue.DBVersion)
			found[key], _ = strconv.Atoi(stored)
			c.holds(key, stored, valueOf(found[key]))
			total += cost(key, stored, valueOf(found[key]))
		}
		equal(t, "used", c.used(), total)
		for key, want := range acknowledged {
			if found[key] < want {
				t.Fatalf("round %d: %s is at version %d, but %d was acknowledged", round, key, found[key], want)
			}
		}
	}
}

func TestEraseIsAtomicAcrossPowerLoss(t *testing.T) {
	disk := newDisk()
	d := start(t, disk.use)
	c := connectTLS(t, d)
	c.ok(put("k", "1", "x"))
	c.fence(4)
	resume := disk.holdSyncs(t)
	sequence := c.send(pinOp(kinetic.PinErase, ""))
	disk.awaitHeldSync(t)
	state := func(percent int) string {
		after := start(t, disk.crash(percent, rand.New(rand.NewPCG(1, 2))).use)
		equal(t, "name", after.WWN(), d.WWN())
		c := connect(t, after)
		return fmt.Sprintf("%d[%s]", c.clusterVersion, c.keys("", ""))
	}
	equal(t, "with the commit lost", state(0), "4[k]")
	equal(t, "with the commit kept", state(100), "0[]")
	resume()
	c.await(sequence, kinetic.StatusSuccess)
	equal(t, "after the reply", state(0), "0[]")
}

func TestFailedSyncIsNeverASuccess(t *testing.T) {
	disk := newDisk()
	d := start(t, disk.use)
	c := connect(t, d)
	c.ok(put("k", "1", "old"))
	disk.broken.Store(true)
	c.expect(kinetic.StatusInternalError, put("k", "2", "new"))
	disk.broken.Store(false)
	for _, m := range []message{put("k", "2", "new").with(keepHigher), bare(kinetic.TypeFlush), setup(1), ranged(kinetic.TypeMediaOptimize, "", "")} {
		c.expect(kinetic.StatusInternalError, m)
	}
	c.holds("k", "1", "old")
	if d.Close() == nil {
		t.Error("Close hid the failure")
	}
	connect(t, mustOpen(t, d.cfg)).ok(put("k", "3", "again"))
}
