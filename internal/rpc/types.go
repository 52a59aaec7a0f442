package rpc

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// layout is what the codec needs to know about a Go type.
type layout struct {
	delegated bool // it has its own encoding, which the msgpack library runs
	text      bool // it travels as its MarshalText
	fields    []field
	byName    map[string]int
}

type field struct {
	name      string
	index     []int
	omitEmpty bool
}

type textCodec interface {
	encoding.TextMarshaler
	encoding.TextUnmarshaler
}

var layouts sync.Map // reflect.Type to *layout

func layoutOf(t reflect.Type) *layout {
	if l, ok := layouts.Load(t); ok {
		return l.(*layout)
	}
	l := &layout{byName: map[string]int{}}
	switch reflect.New(t).Interface().(type) {
	case *time.Time, msgpack.CustomDecoder, msgpack.Unmarshaler, encoding.BinaryUnmarshaler:
		l.delegated = true
	case textCodec:
		l.text = true
	default:
		if t.Kind() == reflect.Struct {
			l.addFields(t, nil)
		}
	}
	layouts.Store(t, l)
	return l
}

// addFields lists t's fields, flattening untagged embedded structs. As in Go,
// the shallower of two fields with one name wins.
func (l *layout) addFields(t reflect.Type, parent []int) {
	for i := range t.NumField() {
		f := t.Field(i)
		name, options, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
		index := append(slices.Clone(parent), i)
		if f.Anonymous && name == "" && f.Type.Kind() == reflect.Struct {
			l.addFields(f.Type, index)
			continue
		}
		if name == "-" || !f.IsExported() {
			continue
		}
		if name == "" {
			name = f.Name
		}
		added := field{name, index, slices.Contains(strings.Split(options, ","), "omitempty")}
		if at, taken := l.byName[name]; !taken {
			l.byName[name] = len(l.fields)
			l.fields = append(l.fields, added)
		} else if len(index) < len(l.fields[at].index) {
			l.fields[at] = added
		}
	}
}

// names lists the fields for an error message.
func (l *layout) names() string {
	if len(l.fields) == 0 {
		return "none"
	}
	names := make([]string, len(l.fields))
	for i, f := range l.fields {
		names[i] = f.name
	}
	return strings.Join(names, ", ")
}

// holdsBytes reports whether a slice or array type travels as bin.
func holdsBytes(t reflect.Type) bool { return t.Elem().Kind() == reflect.Uint8 }
