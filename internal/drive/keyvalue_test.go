package drive

import (
	"crypto/sha256"
	"crypto/sha3"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func TestConditionalWrites(t *testing.T) {
	c := connect(t, start(t))
	c.expect(kinetic.StatusVersionMismatch, put("k", "1", "x").with(expecting("0")))
	c.expect(kinetic.StatusNotFound, del("k").with(expecting("")))
	c.ok(del("k"))
	c.ok(put("k", "1", "one").with(expecting("")))
	c.expect(kinetic.StatusVersionMismatch, put("k", "2", "x").with(expecting("")))
	c.expect(kinetic.StatusVersionMismatch, del("k").with(expecting("2")))
	c.ok(put("k", "2", "two").with(expecting("1")))
	c.holds("k", "2", "two")
	equal(t, "version", string(c.ok(keyed(kinetic.TypeGetVersion, "k")).Body.KeyValue.DBVersion), "2")
	equal(t, "value size", len(c.ok(get("k").with(func(kv *kinetic.KeyValue) { kv.MetadataOnly = true })).value), 0)
	c.ok(del("k").with(expecting("2")))
	c.lacks("k")
}

func TestSizeLimits(t *testing.T) {
	c := connect(t, start(t))
	key, version := strings.Repeat("\xff", maxKeySize), strings.Repeat("v", maxVersionSize)
	for _, size := range []int{kinetic.MaxValueSize, 0, 2049, 2048, 1} {
		value := strings.Repeat("\x00", size)
		c.ok(put(key, version, value))
		c.holds(key, version, value)
	}
	for _, m := range []message{
		put(key+"x", "", ""), put("", "", ""), put("k", version+"x", ""), get(key + "x"), del(""),
		put("k", "", "").with(func(kv *kinetic.KeyValue) { kv.Tag = make([]byte, maxTagSize+1) }),
		put("k", "", "").with(func(kv *kinetic.KeyValue) { kv.Sync = 0 }),
		{Command: get("k").Command, value: []byte("x")},
		ranged(kinetic.TypeGetKeyRange, key+"x", ""), ranged(kinetic.TypeGetKeyRange, "", "", atMost(-1)),
	} {
		c.expect(kinetic.StatusInvalidRequest, m)
	}
}

func TestRequestsWithoutBodiesAreRefused(t *testing.T) {
	c := connectTLS(t, start(t))
	for messageType := range handlers {
		switch messageType {
		case kinetic.TypeNoop, kinetic.TypeFlush:
			c.ok(bare(messageType))
		case kinetic.TypeGetNext, kinetic.TypeGetPrevious:
			c.expect(kinetic.StatusNotFound, bare(messageType))
		case kinetic.TypeEndBatch, kinetic.TypeAbortBatch: // fatal; see TestFatalBatchErrors
		default:
			c.expect(kinetic.StatusInvalidRequest, bare(messageType))
		}
	}
}

func TestKeepHigher(t *testing.T) {
	c := connect(t, start(t))
	c.ok(put("k", "", "bare").with(keepHigher))
	c.holds("k", "", "bare")
	for _, step := range [][3]string{{"5", "five", "five"}, {"4", "lower", "five"}, {"5", "same", "five"}, {"50", "longer", "longer"}} {
		c.ok(put("k", step[0], step[1]).with(keepHigher))
		equal(t, "value", string(c.ok(get("k")).value), step[2])
	}
}

func TestStandardDriveHasNoExtensions(t *testing.T) {
	log := getLog(kinetic.LogDevice)
	log.Body.GetLog.Device = &kinetic.Device{Name: []byte(kinetic.ExtensionsLog)}
	c := connect(t, start(t))
	equal(t, "device log", string(c.ok(log).value), "keep-higher\npush\nlist-versions\ndelete-range\nlist-values\n")
	equal(t, "announced", len(c.hello.Body.GetLog.Configuration.Extensions), 5)

	c = connect(t, start(t, standard))
	c.expect(kinetic.StatusNotFound, log)
	equal(t, "announced", len(c.hello.Body.GetLog.Configuration.Extensions), 0)
	c.ok(put("k", "1", "x"))
	c.expect(kinetic.StatusVersionMismatch, put("k", "2", "y").with(keepHigher))
	c.expect(kinetic.StatusInvalidRequest, ranged(kinetic.TypeDeleteRange, "", ""))
	equal(t, "versions", len(c.ok(ranged(kinetic.TypeGetKeyRange, "", "", withVersions)).Body.Range.Versions), 0)
}

func TestNeighboursAndListings(t *testing.T) {
	c := connect(t, start(t))
	large := strings.Repeat("b", 5000)
	for _, m := range []message{put("a", "1", "A"), put("a\x00", "", "A0"), put("b", "3", large), put("c", "4", "C")} {
		c.ok(m)
	}
	equal(t, "next", string(c.ok(keyed(kinetic.TypeGetNext, "a")).value), "A0")
	equal(t, "previous", string(c.ok(keyed(kinetic.TypeGetPrevious, "c")).value), large)
	c.expect(kinetic.StatusNotFound, keyed(kinetic.TypeGetNext, "c"))
	c.expect(kinetic.StatusNotFound, keyed(kinetic.TypeGetPrevious, "a"))

	equal(t, "all", c.keys("", ""), "a a\x00 b c")
	equal(t, "top two", c.keys("a", "", reverse, atMost(2)), "c b")
	equal(t, "(a,c]", c.keys("a", "c", func(r *kinetic.Range) { r.StartInclusive, r.EndInclusive = false, true }), "a\x00 b c")
	equal(t, "backwards bounds", c.keys("c", "a"), "")
	equal(t, "none asked", c.keys("", "", atMost(0)), "")
	for n, more := range map[int32]bool{3: true, 4: false} {
		page := c.ok(ranged(kinetic.TypeGetKeyRange, "", "", withVersions, atMost(n))).Body.Range
		equal(t, "versions", join(page.Versions[:3]), "1  3")
		equal(t, "more", page.More, more)
	}
}

func TestListingOfLargeKeysFitsTheEnvelope(t *testing.T) {
	c := connect(t, start(t))
	const count = 250
	c.load(count, func(i int) message {
		return put(fmt.Sprintf("%0*d", maxKeySize, i), strings.Repeat("v", maxVersionSize), "")
	})
	equal(t, "a standard page", len(c.ok(ranged(kinetic.TypeGetKeyRange, "", "")).Body.Range.Keys), maxListed)
	first := c.ok(ranged(kinetic.TypeGetKeyRange, "", "", withVersions)).Body.Range
	equal(t, "more", first.More, true)
	rest := c.ok(ranged(kinetic.TypeGetKeyRange, string(first.Keys[len(first.Keys)-1]), "", withVersions)).Body.Range
	equal(t, "more", rest.More, false)
	equal(t, "keys", len(first.Keys)+len(rest.Keys)-1, count)
}

func TestDeleteRange(t *testing.T) {
	c := connect(t, start(t, capacity(8<<20)))
	c.ok(put("a", "1", "kept"))
	c.ok(put("c", "1", "kept"))
	before := c.used()
	c.ok(put("b", "1", strings.Repeat("x", 5000)))
	c.load(deleteRangeStep+10, func(i int) message { return put(fmt.Sprintf("b%05d", i), "1", "x") })
	c.ok(ranged(kinetic.TypeDeleteRange, "c", "a"))
	c.ok(ranged(kinetic.TypeDeleteRange, "b", "c"))
	equal(t, "keys", c.keys("", ""), "a c")
	equal(t, "used", c.used(), before)
	c.ok(ranged(kinetic.TypeDeleteRange, "", ""))
	equal(t, "used", c.used(), 0)
}

func TestMediaScan(t *testing.T) {
	c := connect(t, start(t))
	value := []byte("value")
	sum2, sum3 := sha256.Sum256(value), sha3.Sum512(value)
	for algorithm, tag := range map[kinetic.Algorithm][]byte{
		kinetic.AlgSHA1: sha1Of("value"), kinetic.AlgSHA2: sum2[:], kinetic.AlgSHA3: sum3[:],
		kinetic.AlgCRC32C: put("k", "", "value").Body.KeyValue.Tag,
		kinetic.AlgCRC32:  binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(value)),
		100:               []byte("private"),
	} {
		tagged := func(kv *kinetic.KeyValue) { kv.Algorithm, kv.Tag = algorithm, tag }
		c.ok(put(fmt.Sprint(int(algorithm), "good"), "", "value").with(tagged))
		c.ok(put(fmt.Sprint(int(algorithm), "bad"), "", "other").with(tagged))
	}
	scan := c.ok(ranged(kinetic.TypeMediaScan, "", "z")).Body.Range
	equal(t, "damaged", join(scan.Keys), "1bad 2bad 3bad 4bad 6bad")
	equal(t, "end", string(scan.EndKey), "z")
	equal(t, "end when limited", string(c.ok(ranged(kinetic.TypeMediaScan, "", "z", atMost(2))).Body.Range.EndKey), "2bad")

	c.load(18, func(i int) message { return put(fmt.Sprintf("m%02d", i), "", strings.Repeat("x", 1<<20)) })
	equal(t, "end after 16 MiB", string(c.ok(ranged(kinetic.TypeMediaScan, "m", "z")).Body.Range.EndKey), "m15")
	equal(t, "optimized up to", string(c.ok(ranged(kinetic.TypeMediaOptimize, "m", "z")).Body.Range.EndKey), "z")
}

