package server_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
)

// bystander returns a check that a server still has its data, on a connection
// from before and on a new one.
func bystander(t *testing.T, addr string) func() {
	t.Helper()
	old, key := dial(t, addr), unique("bystander")
	old.call("put", dict{"key": key, "value": "kept"})
	return func() {
		t.Helper()
		for _, w := range []*wire{old, dial(t, addr)} {
			same(t, w.call("get", dict{"key": key})["value"], []byte("kept"))
		}
	}
}

func (w *wire) hangsUp() {
	w.t.Helper()
	if value, err := w.in.DecodeInterface(); !errors.Is(err, io.EOF) {
		w.t.Fatalf("got %v and %v, want the end of the stream", value, err)
	}
}

func TestBadFramesEndOnlyTheirConnection(t *testing.T) {
	addr := members(shared, dev.Server)[0].Addr
	unharmed := bystander(t, addr)
	const head = "\x94\x00\x07\xa3put\x91" // up to the arguments of a put
	for name, test := range map[string]struct{ data, words string }{
		"HTTP":         {"GET / HTTP/1.1\r\n\r\n", "MessagePack-RPC request"},
		"notification": {string(frame(t, 2, "get", []any{})), "MessagePack-RPC request"},
		"response":     {string(frame(t, 1, 7, nil, nil)), "MessagePack-RPC request"},
		"negative id":  {string(frame(t, 0, -1, "get", []any{})), "unsigned id"},
		"unused byte":  {head + "\xc1", "malformed"},
		"too deep":     {head + string(bytes.Repeat([]byte{0x91}, 1000)), "nested"},
		"oversized":    {string(frame(t, 0, 7, "put", []any{dict{"key": "k", "value": make([]byte, 4<<20)}})), "too large"},
	} {
		t.Run(name, func(t *testing.T) {
			w := dial(t, addr)
			w.write([]byte(test.data))
			w.read().is(t, "invalid", test.words)
			w.hangsUp()
		})
	}
	w := dial(t, addr)
	w.write([]byte(head))
	must(t, w.conn.(*net.TCPConn).CloseWrite())
	w.read().is(t, "invalid", "malformed")
	unharmed()
}

func TestBadCallsKeepTheirConnection(t *testing.T) {
	w := dial(t, members(shared, dev.Server)[0].Addr)
	for words, data := range map[string][]byte{
		"must be a string": frame(t, 0, 1, 5, []any{}),
		"array of one map": frame(t, 0, 1, "get", dict{"key": "k"}),
		"one map":          frame(t, 0, 1, "put", []any{"key", "value"}),
		"want":             frame(t, 0, 1, "get", []any{"key"}),
		"twice":            []byte("\x94\x00\x01\xa3get\x91\x82\xa3key\xa1a\xa3key\xa1b"),
	} {
		w.write(data)
		w.read().is(t, "invalid", words)
	}
	same(t, w.call("rpc.ping", dict{}), dict{})
}

// This test is not parallel, since it measures the whole process.
func TestFiveByteBombs(t *testing.T) {
	addr := members(shared, dev.Server)[0].Addr
	unharmed := bystander(t, addr)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for _, kind := range []string{"\xc6", "\xdb", "\xdd", "\xdf"} { // bin, str, array and map
		for _, head := range []string{"", "\x94\x00\x07", "\x94\x00\x07\xa3put\x91\x81\xa5value"} {
			w := dial(t, addr)
			w.write([]byte(head + kind + "\xff\xff\xff\xff"))
			w.read().is(t, "invalid", "too large")
			w.hangsUp()
		}
	}
	// Each claims gigabytes. The allowance is for the cluster's own work meanwhile.
	if runtime.ReadMemStats(&after); after.TotalAlloc-before.TotalAlloc > 256<<20 {
		t.Errorf("the process allocated %d MiB", (after.TotalAlloc-before.TotalAlloc)>>20)
	}
	unharmed()
}

func TestRaftNeedsItsToken(t *testing.T) {
	s := members(shared, dev.Server)[0]
	w := dial(t, s.Addr)
	w.write(append([]byte{0xc1}, make([]byte, 32)...))
	w.hangsUp()
	must(t, allVote(t, s))
}

func TestMangledRequests(t *testing.T) {
	addr := members(shared, dev.Server)[2].Addr
	unharmed := bystander(t, addr)
	r := rand.New(rand.NewPCG(3, 4))
	for range 300 {
		data := []byte("\x94\x00\x07\xa4scan\x91\x83\xa6prefix\xc4\x02ab\xa5limit\x05\xa7reverse\xc3")
		for range 1 + r.IntN(3) {
			data[1+r.IntN(len(data)-1)] = byte(r.Uint32())
		}
		w := dial(t, addr)
		w.write(data)
		must(t, w.conn.(*net.TCPConn).CloseWrite())
		if reply, err := w.in.DecodeSlice(); err != nil || len(reply) != 4 {
			t.Fatalf("%q was answered with %v: %v", data, reply, err)
		} else if failure, ok := reply[2].(dict); ok && failure["code"] == "internal" {
			t.Fatalf("%q: %v", data, failure)
		}
		w.conn.Close()
	}
	unharmed()
}
