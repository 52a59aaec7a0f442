package object

import (
	"iter"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	groupSize = 64
	// maxCondemnedGroups keeps a record of condemned chunks small, and quick to sweep.
	maxCondemnedGroups = 256
)

// chunkSet has a bit for each chunk, by the first chunk of its group.
type chunkSet map[chunk]uint64

func (s chunkSet) add(c chunk) {
	s[chunk{c.blob, c.index - c.index%groupSize}] |= 1 << (c.index % groupSize)
}

func (s chunkSet) removeBits(group chunk, bits uint64) {
	if left := s[group] &^ bits; left != 0 {
		s[group] = left
	} else {
		delete(s, group)
	}
}

// removeExtents removes every chunk that one of the extents touches.
func (s chunkSet) removeExtents(list []extent, chunkSize int64) {
	for _, x := range list {
		first, last := x.offset/chunkSize, (x.offset+x.length-1)/chunkSize
		for group := first - first%groupSize; group <= last; group += groupSize {
			low, high := max(first-group, 0), min(last-group, groupSize-1)
			s.removeBits(chunk{x.blob, uint32(group)}, ^uint64(0)<<low&(^uint64(0)>>(groupSize-1-high)))
		}
	}
}

func (s chunkSet) all() iter.Seq[chunk] {
	return func(yield func(chunk) bool) {
		for group, bits := range s {
			for i := range uint32(groupSize) {
				if bits>>i&1 == 1 && !yield(chunk{group.blob, group.index + i}) {
					return
				}
			}
		}
	}
}

// condemned is chunks that nothing has referred to since a time, nor ever will.
type condemned struct {
	since  time.Time
	chunks chunkSet
}

func (c condemned) encode() []byte {
	e := newEncoder(32 * len(c.chunks))
	e.time(c.since)
	e.count(len(c.chunks))
	for group, bits := range c.chunks {
		e.id(group.blob)
		for _, n := range [...]uint32{group.index, uint32(bits >> 32), uint32(bits)} {
			e.number(int64(n))
		}
	}
	return e.buf
}

func decodeCondemned(item client.Item) (condemned, error) {
	d := newDecoder(item)
	c := condemned{since: d.time(), chunks: chunkSet{}}
	for range d.count() {
		group := chunk{d.id(), d.uint32()}
		c.chunks[group] = uint64(d.uint32())<<32 | uint64(d.uint32())
	}
	return c, d.finish()
}