func TestLogs(t *testing.T) {
	d := start(t)
	c := connect(t, d)
	c.ok(put("k", "", "12345"))
	c.fence(3)
	log := c.ok(getLog(kinetic.LogConfiguration, kinetic.LogStatistics, kinetic.LogMessages, kinetic.LogCapacities)).Body.GetLog
	equal(t, "name", string(log.Configuration.WorldWideName), d.WWN())
	equal(t, "TLS address", fmt.Sprint("127.0.0.1:", log.Configuration.TLSPort), d.TLSAddr())
	equal(t, "statistics", log.Statistics[1], kinetic.Statistics{Type: kinetic.TypePut, Count: 1, Bytes: 5})
	equal(t, "messages mention the fence", strings.Contains(string(log.Messages), "cluster version set to 3"), true)
	equal(t, "the file system gives a capacity", log.Capacity.NominalBytes > 1<<20, true)
}

func TestBatches(t *testing.T) {
	d := start(t, capacity(8<<20))
	c := connect(t, d)
	c.ok(put("old", "1", "x"))
	run := func(code kinetic.StatusCode, culprit int64, members ...message) {
		t.Helper()
		c.ok(bare(kinetic.TypeStartBatch).in(1))
		first := c.sequence + 1
		for _, m := range members {
			c.send(m.in(1))
		}
		c.lacks("new")
		result := c.expect(code, endBatch(1, int32(len(members)))).Body.Batch
		equal(t, "members", len(result.Sequences), len(members))
		if code != kinetic.StatusSuccess {
			equal(t, "failed member", result.FailedSequence.V, first+culprit)
		}
	}
	run(kinetic.StatusVersionMismatch, 1, put("new", "1", "x"), del("old").with(expecting("2")))
	run(kinetic.StatusInvalidRequest, 1, put("new", "1", "x"), put("", "", ""), del("old"))
	run(kinetic.StatusSuccess, 0, put("new", "1", strings.Repeat("x", 9000)), put("new", "2", "y").with(expecting("")), del("old"))
	c.holds("new", "2", "y")
	c.lacks("old")
	equal(t, "used", c.used(), cost("new", "2", "y"))

	c.ok(bare(kinetic.TypeStartBatch).in(2))
	c.send(del("new").in(2))
	connect(t, d).fence(5)
	c.clusterVersion = 5 // the batch still belongs to version 0
	equal(t, "reported version", c.expect(kinetic.StatusVersionFailure, endBatch(2, 1)).Header.ClusterVersion.V, 5)
	c.ok(bare(kinetic.TypeStartBatch).in(2))
	c.send(del("new").in(2))
	c.ok(bare(kinetic.TypeAbortBatch).in(2))
	c.ok(bare(kinetic.TypeStartBatch).in(2))
	c.send(del("new").in(2))
	c.socket.Close()
	eventually(t, "the batches are released", func() bool { return d.batches.used.Load() == 0 && d.batchBytes.used.Load() == 0 })
	connect(t, d).holds("new", "2", "y")
}

