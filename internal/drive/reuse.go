package drive

import (
	"math/bits"
	"sync"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Requests, their frames and listings' pages are reused once the reply is written.
// Fresh memory costs page faults as well as collections.

// Frames come in sizes of a power of two, plus room for an envelope.
const minFrameBits, maxFrameBits, envelopeRoom = 10, 20, 512

var (
	requests = sync.Pool{New: func() any { return new(request) }}
	pages    = sync.Pool{New: func() any { return new(page) }}
	buffers  [maxFrameBits + 1]sync.Pool
)

type buffer struct {
	bytes []byte
	bits  int
}

// takeBuffer gives r room for its frame.
func (r *request) takeBuffer(size int) []byte {
	n := max(bits.Len(uint(max(size-envelopeRoom-1, 0))), minFrameBits)
	if n > maxFrameBits {
		return make([]byte, size)
	}
	if r.buffer, _ = buffers[n].Get().(*buffer); r.buffer == nil {
		r.buffer = &buffer{make([]byte, 1<<n+envelopeRoom), n}
	}
	return r.buffer.bytes[:size:size]
}

func (r *request) recycle() {
	switch r.Header.Type {
	case kinetic.TypeGet, kinetic.TypeGetVersion, kinetic.TypePut, kinetic.TypeDelete, kinetic.TypeGetKeyRange:
		// Nothing keeps these frames' bytes. Settings do keep those of others.
		if r.buffer != nil {
			buffers[r.buffer.bits].Put(r.buffer)
		}
	default:
	}
	if r.page != nil {
		r.page.reset()
		pages.Put(r.page)
	}
	*r = request{}
	requests.Put(r)
}
