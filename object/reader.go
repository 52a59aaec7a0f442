package object

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/kinetickv/kinetickv/client"
)

// zeros is what a hole reads as. It is never written.
var zeros [64 << 10]byte

// Reader reads one version of an object, whatever happens to its name. If that version is
// replaced or deleted, its data stays for the collector's grace, and then reads fail with
// ErrGone. ReadAt is safe for concurrent use, and the other methods are not.
type Reader struct {
	s      *Store
	ctx    context.Context
	cancel context.CancelFunc
	name   string
	record *record
	key    string // of the record, if it is stored
	// next and end are what Read has left.
	next, end int64

	mu sync.Mutex
	// window has the chunks at hand or under way, the least recently used first.
	window []*fetch
	// streak is how much ReadAt has read more or less in order, up to reached.
	streak, reached int64
}

// fetch is the read of a chunk. data and err are set when done closes.
type fetch struct {
	chunk
	// ahead means that it holds one of the Store's tokens, because nobody has needed it yet.
	ahead bool
	done  chan struct{}
	data  []byte
	err   error
}

// Open returns a Reader of the object as it is now, which the caller must close. No chunk
// is fetched until it is read. ctx bounds the Reader's life.
func (b *Bucket) Open(ctx context.Context, name string) (*Reader, error) {
	r, err := b.find(ctx, name)
	if err != nil {
		return nil, err
	}
	reader := b.s.newReader(ctx, name, r)
	reader.key = b.key(name)
	return reader, nil
}

func (s *Store) newReader(ctx context.Context, name string, record *record) *Reader {
	r := &Reader{s: s, ctx: ctx, cancel: func() {}, name: name, record: record, end: record.size}
	if len(record.extents) > 0 {
		r.ctx, r.cancel = context.WithCancel(ctx)
	}
	return r
}

// Info describes the version that is being read.
func (r *Reader) Info() Info { return r.record.info(r.name) }

// SetRange makes Read and WriteTo return length bytes from offset, or as many as there are.
func (r *Reader) SetRange(offset, length int64) error {
	if offset < 0 || length < 0 || offset > r.record.size {
		return fmt.Errorf("%w: %d bytes from %d are outside an object of %d", ErrInvalid, length, offset, r.record.size)
	}
	r.next, r.end = offset, offset+min(length, r.record.size-offset)
	return nil
}

// Read implements io.Reader.
func (r *Reader) Read(p []byte) (int, error) {
	if r.next == r.end {
		return 0, io.EOF
	}
	data, err := r.piece(r.next, r.end, true)
	n := copy(p, data)
	r.next += int64(n)
	return n, err
}

// WriteTo implements io.WriterTo.
func (r *Reader) WriteTo(w io.Writer) (total int64, err error) {
	for r.next < r.end && err == nil {
		var data []byte
		if data, err = r.piece(r.next, r.end, true); err == nil {
			var n int
			n, err = w.Write(data)
			r.next, total = r.next+int64(n), total+int64(n)
		}
	}
	return total, err
}

// ReadAt implements io.ReaderAt, over the whole object. It reads ahead of calls that come in order.
func (r *Reader) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, fmt.Errorf("%w: the offset is negative", ErrInvalid)
	}
	size := r.record.size
	if offset >= size {
		return 0, io.EOF
	}
	want := min(int64(len(p)), size-offset)
	end := min(size, offset+want+r.lead(offset, want))
	for int64(n) < want {
		data, err := r.piece(offset+int64(n), end, false)
		if err != nil {
			return n, err
		}
		n += copy(p[n:], data)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// lead returns how far to read ahead of a ReadAt: the longer the streak, the further.
func (r *Reader) lead(offset, length int64) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	// A kernel's requests overtake each other a little.
	if slack := 4 * length; offset < r.reached-slack || offset > r.reached+slack {
		r.streak = 0
	}
	lead := 2 * r.streak
	r.streak, r.reached = r.streak+length, offset+length
	return lead
}

// Close frees what the Reader holds. It never fails.
func (r *Reader) Close() error {
	r.release()
	return nil
}

func (r *Reader) release() {
	r.cancel()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, f := range r.window {
		r.claim(f)
	}
	r.window = nil
}

