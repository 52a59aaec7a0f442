package object

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash"
	"io"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// chunkAttempts bounds the puts of one chunk. Each keeps trying for the client's timeout.
const chunkAttempts = 2

var (
	errTooLarge = fmt.Errorf("%w: an object has at most %d bytes", ErrInvalid, int64(MaxSize))

	chunkBuffers = sync.Pool{New: func() any { return new([chunkSize]byte) }}
	headBuffers  = sync.Pool{New: func() any { return new([inlineLimit + 1]byte) }}
)

// fill reads until buf is full or r ends. Unlike io.ReadFull, it does not mistake r's own
// io.ErrUnexpectedEOF for the end, nor drop an error that comes with the last bytes.
func fill(r io.Reader, buf []byte) (n int, ended bool, err error) {
	for n < len(buf) && err == nil {
		var got int
		got, err = r.Read(buf[n:])
		n += got
	}
	if err == io.EOF { // a wrapped EOF is a failure
		return n, true, nil
	}
	return n, false, err
}

// head reads the start of r, and reports whether that is all of it and fits inline.
func (s *Store) head(r io.Reader) (data []byte, whole bool, err error) {
	buf := headBuffers.Get().(*[inlineLimit + 1]byte)
	defer headBuffers.Put(buf)
	n, ended, err := fill(r, buf[:s.inlineLimit+1])
	return bytes.Clone(buf[:n]), ended && n <= s.inlineLimit, err
}

// write adds head and then rest, which may be nil, to the change's blob from a new chunk
// on, and returns their extent. It feeds them to sum, unless that is nil, on the side.
func (c *change) write(ctx context.Context, head []byte, rest io.Reader, sum hash.Hash) (extent, error) {
	if c.stored == absent {
		if err := c.declare(ctx); err != nil {
			return extent{}, err
		}
	}
	var r io.Reader = bytes.NewReader(head)
	if rest != nil {
		r = io.MultiReader(r, rest)
	}
	w := blobWriter{change: c, puts: newCrew(ctx, streamWindow), sum: sum}
	written := extent{blob: c.blob, offset: c.chunks * int64(c.s.chunkSize)}
	for ended := false; !ended; {
		buf := chunkBuffers.Get().(*[chunkSize]byte)
		var n int
		var err error
		n, ended, err = fill(r, buf[:c.s.chunkSize])
		written.length += int64(n)
		switch {
		case err != nil:
		case written.length > MaxSize || written.offset+written.length > maxBlobSize:
			err = errTooLarge
		case n == 0:
			chunkBuffers.Put(buf)
		default:
			err = w.send(ctx, buf, n)
		}
		if err != nil {
			return extent{}, w.puts.wait(err)
		}
	}
	return written, w.puts.wait(nil)
}

// blobWriter has a stream's chunks under way.
type blobWriter struct {
	*change
	puts *crew
	sum  hash.Hash
	// summed closes when sum has had the latest chunk.
	summed chan struct{}
}

// send takes over buf, and starts to store its first n bytes as the next chunk.
func (w *blobWriter) send(ctx context.Context, buf *[chunkSize]byte, n int) error {
	if time.Since(w.renewed) > renewEvery {
		if err := w.declare(ctx); err != nil {
			return err
		}
	}
	select {
	case w.s.writes <- struct{}{}:
	case <-ctx.Done():
		return interrupted(ctx)
	}
	key, before, summed := chunk{w.blob, uint32(w.chunks)}.key(), w.summed, make(chan struct{})
	w.chunks, w.summed = w.chunks+1, summed
	err := w.puts.start(func(ctx context.Context) error {
		defer func() { <-summed; chunkBuffers.Put(buf); <-w.s.writes }()
		go func() {
			defer close(summed)
			if w.sum != nil {
				if before != nil {
					<-before
				}
				w.sum.Write(buf[:n])
			}
		}()
		return w.s.putChunk(ctx, key, buf[:n])
	})
	if err != nil {
		<-w.s.writes
	}
	return err
}

// putChunk can repeat a put in doubt, since the key never has another value.
func (s *Store) putChunk(ctx context.Context, key string, data []byte) (err error) {
	for range chunkAttempts {
		if _, err = s.data.put(ctx, key, data, always); !errors.Is(err, client.ErrOutcomeUnknown) || ctx.Err() != nil {
			break
		}
	}
	return preparatory(ctx, err)
}
