package rpc

import (
	"errors"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// kind is the family of a MessagePack value.
type kind uint8

const (
	kindNil kind = iota
	kindBool
	kindUint // any integer from zero up, however it was encoded
	kindNegative
	kindFloat
	kindString
	kindBinary
	kindExtension
	kindArray
	kindMap
)

func (k kind) String() string {
	return [...]string{
		"nil", "a boolean", "an integer", "a negative integer", "a float",
		"a string", "bytes", "an extension", "an array", "a map",
	}[k]
}

// maxHeader is the longest header: a type byte and a 64-bit number.
const maxHeader = 9

var (
	errTruncated = errors.New("the data ends in the middle of a value")
	errReserved  = errors.New("byte 0xc1 starts no MessagePack value")
)

// token is the header of one value.
type token struct {
	kind kind
	size int    // bytes in the header
	n    uint64 // the bits of a scalar, the length of a payload, or a count of entries
}

// payload is the number of raw bytes after the header.
func (t token) payload() uint64 {
	if t.isBytes() || t.kind == kindExtension {
		return t.n
	}
	return 0
}

// children is the number of values nested directly in this one.
func (t token) children() uint64 {
	switch t.kind {
	case kindArray:
		return t.n
	case kindMap:
		return 2 * t.n
	}
	return 0
}

// isBytes treats str and bin alike, since not every language tells them apart.
func (t token) isBytes() bool { return t.kind == kindString || t.kind == kindBinary }

// parseToken reads the header at the start of b.
func parseToken(b []byte) (token, error) {
	if len(b) == 0 {
		return token{}, errTruncated
	}
	switch c := b[0]; {
	case c <= msgpcode.PosFixedNumHigh:
		return token{kindUint, 1, uint64(c)}, nil
	case c >= msgpcode.NegFixedNumLow:
		return token{kindNegative, 1, uint64(int8(c))}, nil
	case msgpcode.IsFixedMap(c):
		return token{kindMap, 1, uint64(c & msgpcode.FixedMapMask)}, nil
	case msgpcode.IsFixedArray(c):
		return token{kindArray, 1, uint64(c & msgpcode.FixedArrayMask)}, nil
	case msgpcode.IsFixedString(c):
		return token{kindString, 1, uint64(c & msgpcode.FixedStrMask)}, nil
	case c == msgpcode.Nil:
		return token{kindNil, 1, 0}, nil
	case c == msgpcode.False, c == msgpcode.True:
		return token{kindBool, 1, uint64(c - msgpcode.False)}, nil
	case msgpcode.IsFixedExt(c):
		return token{kindExtension, 1, 1 + 1<<(c-msgpcode.FixExt1)}, nil
	}
	return parseWideToken(b)
}

// wideFormats lists the type bytes that a big-endian number follows.
var wideFormats = map[byte]struct {
	kind  kind
	width int
}{
	msgpcode.Uint8: {kindUint, 1}, msgpcode.Uint16: {kindUint, 2},
	msgpcode.Uint32: {kindUint, 4}, msgpcode.Uint64: {kindUint, 8},
	msgpcode.Int8: {kindNegative, 1}, msgpcode.Int16: {kindNegative, 2},
	msgpcode.Int32: {kindNegative, 4}, msgpcode.Int64: {kindNegative, 8},
	msgpcode.Float: {kindFloat, 4}, msgpcode.Double: {kindFloat, 8},
	msgpcode.Str8: {kindString, 1}, msgpcode.Str16: {kindString, 2}, msgpcode.Str32: {kindString, 4},
	msgpcode.Bin8: {kindBinary, 1}, msgpcode.Bin16: {kindBinary, 2}, msgpcode.Bin32: {kindBinary, 4},
	msgpcode.Ext8: {kindExtension, 1}, msgpcode.Ext16: {kindExtension, 2}, msgpcode.Ext32: {kindExtension, 4},
	msgpcode.Array16: {kindArray, 2}, msgpcode.Array32: {kindArray, 4},
	msgpcode.Map16: {kindMap, 2}, msgpcode.Map32: {kindMap, 4},
}

func parseWideToken(b []byte) (token, error) {
	format := wideFormats[b[0]]
	if format.width == 0 {
		return token{}, errReserved
	}
	t := token{kind: format.kind, size: 1 + format.width}
	if len(b) < t.size {
		return token{}, errTruncated
	}
	for _, c := range b[1:t.size] {
		t.n = t.n<<8 | uint64(c)
	}
	switch {
	case t.kind == kindNegative:
		shift := 64 - 8*format.width
		t.n = uint64(int64(t.n<<shift) >> shift)
		if int64(t.n) >= 0 {
			t.kind = kindUint
		}
	case t.kind == kindExtension:
		t.n++ // the extension's type byte
	case b[0] == msgpcode.Float:
		t.n = math.Float64bits(float64(math.Float32frombits(uint32(t.n))))
	}
	return t, nil
}
