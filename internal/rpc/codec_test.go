package rpc

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"math"
	"net/netip"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/kinetickv/kinetickv/rangetable"
)

type embedded struct {
	Table string `msgpack:"table,omitempty"`
}

type sample struct {
	embedded
	Key      []byte            `msgpack:"key"`
	Name     string            `msgpack:"name,omitempty"`
	Small    int8              `msgpack:"small,omitempty"`
	Signed   int64             `msgpack:"signed,omitempty"`
	Unsigned uint64            `msgpack:"unsigned,omitempty"`
	Ratio    float64           `msgpack:"ratio,omitempty"`
	Flag     *bool             `msgpack:"flag,omitempty"`
	ID       [4]byte           `msgpack:"id,omitempty"`
	Pair     [2]uint16         `msgpack:"pair,omitempty"`
	When     time.Time         `msgpack:"when,omitempty"`
	Counts   map[uint32]string `msgpack:"counts,omitempty"`
	Children []sample          `msgpack:"children,omitempty"`
	Loose    any               `msgpack:"loose,omitempty"`
	Hidden   int               `msgpack:"-"`
}

func fullSample() sample {
	return sample{
		embedded: embedded{"t"}, Key: []byte{0, 0xff}, Name: "\xff\xfe", Small: -128,
		Signed: math.MinInt64, Unsigned: math.MaxUint64, Ratio: 1.5, Flag: new(false),
		ID: [4]byte{1, 2, 3, 4}, Pair: [2]uint16{300, 1}, When: time.Unix(1e9, 5),
		Counts:   map[uint32]string{1: "a", 70000: strings.Repeat("b", 300), 3: ""},
		Children: []sample{{}, {Key: []byte{}}},
		Loose:    map[string]any{"a": []any{"x", true, 2.5, nil}},
	}
}

func marshal(t testing.TB, v any) []byte {
	t.Helper()
	data, err := Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestRoundTripAgreesWithTheLibrary(t *testing.T) {
	want := fullSample()
	ours := marshal(t, want)
	theirs, err := msgpack.Marshal(&want)
	if err != nil {
		t.Fatal(err)
	}
	for name, decode := range map[string]func(*sample) error{
		"ours by us":   func(s *sample) error { return Unmarshal(ours, s) },
		"theirs by us": func(s *sample) error { return Unmarshal(theirs, s) },
		"ours by them": func(s *sample) error { return msgpack.Unmarshal(ours, s) },
	} {
		var got sample
		if err := decode(&got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
	for range 20 {
		if !bytes.Equal(ours, marshal(t, want)) {
			t.Fatal("equal values gave different bytes")
		}
	}
}

type colour int

func (c colour) MarshalText() ([]byte, error) { return bytes.Repeat([]byte("r"), int(c)), nil }

func (c *colour) UnmarshalText(b []byte) error {
	*c = colour(len(b))
	return nil
}

func TestTypesWithTheirOwnEncoding(t *testing.T) {
	type own struct {
		Colour colour
		Addr   netip.Addr
		Raw    msgpack.RawMessage
		Spans  []rangetable.Span
	}
	want := own{3, netip.MustParseAddr("127.0.0.1"), []byte{0x91, 1}, []rangetable.Span{{}, {Start: "\xff"}}}
	var got own
	if err := Unmarshal(marshal(t, want), &got); err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestBinaryStringsGoOutAsBin(t *testing.T) {
	if got := string(marshal(t, []string{"a", "\xff"})); got != "\x92\xa1a\xc4\x01\xff" {
		t.Fatalf("got %x", got)
	}
}

func TestUnmarshalSharesNothing(t *testing.T) {
	old := []byte("old")
	got := sample{Key: old, Name: "stale"}
	data := marshal(t, map[string]any{"key": "new", "later": []any{map[string]int{"x": 1}}})
	if err := Unmarshal(data, &got); err != nil {
		t.Fatal(err)
	}
	clear(data)
	if string(got.Key) != "new" || got.Name != "" || string(old) != "old" {
		t.Fatalf("got %+v, and the old slice holds %q", got, old)
	}
}

func TestUnmarshalRefuses(t *testing.T) {
	one := func(name string, v any) string { return string(marshal(t, map[string]any{name: v})) }
	for _, c := range []struct{ data, cause string }{
		{"", "ends in the middle"},
		{"\x81\xa3key", "ends in the middle"},
		{"\x80\x00", "trailing"},
		{"\xc1", "0xc1"},
		{strings.Repeat("\x91", 1<<20) + "\x00", "nested"},
		{"\x90", "want a map"},
		{"\x81\x01\x01", "field name"},
		{"\x82\xa3key\xc0\xa3key\xc0", "key is given twice"},
		{one("small", 128), "small: 128 is out of range"},
		{one("small", -129), "out of range"},
		{one("unsigned", -1), "out of range"},
		{one("signed", uint64(1<<63)), "out of range"},
		{one("signed", 1.0), "want an integer"},
		{one("id", "abc"), "want 4 bytes"},
		{one("pair", []int{1}), "want 2 elements"},
		{one("key", []int{1}), "want bytes"},
	} {
		if err := Unmarshal([]byte(c.data), new(sample)); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%.20q: got %v, want %q", c.data, err, c.cause)
		}
	}
}

func TestMarshalRefusesACycle(t *testing.T) {
	loop := &sample{}
	loop.Loose = loop
	if _, err := Marshal(loop); err == nil {
		t.Fatal("a cycle was encoded")
	}
}

func TestBlobsMayExceedAFrame(t *testing.T) {
	want := make([]sample, 50000)
	for i := range want {
		want[i].Key = make([]byte, 100)
	}
	data := marshal(t, want)
	var got []sample
	if err := Unmarshal(data, &got); err != nil || len(data) <= MaxFrame || !reflect.DeepEqual(got, want) {
		t.Fatalf("%d bytes: %v", len(data), err)
	}
}

func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func nils(n int) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0xdd}, uint32(n)), bytes.Repeat([]byte{0xc0}, n)...)
}

