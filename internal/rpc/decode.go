package rpc

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/vmihailenco/msgpack/v5"
)

// A one-byte nil can stand for a large struct, so valid lengths alone do not
// bound memory. Decoding n bytes may allocate base + n*expansion. Requests come
// from anyone and get little; results and stored blobs get room for long lists
// of mostly empty structs.
const (
	requestBase      = 64 << 10
	requestExpansion = 16
	requestCeiling   = 4 * MaxFrame
	blobBase         = 1 << 20
	blobExpansion    = 64

	mapOverhead = 48 // bytes of a map beside its slots
	mapMinSlots = 8  // Go allocates slots in groups
)

var (
	errExpands = errors.New("too many elements for so few bytes")
	errNoRoom  = errors.New("too many bytes in flight")
)

// Unmarshal decodes data, which must be exactly one value, into the pointer v.
// It clears the target first and shares no memory with data. It skips unknown
// fields, takes nil as the zero value and str and bin alike, and refuses a
// number that does not fit and a field given twice.
func Unmarshal(data []byte, v any) error {
	if err := validate(data); err != nil {
		return fmt.Errorf("malformed MessagePack: %w", err)
	}
	return decodeValid(data, v)
}

// decodeValid is Unmarshal for bytes that a scanner has accepted.
func decodeValid(data []byte, v any) error {
	d := decoder{cursor: data, allowance: blobBase + blobExpansion*uint64(len(data))}
	return d.into(v)
}

// decoder fills Go values from validated bytes. The library's decoder is not
// used for this: it wraps integers and cannot account for what it allocates.
type decoder struct {
	cursor
	strict    bool   // refuse unknown fields
	allowance uint64 // bytes that may still be allocated
	lease     *lease // if set, also pays for them
}

func (d *decoder) into(target any) error {
	v := reflect.ValueOf(target)
	if v.Kind() != reflect.Pointer || v.IsNil() {
		return fmt.Errorf("cannot decode into %T: want a non-nil pointer", target)
	}
	v.Elem().SetZero()
	return d.value(v.Elem())
}

// spend must precede every allocation.
func (d *decoder) spend(count uint64, size uintptr) error {
	n := count * uint64(size)
	if n > d.allowance {
		return errExpands
	}
	d.allowance -= n
	if d.lease != nil && !d.lease.grow(int64(n)) {
		return errNoRoom
	}
	return nil
}

// value decodes the next value into v, which is addressable and zero.
func (d *decoder) value(v reflect.Value) error {
	if d.peek().kind == kindNil {
		d.next()
		return nil
	}
	l := layoutOf(v.Type())
	switch {
	case l.delegated:
		return d.delegate(v)
	case v.Kind() == reflect.Pointer:
		if err := d.spend(1, v.Type().Elem().Size()); err != nil {
			return err
		}
		v.Set(reflect.New(v.Type().Elem()))
		return d.value(v.Elem())
	case v.Kind() == reflect.Interface && v.NumMethod() == 0:
		return d.untyped(v)
	}
	t, payload := d.next()
	want := wantedKind(v, l)
	switch {
	case t.isBytes() && (want == kindString || want == kindBinary):
		return d.setBytes(v, l, payload)
	case (t.kind == kindUint || t.kind == kindNegative) && (want == kindUint || want == kindFloat):
		return setInteger(v, t)
	case t.kind != want:
		return fmt.Errorf("want %s, got %s", want, t.kind)
	case want == kindBool:
		v.SetBool(t.n == 1)
		return nil
	case want == kindFloat:
		return setFloat(v, math.Float64frombits(t.n))
	case want == kindArray:
		return d.list(v, int(t.n))
	case v.Kind() == reflect.Map:
		return d.entries(v, int(t.n))
	}
	return d.fields(v, l, int(t.n))
}

// wantedKind is how v travels. Only nil fits a type that cannot travel.
func wantedKind(v reflect.Value, l *layout) kind {
	switch k := v.Kind(); {
	case l.text, k == reflect.String:
		return kindString
	case k == reflect.Bool:
		return kindBool
	case v.CanInt(), v.CanUint():
		return kindUint
	case v.CanFloat():
		return kindFloat
	case k == reflect.Map, k == reflect.Struct:
		return kindMap
	case k != reflect.Slice && k != reflect.Array:
		return kindNil
	case holdsBytes(v.Type()):
		return kindBinary
	}
	return kindArray
}

func setInteger(v reflect.Value, t token) error {
	negative, signed := t.kind == kindNegative, int64(t.n)
	switch {
	case v.CanFloat() && negative:
		v.SetFloat(float64(signed))
	case v.CanFloat():
		v.SetFloat(float64(t.n))
	case v.CanUint() && !negative && !v.OverflowUint(t.n):
		v.SetUint(t.n)
	case v.CanInt() && negative == (signed < 0) && !v.OverflowInt(signed):
		v.SetInt(signed)
	case negative:
		return fmt.Errorf("%d is out of range for %s", signed, v.Kind())
	default:
		return fmt.Errorf("%d is out of range for %s", t.n, v.Kind())
	}
	return nil
}