// piece returns some bytes from at, which is below end, and reads ahead up to end. They
// must not be changed. A stream keeps no chunk that it has passed.
func (r *Reader) piece(at, end int64, stream bool) ([]byte, error) {
	if inline := r.record.inline; at < int64(len(inline)) {
		return inline[at:min(end, int64(len(inline)))], nil
	}
	list := r.record.extents[firstPast(r.record.extents, at):]
	if len(list) > 0 && list[0].at > at {
		end, list = min(end, list[0].at), nil
	}
	if len(list) == 0 {
		return zeros[:min(end-at, int64(len(zeros)))], nil
	}
	c, from, length := r.locate(list[0], at)
	f, err := r.demand(c, list, at+length, end, stream)
	if err != nil {
		return nil, err
	}
	if <-f.done; f.err != nil {
		r.forget(f)
		return nil, f.err
	}
	if from+length > int64(len(f.data)) {
		return nil, fmt.Errorf("%w: a chunk of object %q is too short", client.ErrCorrupt, r.name)
	}
	return f.data[from : from+min(length, end-at)], nil
}

// locate returns the chunk with the byte at of an extent, and the extent's bytes in it from there.
func (r *Reader) locate(x extent, at int64) (c chunk, from, length int64) {
	size, offset := int64(r.s.chunkSize), x.offset+at-x.at
	return chunk{x.blob, uint32(offset / size)}, offset % size, min(size-offset%size, x.end()-at)
}

// demand returns the fetch of c, and starts those that list has from next up to end, as
// far as the Store has tokens.
func (r *Reader) demand(c chunk, list []extent, next, end int64, stream bool) (*fetch, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return nil, interrupted(r.ctx)
	}
	needed, used := r.use(c, false), 1
	for step := 2; step < streamWindow; step++ { // one place is left for a straggler
		if next == list[0].end() {
			if list = list[1:]; len(list) == 0 {
				break
			}
			next = list[0].at
		}
		c, _, length := r.locate(list[0], next)
		if next >= end || r.use(c, true) == nil {
			break
		}
		next, used = next+length, used+1
	}
	if !stream {
		used = streamWindow
	}
	for len(r.window) > used {
		r.claim(r.window[0])
		r.window = slices.Delete(r.window, 0, 1)
	}
	return needed, nil
}

// use moves a chunk's fetch to the end of the window, and starts it if need be. It returns
// nil if that is to read ahead, and there is no token.
func (r *Reader) use(c chunk, ahead bool) (f *fetch) {
	if i := slices.IndexFunc(r.window, func(f *fetch) bool { return f.chunk == c }); i >= 0 {
		f = r.window[i]
		if r.window = append(slices.Delete(r.window, i, i+1), f); !ahead {
			r.claim(f)
		}
		return f
	}
	if ahead {
		select {
		case r.s.readAhead <- struct{}{}:
		default:
			return nil
		}
	}
	f = &fetch{chunk: c, ahead: ahead, done: make(chan struct{})}
	r.window = append(r.window, f)
	go r.run(f)
	return f
}

func (r *Reader) run(f *fetch) {
	defer close(f.done)
	item, err := r.s.data.get(r.ctx, f.key())
	if errors.Is(err, ErrNotFound) {
		err = r.missing()
	}
	f.data, f.err = item.Value, err
}

// missing says why a chunk is not there. The collector takes none that a record still has.
func (r *Reader) missing() error {
	if r.key != "" {
		current, _, err := r.s.load(r.ctx, r.key)
		if err != nil {
			return err
		} else if current != nil && current.version == r.record.version {
			return fmt.Errorf("%w: a chunk of object %q is missing from table %s", client.ErrCorrupt, r.name, dataTable)
		}
	}
	return fmt.Errorf("%w: %q was replaced or deleted while it was read", ErrGone, r.name)
}

// claim returns a fetch's token, if it has one.
func (r *Reader) claim(f *fetch) {
	if f.ahead {
		f.ahead = false
		<-r.s.readAhead
	}
}

// forget lets the next read try a chunk again.
func (r *Reader) forget(failed *fetch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.window = slices.DeleteFunc(r.window, func(f *fetch) bool { return f == failed })
}
