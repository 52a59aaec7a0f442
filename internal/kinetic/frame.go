package kinetic

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// MaxEnvelopeSize bounds the protobuf part of a frame.
	MaxEnvelopeSize = 1 << 20
	// MaxValueSize bounds the value that follows it.
	MaxValueSize = 1 << 20
	// MaxCommandSize is the largest command that fits a signed envelope.
	MaxCommandSize = MaxEnvelopeSize - 64

	magic      = 'F'
	prefixSize = 9 // the magic and two lengths
)

// ErrTooLarge is wrapped by errors about a frame over the protocol's limits.
var ErrTooLarge = errors.New("frame too large")

// Frame is the unit on the wire: an envelope and a value.
type Frame struct {
	Auth     AuthType
	Identity int64  // with AuthHMAC
	HMAC     []byte // nil if the frame is unsigned
	PIN      []byte // with AuthPIN requests
	Command  []byte // an encoded Command, as signed
	Value    []byte // not covered by the HMAC; nil if empty
}

// ReadFrame reads one frame into one new buffer, which belongs to the caller.
// It returns io.EOF only between frames. After an error, which may wrap
// ErrMalformed or ErrTooLarge, the stream is unusable.
func ReadFrame(r *bufio.Reader) (Frame, error) {
	return ReadFrameInto(r, func(size int) []byte { return make([]byte, size) })
}

// ReadFrameInto is ReadFrame with a buffer of the caller's, of just the size asked for.
func ReadFrameInto(r *bufio.Reader, buffer func(size int) []byte) (Frame, error) {
	prefix, err := r.Peek(1)
	if err != nil {
		return Frame{}, err
	}
	if prefix[0] != magic {
		return Frame{}, fmt.Errorf("%w: frame starts with %#02x, not %#02x", ErrMalformed, prefix[0], magic)
	}
	if prefix, err = r.Peek(prefixSize); err != nil {
		return Frame{}, midFrame(err)
	}
	envelope, value := frameSizes(prefix)
	if err := checkSizes(envelope, value); err != nil {
		return Frame{}, err
	}
	_, _ = r.Discard(prefixSize) // buffered, so it cannot fail
	buf := buffer(int(envelope + value))
	if _, err := io.ReadFull(r, buf); err != nil {
		return Frame{}, midFrame(err)
	}
	var f Frame
	if value > 0 {
		f.Value = buf[envelope:]
	}
	err = f.decodeEnvelope(buf[:envelope])
	return f, err
}

// FrameBuffered reports whether r holds a whole frame, so that ReadFrame will
// not block.
func FrameBuffered(r *bufio.Reader) bool {
	if r.Buffered() < prefixSize {
		return false
	}
	prefix, _ := r.Peek(prefixSize) // buffered, so it cannot fail
	envelope, value := frameSizes(prefix)
	return int64(r.Buffered()) >= prefixSize+envelope+value
}

// PeekFrameSize waits for the next frame to begin, and returns how many bytes
// ReadFrame would allocate for it: none if it would refuse the frame.
func PeekFrameSize(r *bufio.Reader) (int64, error) {
	if first, err := r.Peek(1); err != nil || first[0] != magic {
		return 0, err
	}
	prefix, err := r.Peek(prefixSize)
	if err != nil {
		return 0, midFrame(err)
	}
	if envelope, value := frameSizes(prefix); checkSizes(envelope, value) == nil {
		return envelope + value, nil
	}
	return 0, nil
}

func frameSizes(prefix []byte) (envelope, value int64) {
	return int64(binary.BigEndian.Uint32(prefix[1:])), int64(binary.BigEndian.Uint32(prefix[5:]))
}

func checkSizes(envelope, value int64) error {
	if envelope > MaxEnvelopeSize {
		return fmt.Errorf("%w: envelope of %d bytes, limit %d", ErrTooLarge, envelope, MaxEnvelopeSize)
	}
	if value > MaxValueSize {
		return fmt.Errorf("%w: value of %d bytes, limit %d", ErrTooLarge, value, MaxValueSize)
	}
	return nil
}

func midFrame(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (f *Frame) decodeEnvelope(b []byte) error {
	d := decoder{rest: b}
	for d.next() {
		switch d.num {
		case 4:
			f.Auth = AuthType(d.uint())
		case 5:
			f.decodeHMAC(&d)
		case 6:
			f.decodePIN(&d)
		case 7:
			f.Command = d.bytes()
		}
	}
	return d.err
}

func (f *Frame) decodeHMAC(d *decoder) {
	f.HMAC = []byte{}
	outer := d.enter()
	for d.next() {
		switch d.num {
		case 1:
			f.Identity = d.int()
		case 2:
			f.HMAC = d.bytes()
		}
	}
	d.leave(outer)
}

func (f *Frame) decodePIN(d *decoder) {
	f.PIN = []byte{}
	outer := d.enter()
	for d.next() {
		if d.num == 1 {
			f.PIN = d.bytes()
		}
	}
	d.leave(outer)
}

// Append appends the frame to b. If it is too large, b is returned unchanged
// with an error that wraps ErrTooLarge.
func (f *Frame) Append(b []byte) ([]byte, error) {
	b, err := f.AppendHead(b)
	if err != nil {
		return b, err
	}
	return append(b, f.Value...), nil
}

// AppendHead is Append without the value's bytes, which the caller must send
// next. It spares copying a large value.
func (f *Frame) AppendHead(b []byte) ([]byte, error) {
	first := len(b)
	b = append(b, magic, 0, 0, 0, 0, 0, 0, 0, 0)
	b = appendInt(b, 4, f.Auth)
	var start int
	if f.HMAC != nil {
		b, start = begin(b, 5)
		b = appendAlways(b, 1, f.Identity)
		b = end(appendBytes(b, 2, f.HMAC), start)
	}
	if f.PIN != nil {
		b, start = begin(b, 6)
		b = end(appendBytes(b, 1, f.PIN), start)
	}
	b = appendBytes(b, 7, f.Command)
	envelope := len(b) - first - prefixSize
	if err := checkSizes(int64(envelope), int64(len(f.Value))); err != nil {
		return b[:first], err
	}
	binary.BigEndian.PutUint32(b[first+1:], uint32(envelope))
	binary.BigEndian.PutUint32(b[first+5:], uint32(len(f.Value)))
	return b, nil
}
