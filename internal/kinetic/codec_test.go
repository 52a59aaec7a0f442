package kinetic

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"testing"
	"testing/iotest"
)

// fill sets every field that v can reach to something that is not zero, so a
// field that the codec forgets or confuses cannot survive a round trip.
func fill(r *rand.Rand, v reflect.Value, depth int) {
	sizes := []int{1, 5, 127, 128, 300, 17000}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Int32, reflect.Int64:
		v.SetInt(int64(r.Uint64())>>r.IntN(64) | 1)
	case reflect.Uint32, reflect.Uint64:
		v.SetUint(r.Uint64()>>r.IntN(64) | 1)
	case reflect.Float32:
		v.SetFloat(r.Float64())
	case reflect.String:
		v.SetString(string(bytes.Repeat([]byte{byte(r.Int())}, sizes[r.IntN(len(sizes))])))
	case reflect.Pointer:
		if v.Type() == reflect.TypeFor[*P2POperation]() {
			if depth++; depth > 2 {
				return
			}
		}
		v.Set(reflect.New(v.Type().Elem()))
		fill(r, v.Elem(), depth)
	case reflect.Struct:
		for i := range v.NumField() {
			fill(r, v.Field(i), depth)
		}
	case reflect.Slice:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			v.SetBytes(bytes.Repeat([]byte{byte(r.Int())}, sizes[r.IntN(len(sizes))]))
			return
		}
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fill(r, v.Index(0), depth)
		fill(r, v.Index(1), depth)
	}
}

func roundTrip(t *testing.T, want *Command) {
	t.Helper()
	var got Command
	if err := got.Decode(want.Append([]byte("prefix"))[len("prefix"):]); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(&got, want) {
		t.Fatalf("got %.50v\nwant %.50v", got, *want)
	}
}

func TestEveryFieldRoundTrips(t *testing.T) {
	for seed := range uint64(50) {
		var c Command
		fill(rand.New(rand.NewPCG(seed, 0)), reflect.ValueOf(&c).Elem(), 0)
		roundTrip(t, &c)
	}
}

