package rpc

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"reflect"
	"runtime"
)

// MaxFrame is the largest encoded request or response, in bytes.
const MaxFrame = 4 << 20

const (
	typeRequest  = 0
	typeResponse = 1
	frameFields  = 4

	// readBuffer is held by every open connection.
	readBuffer = 16 << 10
	// bulkFrame is the size from which a server reads a frame in turns.
	bulkFrame = 64 << 10
	// frameHead covers the array header, type and id at their widest.
	frameHead = 3 * maxHeader
)

// malformedError says that a stream is not MessagePack within our limits.
type malformedError struct{ cause error }

func (e malformedError) Error() string {
	if errors.Is(e.cause, errTooLarge) {
		return "frame " + e.cause.Error()
	}
	return "malformed frame: " + e.cause.Error()
}

// readFrame reads and validates one value. Its buffer grows only as bytes
// arrive, paid for by l if that is set. When l cannot pay, the rest of the value
// is passed over, so that the stream stays usable, and the error is errNoRoom.
// With any error it returns the start of the frame, which may show the id.
func readFrame(r *bufio.Reader, l *lease) ([]byte, error) {
	var frame []byte
	var refused error
	for s := newScanner(MaxFrame); !s.done(); {
		if _, err := r.Peek(1); err != nil {
			if errors.Is(err, io.EOF) && len(frame) > 0 {
				err = malformedError{errTruncated}
			}
			return frame, err
		}
		chunk, _ := r.Peek(r.Buffered())
		n, err := s.feed(chunk)
		if err != nil {
			return append(frame, chunk[:min(n, frameHead)]...), malformedError{err}
		}
		if refused == nil {
			frame, refused = extend(frame, chunk[:n], l)
		}
		_, _ = r.Discard(n) // cannot fail: these bytes are buffered
		// Hundreds of readers that each used up a time slice would make Raft miss its heartbeats.
		if l != nil && (len(frame) > bulkFrame || refused != nil) {
			runtime.Gosched()
		}
	}
	return frame, refused
}

// extend appends chunk to frame, or else keeps only the frame's head.
func extend(frame, chunk []byte, l *lease) ([]byte, error) {
	need := len(frame) + len(chunk)
	if need > cap(frame) {
		size := min(max(need, 2*cap(frame)), MaxFrame)
		if l != nil && !l.grow(int64(size-cap(frame))) {
			l.release()
			head := append([]byte(nil), frame[:min(len(frame), frameHead)]...)
			return append(head, chunk[:min(len(chunk), frameHead)]...), errNoRoom
		}
		frame = append(make([]byte, 0, size), frame...)
	}
	return append(frame, chunk...), nil
}

// frameID reads the id from the start of a frame, which need not be valid.
func frameID(frame []byte) *uint64 {
	var t token
	for _, want := range []kind{kindArray, kindUint, kindUint} {
		var err error
		if t, err = parseToken(frame); err != nil || t.kind != want {
			return nil
		}
		frame = frame[t.size:]
	}
	return &t.n
}

// openFrame checks the start of a validated frame, and returns a cursor at the
// id.
func openFrame(frame []byte, frameType uint64) (cursor, bool) {
	c := cursor(frame)
	if t, _ := c.next(); t.kind != kindArray || t.n != frameFields {
		return nil, false
	}
	t, _ := c.next()
	return c, t.kind == kindUint && t.n == frameType
}

// encodeFrame encodes a request or a response.
func encodeFrame(fields [frameFields]any) ([]byte, error) {
	frame, err := marshalValue(reflect.ValueOf(fields), 0)
	if err == nil && len(frame) > MaxFrame {
		return nil, fmt.Errorf("frame too large: %d bytes, and the limit is %d", len(frame), MaxFrame)
	}
	return frame, err
}
