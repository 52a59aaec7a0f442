package kinetic

import (
	"errors"
	"fmt"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	// MaxPushDepth is how deeply pushes may nest, the outermost included.
	MaxPushDepth = 8
	// MaxElements bounds the repeated elements of one command. An element takes
	// as little as one byte on the wire, but up to 140 in memory.
	MaxElements = 1 << 17
)

// ErrMalformed is wrapped by every error about bytes that break the protocol.
var ErrMalformed = errors.New("malformed Kinetic message")

type integer interface {
	~int32 | ~int64 | ~uint32 | ~uint64
}

func appendTag(b []byte, num protowire.Number, typ protowire.Type) []byte {
	if num < 16 {
		return append(b, byte(num)<<3|byte(typ))
	}
	return protowire.AppendTag(b, num, typ)
}

// appendAlways writes v even if it is zero. Negative numbers take ten bytes.
func appendAlways[T integer](b []byte, num protowire.Number, v T) []byte {
	return protowire.AppendVarint(appendTag(b, num, protowire.VarintType), uint64(v))
}

func appendInt[T integer](b []byte, num protowire.Number, v T) []byte {
	if v == 0 {
		return b
	}
	return appendAlways(b, num, v)
}

func appendOpt[T integer](b []byte, num protowire.Number, v Opt[T]) []byte {
	if !v.Set {
		return b
	}
	return appendAlways(b, num, v.V)
}

func appendBool(b []byte, num protowire.Number, v bool) []byte {
	if !v {
		return b
	}
	return append(appendTag(b, num, protowire.VarintType), 1)
}

func appendFloat(b []byte, num protowire.Number, v float32) []byte {
	return protowire.AppendFixed32(appendTag(b, num, protowire.Fixed32Type), math.Float32bits(v))
}

func appendBytes(b []byte, num protowire.Number, v []byte) []byte {
	if v == nil {
		return b
	}
	return protowire.AppendBytes(appendTag(b, num, protowire.BytesType), v)
}

// appendList writes every element, nil ones too, so that positions are kept.
func appendList(b []byte, num protowire.Number, list [][]byte) []byte {
	for _, v := range list {
		b = protowire.AppendBytes(appendTag(b, num, protowire.BytesType), v)
	}
	return b
}

func appendPacked[T integer](b []byte, num protowire.Number, list []T) []byte {
	if len(list) == 0 {
		return b
	}
	b, start := begin(b, num)
	for _, v := range list {
		b = protowire.AppendVarint(b, uint64(v))
	}
	return end(b, start)
}

func appendString(b []byte, num protowire.Number, v string) []byte {
	if v == "" {
		return b
	}
	return protowire.AppendString(appendTag(b, num, protowire.BytesType), v)
}

// begin opens a nested message, whose content starts at the offset returned.
// It leaves one byte for the length: most fit, and end makes room for the
// rest, which is cheaper than measuring every message first.
func begin(b []byte, num protowire.Number) ([]byte, int) {
	b = append(appendTag(b, num, protowire.BytesType), 0)
	return b, len(b)
}

// end closes the nested message whose content is b[start:].
func end(b []byte, start int) []byte {
	size := len(b) - start
	if size < 0x80 {
		b[start-1] = byte(size)
		return b
	}
	extra := protowire.SizeVarint(uint64(size)) - 1
	b = append(b, make([]byte, extra)...)
	copy(b[start+extra:], b[start:start+size])
	protowire.AppendVarint(b[:start-1], uint64(size))
	return b
}

// decoder walks the fields of a message and of those nested in it. The first
// error sticks and ends every loop, so the decode methods need not check.
type decoder struct {
	rest     []byte // of the innermost message being read
	num      protowire.Number
	typ      protowire.Type
	scalar   uint64 // the current field, if a varint or fixed32
	data     []byte // the current field, if length-delimited
	elements int
	depth    int // of pushes
	err      error
}