func TestSmallInputsAllocateLittle(t *testing.T) {
	const most = 256 << 10
	check := func(name string, f func() error) {
		var err error
		if n := allocated(func() { err = f() }); err == nil || n > most {
			t.Errorf("%s: allocated %d bytes, error %v", name, n, err)
		}
	}
	for _, header := range []string{"\xc6", "\xdb", "\xdd", "\xdf", "\xc9"} {
		for _, length := range []string{"\xff\xff\xff\xff", "\x00\x1f\x00\x00"} {
			data := []byte(header + length)
			check("blob", func() error { return Unmarshal(data, new(any)) })
			check("frame", func() error {
				_, err := readFrame(bufio.NewReader(bytes.NewReader(data)), nil)
				return err
			})
		}
	}
	data := nils(50000)
	check("structs", func() error { return Unmarshal(data, new([]struct{ Pad [4096]byte })) })
}

func FuzzDecode(f *testing.F) {
	f.Add(marshal(f, fullSample()))
	f.Add(marshal(f, []any{0, 1, "echo", []any{fullSample()}}))
	f.Add(nils(100))
	for _, seed := range []string{"", "\xc1", "\xdd\xff\xff\xff\xff", "\xd4\xff\x00", "\xca\x7f\xc0\x00\x00", "\x94\x00\x01\xa1x\x90"} {
		f.Add([]byte(seed))
	}
	f.Add(bytes.Repeat([]byte{0x91}, 40))
	server := NewServer(nil)
	Handle(server, "echo", echo[sample])
	f.Fuzz(func(t *testing.T, data []byte) {
		frameID(data)
		frame, err := readFrame(bufio.NewReader(iotest.OneByteReader(bytes.NewReader(data))), nil)
		valid := validate(data) == nil
		if streamed := err == nil && len(frame) == len(data); streamed != valid {
			t.Fatalf("valid as a stream %v, as a blob %v", streamed, valid)
		}
		if !valid {
			return
		}
		rest := bytes.NewReader(data)
		if err := msgpack.NewDecoder(rest).Skip(); err != nil || rest.Len() > 0 {
			t.Fatalf("the library disagrees: %v, %d bytes left", err, rest.Len())
		}
		checkStable[any](t, data)
		checkStable[sample](t, data)
		if request, ok := openFrame(data, typeRequest); ok {
			request.skip()
			reply := server.answer(t.Context(), 1, request, nil)
			if validate(reply) != nil || bytes.Contains(reply, []byte("echo failed unexpectedly")) {
				t.Fatalf("reply %q", reply)
			}
		}
	})
}

// checkStable checks that whatever decodes can be encoded and decoded again.
func checkStable[T any](t *testing.T, data []byte) {
	var first, second T
	if Unmarshal(data, &first) != nil {
		return
	}
	encoded := marshal(t, first)
	if err := Unmarshal(encoded, &second); err != nil || !bytes.Equal(encoded, marshal(t, second)) {
		t.Fatalf("%x changed in a round trip: %v", encoded, err)
	}
}
