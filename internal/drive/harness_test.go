package drive

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"hash/crc32"
	"log/slog"
	"math"
	"net"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const patience = 30 * time.Second

var trustAnyone = &tls.Config{InsecureSkipVerify: true}

func testConfig(t testing.TB, options ...func(*Config)) Config {
	cfg := Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Memory: 20 << 20, Logger: slog.New(slog.DiscardHandler)}
	for _, option := range options {
		option(&cfg)
	}
	return cfg
}

func standard(cfg *Config) { cfg.Standard = true }

func start(t testing.TB, options ...func(*Config)) *Drive {
	t.Helper()
	return mustOpen(t, testConfig(t, options...))
}

func mustOpen(t testing.TB, cfg Config) *Drive {
	t.Helper()
	d, err := Open(cfg)
	must(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func restart(t *testing.T, d *Drive) *Drive {
	t.Helper()
	must(t, d.Close())
	return mustOpen(t, d.cfg)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// message is a request or a reply.
type message struct {
	kinetic.Command
	value []byte
	pin   []byte
	auth  kinetic.AuthType // of a reply
}

// client speaks to a drive frame by frame, and hides nothing.
type client struct {
	t              testing.TB
	socket         net.Conn
	in             *bufio.Reader
	signer         *kinetic.Signer
	hello          message
	sequence       int64
	clusterVersion int64
}

func connect(t testing.TB, d *Drive) *client {
	t.Helper()
	socket, err := net.DialTimeout("tcp", d.Addr(), patience)
	must(t, err)
	return greet(t, socket)
}

func connectTLS(t testing.TB, d *Drive) *client {
	t.Helper()
	socket, err := tls.DialWithDialer(&net.Dialer{Timeout: patience}, "tcp", d.TLSAddr(), trustAnyone)
	must(t, err)
	return greet(t, socket)
}

func greet(t testing.TB, socket net.Conn) *client {
	t.Helper()
	t.Cleanup(func() { socket.Close() })
	c := &client{t: t, socket: socket, in: bufio.NewReader(socket)}
	c.as(kinetic.FactoryIdentity, kinetic.FactoryKey).hello = c.receive()
	c.clusterVersion = c.hello.Header.ClusterVersion.V
	return c
}

func (c *client) as(identity int64, key string) *client {
	c.signer = kinetic.NewSigner(identity, []byte(key))
	return c
}

func (c *client) encode(m message) []byte {
	c.sequence++
	m.Header.Sequence = kinetic.Some(c.sequence)
	m.Header.ConnectionID = c.hello.Header.ConnectionID
	m.Header.ClusterVersion = kinetic.Some(c.clusterVersion)
	frame := c.signer.Sign(&m.Command, m.value)
	if m.pin != nil {
		frame = kinetic.Frame{Auth: kinetic.AuthPIN, PIN: m.pin, Command: frame.Command}
	}
	encoded, err := frame.Append(nil)
	must(c.t, err)
	return encoded
}

func (c *client) write(b []byte) {
	c.t.Helper()
	must(c.t, c.socket.SetWriteDeadline(time.Now().Add(patience)))
	_, err := c.socket.Write(b)
	must(c.t, err)
}

// send writes the messages at once, and returns the last one's sequence.
func (c *client) send(messages ...message) int64 {
	c.t.Helper()
	var all []byte
	for _, m := range messages {
		all = append(all, c.encode(m)...)
	}
	c.write(all)
	return c.sequence
}

func (c *client) receive() message {
	c.t.Helper()
	must(c.t, c.socket.SetReadDeadline(time.Now().Add(patience)))
	frame, err := kinetic.ReadFrame(c.in)
	must(c.t, err)
	if frame.Auth == kinetic.AuthHMAC && !c.signer.Verify(&frame) {
		c.t.Fatal("the reply's signature is wrong")
	}
	m := message{value: frame.Value, auth: frame.Auth}
	must(c.t, m.Decode(frame.Command))
	return m
}

// await checks that the next reply answers sequence with code.
func (c *client) await(sequence int64, code kinetic.StatusCode) message {
	c.t.Helper()
	reply := c.receive()
	equal(c.t, "status ("+reply.Status.Message+")", reply.Status.Outcome(), code)
	equal(c.t, "ackSequence", reply.Header.AckSequence, kinetic.Some(sequence))
	return reply
}

func (c *client) expect(code kinetic.StatusCode, m message) message {
	c.t.Helper()
	return c.await(c.send(m), code)
}

func (c *client) ok(m message) message {
	c.t.Helper()
	return c.expect(kinetic.StatusSuccess, m)
}

func (c *client) try(m message) kinetic.StatusCode {
	c.t.Helper()
	c.send(m)
	reply := c.receive()
	return reply.Status.Outcome()
}

// cutOff checks that the drive gives code as its reason and hangs up.
func (c *client) cutOff(code kinetic.StatusCode) string {
	c.t.Helper()
	last := c.receive()
	equal(c.t, "authentication", last.auth, kinetic.AuthUnsolicited)
	equal(c.t, "status", last.Status.Outcome(), code)
	if _, err := c.in.ReadByte(); err == nil {
		c.t.Fatal("the drive went on after a fatal status")
	}
	return last.Status.Message
}

// load stores records in pipelined runs.
func (c *client) load(count int, record func(i int) message) {
	c.t.Helper()
	const run = 200
	for first := 0; first < count; first += run {
		var messages []message
		for i := first; i < min(first+run, count); i++ {
			messages = append(messages, record(i).with(writeBack))
		}
		last := c.send(messages...)
		for i := range messages { // writes are answered in order
			c.await(last-int64(len(messages)-1-i), kinetic.StatusSuccess)
		}
	}
}

func (c *client) holds(key, version, value string) {
	c.t.Helper()
	reply := c.ok(get(key))
	equal(c.t, "version of "+key, string(reply.Body.KeyValue.DBVersion), version)
	equal(c.t, "value of "+key, string(reply.value), value)
}

func (c *client) lacks(key string) {
	c.t.Helper()
	c.expect(kinetic.StatusNotFound, get(key))
}

// used returns the bytes in use, exactly if the capacity is at most 8 MiB.
func (c *client) used() int64 {
	c.t.Helper()
	capacity := c.ok(getLog(kinetic.LogCapacities)).Body.GetLog.Capacity
	return int64(math.Round(float64(capacity.PortionFull) * float64(capacity.NominalBytes)))
}

func command(t kinetic.MessageType, body kinetic.Body) message {
	return message{Command: kinetic.Command{Header: kinetic.Header{Type: t}, Body: body}}
}

func bare(t kinetic.MessageType) message { return command(t, kinetic.Body{}) }

func keyed(t kinetic.MessageType, key string) message {
	return command(t, kinetic.Body{KeyValue: &kinetic.KeyValue{Key: []byte(key)}})
}

func get(key string) message { return keyed(kinetic.TypeGet, key) }

// put is a forced, durable PUT with a CRC32C tag.
func put(key, version, value string) message {
	m := keyed(kinetic.TypePut, key)
	m.value = []byte(value)
	kv := m.Body.KeyValue
	kv.NewVersion, kv.Force, kv.Sync = []byte(version), true, kinetic.SyncWriteThrough
	kv.Algorithm, kv.Tag = kinetic.AlgCRC32C, binary.BigEndian.AppendUint32(nil, crc32.Checksum(m.value, castagnoli))
	return m
}

// del is a forced, durable DELETE.
func del(key string) message {
	return keyed(kinetic.TypeDelete, key).with(func(kv *kinetic.KeyValue) { kv.Force, kv.Sync = true, kinetic.SyncWriteThrough })
}

func (m message) with(change func(*kinetic.KeyValue)) message {
	change(m.Body.KeyValue)
	return m
}

func (m message) in(batch uint32) message {
	m.Header.BatchID = kinetic.Some(batch)
	return m
}

func writeBack(kv *kinetic.KeyValue)  { kv.Sync = kinetic.SyncWriteBack }
func keepHigher(kv *kinetic.KeyValue) { kv.Force, kv.KeepHigher = false, true }
func badTag(kv *kinetic.KeyValue)     { kv.Tag[0]++ }

func expecting(version string) func(*kinetic.KeyValue) {
	return func(kv *kinetic.KeyValue) { kv.Force, kv.DBVersion = false, []byte(version) }
}

// ranged asks for [start, end).
func ranged(t kinetic.MessageType, start, end string, options ...func(*kinetic.Range)) message {
	r := &kinetic.Range{StartKey: []byte(start), EndKey: []byte(end), StartInclusive: true}
	for _, option := range options {
		option(r)
	}
	return command(t, kinetic.Body{Range: r})
}

func (c *client) keys(start, end string, options ...func(*kinetic.Range)) (joined string) {
	c.t.Helper()
	if r := c.ok(ranged(kinetic.TypeGetKeyRange, start, end, options...)).Body.Range; r != nil {
		joined = join(r.Keys)
	}
	return joined
}

func join(list [][]byte) (joined string) {
	for i, b := range list {
		if i > 0 {
			joined += " "
		}
		joined += string(b)
	}
	return joined
}

func reverse(r *kinetic.Range)      { r.Reverse = true }
func withVersions(r *kinetic.Range) { r.WithVersions = true }

func atMost(n int32) func(*kinetic.Range) {
	return func(r *kinetic.Range) { r.MaxReturned = kinetic.Some(n) }
}

func setup(version int64) message {
	return command(kinetic.TypeSetup, kinetic.Body{Setup: &kinetic.Setup{NewClusterVersion: kinetic.Some(version)}})
}

func (c *client) fence(version int64) {
	c.t.Helper()
	c.ok(setup(version))
	c.clusterVersion = version
}

func getLog(types ...kinetic.LogType) message {
	return command(kinetic.TypeGetLog, kinetic.Body{GetLog: &kinetic.GetLog{Types: types}})
}

func endBatch(id uint32, count int32) message {
	return command(kinetic.TypeEndBatch, kinetic.Body{Batch: &kinetic.Batch{Count: kinetic.Some(count)}}).in(id)
}

func security(s kinetic.Security) message {
	return command(kinetic.TypeSecurity, kinetic.Body{Security: &s})
}

func pinOp(op kinetic.PinOp, pin string) message {
	m := command(kinetic.TypePinOp, kinetic.Body{PinOp: &kinetic.PinOperation{Op: op}})
	m.pin = []byte(pin)
	return m
}

// push copies keys to addr, over whatever is there.
func push(addr string, keys ...string) message {
	peer, _ := net.ResolveTCPAddr("tcp", addr)
	p := &kinetic.P2POperation{Peer: &kinetic.Peer{Hostname: peer.IP.String(), Port: int32(peer.Port)}}
	for _, key := range keys {
		p.Operations = append(p.Operations, kinetic.Operation{Key: []byte(key), Force: true})
	}
	return command(kinetic.TypePush, kinetic.Body{P2P: p})
}

func extendedPush(peer *Drive, clusterVersion int64, keys ...string) message {
	m := push(peer.Addr(), keys...)
	p := m.Body.P2P
	p.PeerClusterVersion, p.PeerWWN, p.KeepHigher = kinetic.Some(clusterVersion), []byte(peer.WWN()), true
	return m
}

// outcomes lists the statuses of a push's operations.
func outcomes(p *kinetic.P2POperation) string {
	var codes [][]byte
	for _, op := range p.Operations {
		codes = append(codes, []byte(op.Status.Outcome().String()))
	}
	return join(codes)
}