func TestFatalBatchErrors(t *testing.T) {
	d := start(t)
	for name, misuse := range map[string]func(c *client){
		"unknown member": func(c *client) { c.send(put("k", "", "").in(9)) },
		"unknown end":    func(c *client) { c.send(endBatch(9, 0)) },
		"unknown abort":  func(c *client) { c.send(bare(kinetic.TypeAbortBatch).in(9)) },
		"opened twice":   func(c *client) { c.send(bare(kinetic.TypeStartBatch).in(0)) },
		"too many members": func(c *client) {
			for range maxBatchMembers + 1 {
				c.send(put("k", "", "").in(0))
			}
		},
		"too many bytes": func(c *client) {
			for range maxBatchBytes >> 20 {
				c.send(put("k", "", strings.Repeat("x", 1<<20)).in(0))
			}
		},
		"too many batches": func(c *client) {
			for id := uint32(1); id < maxBatches; id++ {
				c.ok(bare(kinetic.TypeStartBatch).in(id))
			}
			c.send(bare(kinetic.TypeStartBatch).in(maxBatches))
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := connect(t, d)
			c.ok(bare(kinetic.TypeStartBatch).in(0))
			misuse(c)
			c.cutOff(kinetic.StatusInvalidBatch)
		})
	}
	connect(t, d).lacks("k")
	equal(t, "open batches", d.batches.used.Load(), 0)
}
