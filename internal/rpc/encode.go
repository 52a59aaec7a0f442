package rpc

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"unicode/utf8"

	"github.com/vmihailenco/msgpack/v5"
)

// Marshal encodes v. Structs become maps, named by their `msgpack` tags, which
// may say omitempty. Map keys are sorted, so equal values give equal bytes. A
// string that is not UTF-8 goes out as bin, which every language can read. A
// nil slice or map goes out as nil, and an empty one as empty.
func Marshal(v any) ([]byte, error) {
	return marshalValue(reflect.ValueOf(v), 0)
}

func marshalValue(v reflect.Value, depth int) ([]byte, error) {
	var buf bytes.Buffer
	e := encoder{msgpack.GetEncoder()}
	defer msgpack.PutEncoder(e.Encoder)
	e.Reset(&buf)
	if err := e.value(v, depth); err != nil {
		return nil, err
	}
	return buf.Bytes(), nil
}

type encoder struct{ *msgpack.Encoder }

// value encodes v, which depth arrays and maps enclose.
func (e encoder) value(v reflect.Value, depth int) error {
	for v.Kind() == reflect.Pointer || v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	if depth > maxDepth {
		return errTooDeep
	}
	if !v.IsValid() || (v.Kind() == reflect.Slice || v.Kind() == reflect.Map) && v.IsNil() {
		return e.EncodeNil()
	}
	l := layoutOf(v.Type())
	switch {
	case l.delegated:
		return e.EncodeValue(pointerTo(v))
	case l.text:
		text, err := pointerTo(v).Interface().(textCodec).MarshalText()
		if err != nil {
			return err
		}
		return e.text(string(text))
	case v.CanInt():
		return e.EncodeInt(v.Int())
	case v.CanUint():
		return e.EncodeUint(v.Uint())
	case v.CanFloat():
		return e.EncodeFloat64(v.Float())
	}
	switch v.Kind() {
	case reflect.Bool:
		return e.EncodeBool(v.Bool())
	case reflect.String:
		return e.text(v.String())
	case reflect.Slice, reflect.Array:
		return e.list(v, depth)
	case reflect.Map:
		return e.entries(v, depth)
	case reflect.Struct:
		return e.fields(v, l, depth)
	}
	return fmt.Errorf("cannot encode a %s", v.Type())
}

// pointerTo returns the address of v, or of a copy if v has none.
func pointerTo(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v.Addr()
	}
	p := reflect.New(v.Type())
	p.Elem().Set(v)
	return p
}

func (e encoder) text(s string) error {
	if utf8.ValidString(s) {
		return e.EncodeString(s)
	}
	return e.EncodeBytes([]byte(s))
}

func (e encoder) list(v reflect.Value, depth int) error {
	if holdsBytes(v.Type()) {
		return e.EncodeBytes(pointerTo(v).Elem().Bytes())
	}
	if err := e.EncodeArrayLen(v.Len()); err != nil {
		return err
	}
	for i := range v.Len() {
		if err := e.value(v.Index(i), depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (e encoder) entries(v reflect.Value, depth int) error {
	type entry struct {
		key   msgpack.RawMessage
		value reflect.Value
	}
	entries := make([]entry, 0, v.Len())
	for k, value := range v.Seq2() {
		key, err := marshalValue(k, depth+1)
		if err != nil {
			return err
		}
		entries = append(entries, entry{key, value})
	}
	slices.SortFunc(entries, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	if err := e.EncodeMapLen(len(entries)); err != nil {
		return err
	}
	for _, en := range entries {
		if err := en.key.EncodeMsgpack(e.Encoder); err != nil {
			return err
		}
		if err := e.value(en.value, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (e encoder) fields(v reflect.Value, l *layout, depth int) error {
	count := 0
	for _, f := range l.fields {
		if !f.omitted(v) {
			count++
		}
	}
	if err := e.EncodeMapLen(count); err != nil {
		return err
	}
	for _, f := range l.fields {
		if f.omitted(v) {
			continue
		}
		if err := e.EncodeString(f.name); err != nil {
			return err
		}
		if err := e.value(v.FieldByIndex(f.index), depth+1); err != nil {
			return fmt.Errorf("%s: %w", f.name, err)
		}
	}
	return nil
}

func (f field) omitted(parent reflect.Value) bool {
	if !f.omitEmpty {
		return false
	}
	v := parent.FieldByIndex(f.index)
	if v.Kind() == reflect.Slice || v.Kind() == reflect.Map {
		return v.Len() == 0
	}
	return v.IsZero()
}
