package drive

import (
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func impatient(cfg *Config) { cfg.ioTimeout = 500 * time.Millisecond }

func TestBadFrames(t *testing.T) {
	d := start(t)
	connect(t, d).ok(put("k", "1", "x"))
	garbled := kinetic.Frame{Auth: kinetic.AuthHMAC, Identity: 1, Command: []byte{0x0a, 0x7f}}
	garbled.HMAC = kinetic.NewSigner(1, []byte(kinetic.FactoryKey)).Sum(garbled.Command)
	signedGarbage, err := garbled.Append(nil)
	must(t, err)
	for input, cause := range map[string]string{
		"GET / HTTP/1.1\r\n\r\n":                "frame starts with",
		"F\xff\xff\xff\xff\x00\x00\x00\x00":     "envelope of 4294967295 bytes",
		"F\x00\x00\x00\x01\x00\x10\x00\x01":     "value of 1048577 bytes",
		"F\x00\x00\x00\x01\x00\x00\x00\x00\xff": "malformed",
		"F\x00\x00\x00\x00\x00\x00\x00\x00":     "authentication type",
		string(signedGarbage):                   "malformed",
	} {
		c := connect(t, d)
		c.write(append(c.encode(put("before", "", "")), input...))
		c.await(1, kinetic.StatusSuccess) // what came first is still answered
		if message := c.cutOff(kinetic.StatusInvalidRequest); !strings.Contains(message, cause) {
			t.Errorf("for %q the drive said %q, not %q", input, message, cause)
		}
		c.socket.Close()
	}
	connect(t, d).holds("k", "1", "x")
}

func TestReplayedRequestIsRefused(t *testing.T) {
	d := start(t)
	c, other := connect(t, d), connect(t, d)
	frame := c.encode(put("k", "1", "x"))
	c.write(frame)
	c.await(1, kinetic.StatusSuccess)
	c.ok(del("k"))
	for _, again := range []*client{c, other} {
		again.write(frame)
		again.await(1, kinetic.StatusInvalidRequest)
	}
	c.lacks("k")
}

// Signed requests with random bytes changed get an answer or a reason, and
// leave nothing held. Pushes stay out, since they would dial random hosts.
func TestMangledRequests(t *testing.T) {
	d := start(t, newDisk().use)
	rng := rand.New(rand.NewPCG(3, 4))
	samples := []message{
		put("key", "1", ""), del("key"), get("key"), getLog(kinetic.LogCapacities), endBatch(1, 1),
		ranged(kinetic.TypeGetKeyRange, "a", "z", atMost(5), withVersions), ranged(kinetic.TypeMediaScan, "a", "z"),
		ranged(kinetic.TypeDeleteRange, "a", "z"), bare(kinetic.TypeStartBatch).in(1),
	}
	for range 400 {
		c := connect(t, d)
		m := samples[rng.IntN(len(samples))]
		m.Header.ConnectionID = c.hello.Header.ConnectionID
		frame := kinetic.Frame{Auth: kinetic.AuthHMAC, Identity: 1, Command: m.Append(nil)}
		frame.Command[rng.IntN(len(frame.Command))] = byte(rng.IntN(256))
		if m.Decode(frame.Command) == nil && m.Header.Type == kinetic.TypePush {
			continue
		}
		frame.HMAC = c.signer.Sum(frame.Command)
		encoded, err := frame.Append(nil)
		must(t, err)
		c.write(encoded)
		if reply := c.receive(); reply.Status.Outcome() == kinetic.StatusInternalError {
			t.Fatalf("%x: %s", frame.Command, reply.Status.Message)
		}
		c.socket.Close()
	}
	connect(t, d).fence(1)
	eventually(t, "nothing is held", func() bool { return d.bytesInFlight.Load() == 0 && d.batches.used.Load() == 0 })
}

func TestHalfSentFrameTimesOutButIdlenessDoesNot(t *testing.T) {
	d := start(t, impatient)
	idle, slow := connect(t, d), connect(t, d)
	idle.ok(put("k", "1", strings.Repeat("x", 2*socketBuffer)))
	slow.write(slow.encode(get("k"))[:20])
	slow.cutOff(kinetic.StatusConnectionTerminated)
	idle.ok(get("k"))
}

func TestClientThatStopsReadingStallsOnlyItself(t *testing.T) {
	d := start(t, func(cfg *Config) { cfg.ioTimeout = 2 * time.Second })
	stuck, other := connect(t, d), connect(t, d)
	other.ok(put("k", "1", strings.Repeat("x", 1<<20)))
	for range 300 {
		stuck.send(get("k"))
	}
	eventually(t, "replies back up", func() bool { return d.bytesInFlight.Load() >= maxConnectionBytes })
	other.fence(1)
	eventually(t, "the client is dropped", func() bool {
		if held := d.bytesInFlight.Load(); held > maxConnectionBytes+(maxReaders+2)<<20 {
			t.Fatalf("%d bytes are held for one client", held)
		}
		return d.connections.used.Load() == 1
	})
	equal(t, "bytes held", d.bytesInFlight.Load(), 0)
}

func TestHalfClosedClientGetsItsReplies(t *testing.T) {
	c := connect(t, start(t))
	sequence := c.send(put("k", "1", "x"))
	must(t, c.socket.(*net.TCPConn).CloseWrite())
	c.await(sequence, kinetic.StatusSuccess)
}

func TestConnectionAndJobLimits(t *testing.T) {
	d := start(t)
	d.connections.take(maxConnections - 1)
	c := connect(t, d)
	equal(t, "greeting", connect(t, d).hello.Status.Outcome(), kinetic.StatusServiceBusy)
	d.jobs.take(maxJobs)
	c.expect(kinetic.StatusServiceBusy, ranged(kinetic.TypeMediaScan, "", ""))
	d.jobs.give(1)
	c.ok(ranged(kinetic.TypeMediaScan, "", ""))
}

// Each reply is small and sent alone, so the reader writes it itself until the socket is full.
func TestRepliesThatBackUpArriveWhole(t *testing.T) {
	d := start(t)
	c, value := connect(t, d), strings.Repeat("0123456789", 3000)
	c.ok(put("k", "1", value))
	gets, sent := &d.statistics.byType[kinetic.TypeGet].requests, uint64(0)
	for ; d.bytesInFlight.Load() < 1<<20; sent++ {
		c.send(get("k"))
		for gets.Load() <= sent {
			runtime.Gosched()
		}
	}
	for range sent {
		if reply := c.receive(); string(reply.value) != value {
			t.Fatalf("a reply has %d bytes and the status %v", len(reply.value), reply.Status)
		}
	}
}
