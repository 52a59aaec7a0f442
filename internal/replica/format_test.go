package replica

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"testing"

	"github.com/kinetickv/kinetickv/rangetable"
)

// ascending is in the order that the protocol depends on.
var ascending = []Version{
	{Stamp: Stamp{0, 0, 1}, Winners: []uint64{math.MaxUint64}},
	{Stamp: Stamp{0, 0, 2}, Tombstone: true, Winners: []uint64{1, math.MaxUint64}},
	{Stamp: Stamp{1, 7, 0}, Size: MaxValueSize, Expiry: math.MaxUint64},
	{Stamp: Stamp{1, 7, 256}, Winners: make([]uint64, maxWinners)},
	{Stamp: Stamp{1, 8, 0}},
	{Stamp: Stamp{256, 1, 0}, Tombstone: true},
	{ballot: ballot{1, math.MaxUint64}},
	{ballot: ballot{2, 1}, Expiry: 5, Winners: make([]uint64, maxWinners)},
	{ballot: decided, Winners: []uint64{3}},
	{Stamp: Stamp{0, 0, 1}, ballot: ballot{1, 1}},
}

func TestVersionsRoundTripAndSortAsBytes(t *testing.T) {
	var last []byte
	for _, v := range ascending {
		raw := v.encode()
		if back, err := ParseVersion(raw); err != nil || !reflect.DeepEqual(back, v) {
			t.Errorf("%+v came back as %+v, %v", v, back, err)
		}
		if bytes.Compare(last, raw) >= 0 || len(raw) > MaxVersionSize {
			t.Errorf("%+v is out of order, or too long at %d bytes", v, len(raw))
		}
		last = raw
	}
}

// These bytes are on users' drives, so they must never change.
func TestStoredFormat(t *testing.T) {
	record := newRecord(Version{Stamp: Stamp{1, 2, 3}, Expiry: 4, Winners: []uint64{5}}, []byte("123456789"))
	for want, got := range map[string][]byte{
		"01" + "0000000000000001" + "0000000000000002" + "0000000000000003" + "02" + "00000009" + "0000000000000004" + "0000000000000005": record.Version,
		"e3069283": record.Tag, // the check value of CRC-32C
		"01" + "00000007" + "02" + "d24ec4f1a98c6e5b" + "61": section(7, kindAccept).Key(Hashed([]byte("a"))),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func TestDamagedValuesAreNotWhole(t *testing.T) {
	sound := newRecord(Version{Stamp: Stamp{Time: 1}}, []byte("value"))
	if _, ok := sound.whole(); !ok {
		t.Fatal("a sound record is not whole")
	}
	for name, damaged := range map[string]Record{
		"flipped": {sound.Version, []byte("valuE"), sound.Tag},
		"no tag":  {sound.Version, sound.Value, nil},
		"emptied": {sound.Version, nil, emptyTag},
	} {
		if _, ok := damaged.whole(); ok {
			t.Errorf("%s: it passed", name)
		}
	}
}

func TestBoundsStayInsideTheirSection(t *testing.T) {
	s := section(0xff, kindData)
	start, end := s.Bounds(rangetable.Span{})
	if last, next := s.Key("\xff\xff"), section(0xff, kindPromise).Key(""); bytes.Compare(start, last) > 0 || bytes.Compare(last, end) >= 0 || bytes.Compare(end, next) > 0 {
		t.Errorf("the bounds are %x and %x", start, end)
	}
}

// FuzzParseVersion wants one encoding for each version, or two could sort apart.
func FuzzParseVersion(f *testing.F) {
	for _, v := range ascending {
		f.Add(v.encode())
		f.Add(v.encode()[1:])
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		switch v, err := ParseVersion(raw); {
		case err != nil && !errors.Is(err, ErrFormat):
			t.Fatalf("unexpected error %v", err)
		case err == nil && len(raw) > 0 && !bytes.Equal(v.encode(), raw):
			t.Fatalf("%x is encoded again as %x", raw, v.encode())
		}
	})
}