func TestPresenceIsKept(t *testing.T) {
	roundTrip(t, &Command{})
	roundTrip(t, &Command{Body: Body{KeyValue: &KeyValue{}, Setup: &Setup{}, Range: &Range{}}})
	roundTrip(t, &Command{
		Header: Header{ClusterVersion: Some[int64](0), Sequence: Some[int64](0), BatchID: Some[uint32](0)},
		Body: Body{
			KeyValue: &KeyValue{Tag: []byte{}},
			Setup:    &Setup{NewClusterVersion: Some[int64](0)},
			Range:    &Range{MaxReturned: Some[int32](0), Versions: [][]byte{{}, {1}, {}}},
			P2P:      &P2POperation{Operations: []Operation{{Version: []byte{}}, {}}, AllSucceeded: Some(false)},
			GetLog:   &GetLog{Types: []LogType{LogUtilizations}},
		},
		Status: NewStatus(StatusNotAttempted, ""),
	})
}

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(s)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestDecodeIsLenient(t *testing.T) {
	noop := Command{Header: Header{Type: TypeNoop}}
	batch := Command{Body: Body{Batch: &Batch{Sequences: []int64{1, 2}}}}
	for name, c := range map[string]struct {
		hex  string
		want Command
	}{
		"unknown fields":   {"2001" + "290000000000000000" + "3500000000" + "3a0161" + "0a02381e", noop},
		"packed numbers":   {"12064a0412020102", batch},
		"unpacked numbers": {"12064a0410011002", batch},
		"message in parts": {"12044a021001" + "12044a021002", batch},
	} {
		var got Command
		if err := got.Decode(unhex(t, c.hex)); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func nestedPush(depth int) []byte {
	p := &P2POperation{}
	for range depth - 1 {
		p = &P2POperation{Operations: []Operation{{P2P: p}}}
	}
	return (&Command{Body: Body{P2P: p}}).Append(nil)
}

func TestDecodeRefuses(t *testing.T) {
	if err := new(Command).Decode(nestedPush(MaxPushDepth)); err != nil {
		t.Errorf("nesting at the limit: %v", err)
	}
	for name, b := range map[string][]byte{
		"field zero":        unhex(t, "0000"),
		"short message":     unhex(t, "0a0538"),
		"short varint":      unhex(t, "0a023880"),
		"huge length":       unhex(t, "0affffffffffffffff7f"),
		"wrong wire type":   unhex(t, "0a023a00"),
		"group":             unhex(t, "2324"),
		"short packed":      unhex(t, "12054a03120180"),
		"deep nesting":      nestedPush(MaxPushDepth + 1),
		"too many elements": (&Command{Body: Body{Range: &Range{Keys: make([][]byte, MaxElements+1)}}}).Append(nil),
	} {
		if err := new(Command).Decode(b); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAppendingToAFieldSparesItsNeighbours(t *testing.T) {
	var c Command
	if err := c.Decode(samplePut().Append(nil)); err != nil {
		t.Fatal(err)
	}
	_ = append(c.Body.KeyValue.NewVersion, "overflow"...)
	if got := string(c.Body.KeyValue.Key); got != "key" {
		t.Errorf("key became %q", got)
	}
}

func samplePut() *Command {
	return &Command{
		Header: Header{ClusterVersion: Some[int64](7), ConnectionID: Some[int64](1 << 40), Sequence: Some[int64](9), Type: TypePut},
		Body:   Body{KeyValue: &KeyValue{Key: []byte("key"), NewVersion: make([]byte, 48), Tag: []byte{1, 2, 3, 4}, Sync: SyncWriteThrough}},
	}
}

func factorySigner() *Signer { return NewSigner(FactoryIdentity, []byte(FactoryKey)) }

func TestHMACVectors(t *testing.T) {
	s := factorySigner()
	for command, want := range map[string]string{
		"":                               "a77a6ada5ce67cf7aee48a79d4866bb271241815",
		"0a0d0800188cc3feb7a9342001381e": "dffb01107858b7dce850031f04e86ba8f76521d1",
	} {
		if got := hex.EncodeToString(s.Sum(unhex(t, command))); got != want {
			t.Errorf("HMAC of %q = %s, want %s", command, got, want)
		}
	}
}

func TestVerify(t *testing.T) {
	for name, spoil := range map[string]func(*Frame){
		"command":  func(f *Frame) { f.Command[3] ^= 1 },
		"hmac":     func(f *Frame) { f.HMAC = f.HMAC[:19] },
		"identity": func(f *Frame) { f.Identity++ },
		"auth":     func(f *Frame) { f.Auth = AuthPIN },
	} {
		f := factorySigner().Sign(samplePut(), nil)
		if !factorySigner().Verify(&f) {
			t.Fatal("a sound frame does not verify")
		}
		if spoil(&f); factorySigner().Verify(&f) {
			t.Errorf("verified with a wrong %s", name)
		}
	}
}

func TestFramesRoundTrip(t *testing.T) {
	frames := []Frame{
		factorySigner().Sign(samplePut(), make([]byte, MaxValueSize)),
		factorySigner().Sign(&Command{}, nil),
		{Auth: AuthPIN, PIN: []byte{}, Command: []byte{}},
		{Auth: AuthHMAC, Identity: -1, HMAC: make([]byte, 20), Command: make([]byte, MaxCommandSize)},
		{Auth: AuthUnsolicited},
	}
	var stream []byte
	for _, f := range frames {
		var err error
		if stream, err = f.Append(stream); err != nil {
			t.Fatal(err)
		}
	}
	r := bufio.NewReader(iotest.HalfReader(bytes.NewReader(stream)))
	for i, want := range frames {
		if got, err := ReadFrame(r); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("frame %d differs: %v", i, err)
		}
	}
	if _, err := ReadFrame(r); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
}

func TestBadFrames(t *testing.T) {
	for input, want := range map[string]error{
		"47":                   ErrMalformed,
		"46000000":             io.ErrUnexpectedEOF,
		"460000000200000000":   io.ErrUnexpectedEOF,
		"460010000100000000":   ErrTooLarge,
		"4600000000ffffffff":   ErrTooLarge,
		"4600000001000000003a": ErrMalformed,
	} {
		if _, err := ReadFrame(bufio.NewReader(bytes.NewReader(unhex(t, input)))); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", input, err, want)
		}
	}
	for _, f := range []Frame{{Value: make([]byte, MaxValueSize+1)}, {Command: make([]byte, MaxEnvelopeSize)}} {
		if b, err := f.Append([]byte("kept")); !errors.Is(err, ErrTooLarge) || string(b) != "kept" {
			t.Errorf("oversized frame: %d bytes, %v", len(b), err)
		}
	}
}

func TestFrameBuffered(t *testing.T) {
	f := factorySigner().Sign(samplePut(), []byte("value"))
	whole, _ := f.Append(nil)
	for n := range len(whole) + 1 {
		r := bufio.NewReader(bytes.NewReader(whole[:n]))
		_, _ = r.Peek(1)
		if got := FrameBuffered(r); got != (n == len(whole)) {
			t.Errorf("with %d of %d bytes: %v", n, len(whole), got)
		}
	}
}

func TestSigningDoesNotAllocate(t *testing.T) {
	signer, verifier, put, buf := factorySigner(), factorySigner(), samplePut(), make([]byte, 0, 512)
	if n := testing.AllocsPerRun(100, func() {
		f := signer.Sign(put, nil)
		if _, err := f.Append(buf); err != nil || !verifier.Verify(&f) {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzFrame checks that nothing panics, and that whatever decodes encodes to
// something stable.
func FuzzFrame(f *testing.F) {
	var full Command
	fill(rand.New(rand.NewPCG(1, 0)), reflect.ValueOf(&full).Elem(), 1)
	for _, command := range [][]byte{nil, samplePut().Append(nil), nestedPush(MaxPushDepth + 1), full.Append(nil)} {
		frame, _ := (&Frame{Auth: AuthHMAC, HMAC: []byte{1}, Command: command, Value: []byte("v")}).Append(nil)
		f.Add(frame)
		f.Add(command)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if frame, err := ReadFrame(bufio.NewReader(bytes.NewReader(b))); err == nil {
			b = frame.Command
		}
		var first, second Command
		if first.Decode(b) != nil {
			return
		}
		encoded := first.Append(nil)
		if err := second.Decode(encoded); err != nil || !bytes.Equal(second.Append(nil), encoded) {
			t.Fatalf("%x does not round-trip: %v", encoded, err)
		}
	})
}

func BenchmarkSignPut(b *testing.B) {
	signer, put, value, buf := factorySigner(), samplePut(), make([]byte, 256), make([]byte, 0, 1024)
	b.ReportAllocs()
	for b.Loop() {
		f := signer.Sign(put, value)
		if _, err := f.Append(buf); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkDecodePut(b *testing.B) {
	encoded := samplePut().Append(nil)
	b.ReportAllocs()
	for b.Loop() {
		var c Command
		if err := c.Decode(encoded); err != nil {
			b.Fatal(err)
		}
	}
}