func setFloat(v reflect.Value, f float64) error {
	if v.OverflowFloat(f) {
		return fmt.Errorf("%g is out of range for %s", f, v.Kind())
	}
	v.SetFloat(f)
	return nil
}

func (d *decoder) setBytes(v reflect.Value, l *layout, b []byte) error {
	if err := d.spend(uint64(len(b)), 1); err != nil {
		return err
	}
	switch {
	case l.text:
		return v.Addr().Interface().(textCodec).UnmarshalText(b)
	case v.Kind() == reflect.String:
		v.SetString(string(b))
	case v.Kind() == reflect.Slice:
		v.SetBytes(bytes.Clone(b))
	case v.Len() != len(b):
		return fmt.Errorf("want %d bytes, got %d", v.Len(), len(b))
	default:
		copy(v.Bytes(), b)
	}
	return nil
}

func (d *decoder) list(v reflect.Value, n int) error {
	if v.Kind() == reflect.Slice {
		if err := d.spend(uint64(n), v.Type().Elem().Size()); err != nil {
			return err
		}
		v.Set(reflect.MakeSlice(v.Type(), n, n))
	}
	if v.Len() != n {
		return fmt.Errorf("want %d elements, got %d", v.Len(), n)
	}
	for i := range n {
		if err := d.value(v.Index(i)); err != nil {
			return fmt.Errorf("element %d: %w", i, err)
		}
	}
	return nil
}

func (d *decoder) entries(v reflect.Value, n int) error {
	t := v.Type()
	slots := uintptr(0)
	if n > 0 {
		slots = uintptr(max(n, mapMinSlots))
	}
	if err := d.spend(1, mapOverhead+slots*(1+t.Key().Size()+t.Elem().Size())); err != nil {
		return err
	}
	v.Set(reflect.MakeMapWithSize(t, n))
	if n == 0 {
		return nil
	}
	key, value := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
	for i := range n {
		key.SetZero()
		value.SetZero()
		if err := d.value(key); err != nil {
			return fmt.Errorf("key %d: %w", i, err)
		}
		if !key.Comparable() {
			return fmt.Errorf("key %d: not a scalar", i)
		}
		if err := d.value(value); err != nil {
			return fmt.Errorf("entry %d: %w", i, err)
		}
		v.SetMapIndex(key, value)
	}
	return nil
}

func (d *decoder) fields(v reflect.Value, l *layout, n int) error {
	seen := make([]bool, 0, 64) // stays on the stack for any ordinary struct
	seen = append(seen, make([]bool, len(l.fields))...)
	for range n {
		t, name := d.next()
		if !t.isBytes() {
			return fmt.Errorf("want a field name, got %s", t.kind)
		}
		at, known := l.byName[string(name)]
		switch {
		case !known && d.strict:
			return fmt.Errorf("unknown name %.64q (known: %s)", name, l.names())
		case !known:
			d.skip()
		case seen[at]:
			return fmt.Errorf("%s is given twice", name)
		default:
			seen[at] = true
			if err := d.value(v.FieldByIndex(l.fields[at].index)); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// delegate hands one value to a type that decodes itself.
func (d *decoder) delegate(v reflect.Value) error {
	raw := d.skip()
	if err := d.spend(uint64(len(raw)), 1); err != nil {
		return err
	}
	return msgpack.Unmarshal(raw, v.Addr().Interface())
}

// untypedAs gives the Go type that each kind takes inside an interface.
var untypedAs = [...]reflect.Type{
	kindBool:      reflect.TypeFor[bool](),
	kindUint:      reflect.TypeFor[int64](),
	kindNegative:  reflect.TypeFor[int64](),
	kindFloat:     reflect.TypeFor[float64](),
	kindString:    reflect.TypeFor[string](),
	kindBinary:    reflect.TypeFor[[]byte](),
	kindExtension: reflect.TypeFor[msgpack.RawMessage](),
	kindArray:     reflect.TypeFor[[]any](),
	kindMap:       reflect.TypeFor[map[string]any](),
}

func (d *decoder) untyped(v reflect.Value) error {
	t := d.peek()
	as := untypedAs[t.kind]
	if t.kind == kindUint && t.n > math.MaxInt64 {
		as = reflect.TypeFor[uint64]()
	}
	if err := d.spend(2, as.Size()); err != nil { // once to fill, once to box
		return err
	}
	concrete := reflect.New(as).Elem()
	if err := d.value(concrete); err != nil {
		return err
	}
	v.Set(concrete)
	return nil
}
