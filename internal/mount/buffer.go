package mount

import (
	"bytes"
	"io"
	"slices"
	"sort"
)

const (
	// maxExtent stops an extent growing, so that appending never copies much.
	maxExtent = 1 << 20
	// extentCost is charged for each extent on top of its bytes. It bounds their number.
	extentCost = 512
)

// buffer is what a file has that its object has not. The file reads as the first kept
// bytes of the object, then zeros up to size, with the extents laid over both.
type buffer struct {
	size, kept int64
	extents    []extent // sorted, disjoint, never empty, and all below size
	held       int64    // the extents' bytes and costs
	changed    bool
}

type extent struct {
	offset int64
	data   []byte
}

func (e extent) end() int64 { return e.offset + int64(len(e.data)) }

// cleanBuffer describes a file that equals an object of this size.
func cleanBuffer(size int64) buffer { return buffer{size: size, kept: size} }

// find returns the index of the first extent that ends after offset.
func (b *buffer) find(offset int64) int {
	return sort.Search(len(b.extents), func(i int) bool { return b.extents[i].end() > offset })
}

// write copies p.
func (b *buffer) write(p []byte, offset int64) {
	for len(p) > 0 {
		n := b.writeSome(p, offset)
		p, offset = p[n:], offset+int64(n)
		b.size, b.changed = max(b.size, offset), true
	}
}

// writeSome writes as far as the next edge of an extent.
func (b *buffer) writeSome(p []byte, offset int64) int {
	i := b.find(offset)
	if i < len(b.extents) {
		next := b.extents[i]
		if next.offset <= offset {
			return copy(next.data[offset-next.offset:], p)
		}
		p = p[:min(int64(len(p)), next.offset-offset)]
	}
	if i > 0 && b.extents[i-1].end() == offset && len(b.extents[i-1].data)+len(p) <= maxExtent {
		b.extents[i-1].data = append(b.extents[i-1].data, p...)
	} else {
		b.extents = slices.Insert(b.extents, i, extent{offset, bytes.Clone(p)})
		b.held += extentCost
	}
	b.held += int64(len(p))
	return len(p)
}

func (b *buffer) truncate(size int64) {
	if size == b.size {
		return
	}
	b.size, b.kept, b.changed = size, min(b.kept, size), true
	i := b.find(size)
	if i < len(b.extents) && b.extents[i].offset < size {
		cut := &b.extents[i]
		b.held -= cut.end() - size
		cut.data = bytes.Clone(cut.data[:size-cut.offset]) // so that the rest is freed
		i++
	}
	for _, dropped := range b.extents[i:] {
		b.held -= int64(len(dropped.data)) + extentCost
	}
	b.extents = slices.Delete(b.extents, i, len(b.extents))
}

// read fills p, or as much of it as the file has. It calls stored at most once, to fill
// a slice from the object, and only if the extents leave some of that showing.
func (b *buffer) read(p []byte, offset int64, stored func(p []byte, offset int64) error) (int, error) {
	if offset >= b.size {
		return 0, nil
	}
	p = p[:min(int64(len(p)), b.size-offset)]
	end := offset + int64(len(p))
	showing := offset
	for i := b.find(offset); i < len(b.extents) && b.extents[i].offset <= showing && showing < end; i++ {
		showing = b.extents[i].end()
	}
	clear(p)
	if limit := min(end, b.kept); showing < limit {
		if err := stored(p[showing-offset:limit-offset], showing); err != nil {
			return 0, err
		}
	}
	for _, e := range b.extents[b.find(offset):] {
		if e.offset >= end {
			break
		}
		from := max(e.offset, offset)
		copy(p[from-offset:], e.data[from-e.offset:])
	}
	return len(p), nil
}

// runs yields the offset and the bytes of each stretch of adjacent extents, in order.
func (b *buffer) runs(yield func(int64, io.Reader) bool) {
	for rest := b.extents; len(rest) > 0; {
		start := rest[0].offset
		var pieces []io.Reader
		for end := start; len(rest) > 0 && rest[0].offset == end; rest = rest[1:] {
			pieces, end = append(pieces, bytes.NewReader(rest[0].data)), rest[0].end()
		}
		if !yield(start, io.MultiReader(pieces...)) {
			return
		}
	}
}
