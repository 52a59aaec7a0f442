// Package rangetable says which drives hold which part of the routing space.
// It is pure: no clocks, no I/O and no locks.
package rangetable

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
)

// Key is a point in the routing space: any bytes, ordered as unsigned.
type Key string

// MarshalBinary makes codecs treat a key as bytes, since it need not be text.
func (k Key) MarshalBinary() ([]byte, error) { return append([]byte{}, k...), nil }

// UnmarshalBinary is the inverse of MarshalBinary.
func (k *Key) UnmarshalBinary(data []byte) error {
	*k = Key(data)
	return nil
}

// Span is the keys from Start up to, but without, End. An empty End has no
// bound, so the zero Span is the whole routing space.
type Span struct {
	Start Key `msgpack:"start"`
	End   Key `msgpack:"end"`
}

// Prefix returns the span of the keys that begin with p.
func Prefix(p Key) Span {
	end := []byte(p)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return Span{Start: p, End: Key(end)}
}

// Contains reports whether key lies in s.
func (s Span) Contains(key Key) bool { return key >= s.Start && (s.End == "" || key < s.End) }

// Empty reports whether s holds no key.
func (s Span) Empty() bool { return s.End != "" && s.Start >= s.End }

// Intersect returns the keys that lie in both spans.
func (s Span) Intersect(o Span) Span {
	s.Start = max(s.Start, o.Start)
	if s.End == "" || (o.End != "" && o.End < s.End) {
		s.End = o.End
	}
	return s
}

// Overlaps reports whether some key lies in both spans.
func (s Span) Overlaps(o Span) bool { return !s.Intersect(o).Empty() }

// Without returns the parts of s below and above o that are not empty.
func (s Span) Without(o Span) []Span {
	var parts []Span
	if below := s.Intersect(Span{End: o.Start}); o.Start != "" && !below.Empty() {
		parts = append(parts, below)
	}
	if above := s.Intersect(Span{Start: o.End}); o.End != "" && !above.Empty() {
		parts = append(parts, above)
	}
	return parts
}

// String shows the bounds quoted, so that any key is safe to print.
func (s Span) String() string {
	if s.End == "" {
		return fmt.Sprintf("[%+q, end)", string(s.Start))
	}
	return fmt.Sprintf("[%+q, %+q)", string(s.Start), string(s.End))
}

// Share returns the i-th of n even parts of the routing space. Where n is a
// power of two, that is the keys whose first log2(n) bits spell i. Shares nest:
// Share(i, n) is the union of Share(i*m+j, n*m) for j below m.
func Share(i, n int) Span { return Span{Start: boundary(i, n), End: boundary(i+1, n)} }

// boundary is the fraction i/n as a key, cut to four bytes.
func boundary(i, n int) Key {
	if i >= n {
		return ""
	}
	fraction, _ := bits.Div32(uint32(i), 0, uint32(n))
	return Key(strings.TrimRight(string(binary.BigEndian.AppendUint32(nil, fraction)), "\x00"))
}

// Position is what a lookup asks for: Key itself or, with Before, the keys just
// below it. Before the empty key stands for the very end, as in a Span.
type Position struct {
	Key    Key  `msgpack:"key"`
	Before bool `msgpack:"before,omitempty"`
}

// In reports whether p lies in s.
func (p Position) In(s Span) bool {
	switch {
	case !p.Before:
		return s.Contains(p.Key)
	case p.Key == "":
		return s.End == ""
	}
	return p.Key > s.Start && (s.End == "" || p.Key <= s.End)
}

// Subtract returns what is left of spans without those that are gone.
func Subtract(spans, gone []Span) []Span {
	for _, one := range gone {
		var rest []Span
		for _, span := range spans {
			rest = append(rest, span.Without(one)...)
		}
		spans = rest
	}
	return spans
}