func (d *decoder) fail(format string, args ...any) {
	if d.err == nil {
		d.err = fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
	}
}

// next moves to the next field. One that nobody reads is thereby skipped.
func (d *decoder) next() bool {
	if len(d.rest) == 0 || d.err != nil {
		return false
	}
	var n int
	if d.num, d.typ, n = protowire.ConsumeTag(d.rest); n < 0 {
		d.fail("bad field tag")
		return false
	}
	d.rest = d.rest[n:]
	switch d.typ {
	case protowire.VarintType:
		d.scalar, n = protowire.ConsumeVarint(d.rest)
	case protowire.BytesType:
		d.data, n = protowire.ConsumeBytes(d.rest)
	case protowire.Fixed32Type:
		var v uint32
		v, n = protowire.ConsumeFixed32(d.rest)
		d.scalar = uint64(v)
	case protowire.Fixed64Type:
		_, n = protowire.ConsumeFixed64(d.rest)
	default: // groups, which the protocol never had
		n = -1
	}
	if n < 0 {
		d.fail("field %d is cut short or has a bad wire type", d.num)
		return false
	}
	d.rest = d.rest[n:]
	return true
}

func (d *decoder) is(typ protowire.Type) bool {
	if d.typ != typ {
		d.fail("field %d has wire type %d, not %d", d.num, d.typ, typ)
	}
	return d.typ == typ
}

func (d *decoder) uint() uint64 {
	d.is(protowire.VarintType)
	return d.scalar
}

func (d *decoder) int() int64     { return int64(d.uint()) }
func (d *decoder) bool() bool     { return d.uint() != 0 }
func (d *decoder) string() string { return string(d.bytes()) }

func (d *decoder) float() float32 {
	d.is(protowire.Fixed32Type)
	return math.Float32frombits(uint32(d.scalar))
}

// bytes returns the field without spare capacity, so that appending to it
// cannot overwrite its neighbours in the frame.
func (d *decoder) bytes() []byte {
	if !d.is(protowire.BytesType) {
		return nil
	}
	return d.data[:len(d.data):len(d.data)]
}

// enter descends into the current field. Pass its result to leave.
func (d *decoder) enter() (outer []byte) {
	outer, d.rest = d.rest, d.bytes()
	return outer
}

func (d *decoder) leave(outer []byte) { d.rest = outer }

// count charges one repeated element to the command.
func (d *decoder) count() {
	if d.elements++; d.elements > MaxElements {
		d.fail("more than %d repeated elements", MaxElements)
	}
}

// grow adds a zero element to a repeated field and returns it.
func grow[T any](d *decoder, list *[]T) *T {
	d.count()
	var zero T
	*list = append(*list, zero)
	return &(*list)[len(*list)-1]
}

// growBeside is grow for a list that is usually as long as another.
func growBeside(d *decoder, list *[][]byte, other [][]byte) *[]byte {
	if *list == nil {
		*list = make([][]byte, 0, len(other))
	}
	return grow(d, list)
}

// run counts the current field and those of its number that follow it at once.
func (d *decoder) run() (n int) {
	ahead := *d
	for n = 1; n < MaxElements && ahead.next() && ahead.num == d.num; {
		n++
	}
	return n
}

// ensure returns a nested message, made on first sight: protobuf merges a
// field that occurs twice.
func ensure[T any](p **T) *T {
	if *p == nil {
		*p = new(T)
	}
	return *p
}

// ints adds the current field to a repeated number, packed or not.
func ints[T integer](d *decoder, list *[]T) {
	if d.typ != protowire.BytesType {
		*grow(d, list) = T(d.uint())
		return
	}
	for b := d.data; len(b) > 0 && d.err == nil; {
		v, n := protowire.ConsumeVarint(b)
		if n < 0 {
			d.fail("packed field %d is cut short", d.num)
			return
		}
		*grow(d, list), b = T(v), b[n:]
	}
}
