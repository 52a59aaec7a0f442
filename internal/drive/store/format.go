package store

import (
	"encoding/binary"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// The first byte of an engine key says what it holds. Large values lie apart
// from their headers, so that version checks, listings and space accounting
// never read them, and work even when they are damaged.
const (
	kindFiles    = 'f' // filesFormat, then the first file number in use and the next, 8 bytes each
	kindGrave    = 'g' // + the number of a file to remove: filesFormat
	kindHeader   = 'h' // + key: see header.encode
	kindOwner    = 'o' // ownerFormat, then the drive's name: see Claim
	kindSettings = 's' // the drive's settings, opaque here
	kindUsage    = 'u' // usageFormat, then the bytes used, 8 bytes big-endian
	kindValue    = 'v' // + key: a value longer than maxInline
)

const (
	headerFormat = 1
	// filedFormat is a header whose value has a file.
	filedFormat = 2
	filesFormat = 1
	fileRefSize = 8 + 4
	usageFormat = 1
	ownerFormat = 1
	// maxInline is the longest value kept in its header. It is part of
	// headerFormat.
	maxInline = 2048
)

// Overhead is what a record counts for beyond its key, version, tag and value.
const Overhead = 32

var (
	settingsKey = []byte{kindSettings}
	filesKey    = []byte{kindFiles}
	ownerKey    = []byte{kindOwner}
	usageKey    = []byte{kindUsage}
)

// Record is a key with all that is stored under it.
type Record struct {
	Key, Version, Tag, Value []byte
	Algorithm                int32 // what made the tag; opaque here
}

// header is a decoded record header. Its slices alias the encoding.
type header struct {
	version, tag []byte
	algorithm    int32
	valueSize    int
	inline       []byte // the value, unless it lies apart or is filed
	filed        bool
	file         fileRef
}

// fileRef is where a filed value is, and its CRC32C.
type fileRef struct {
	id  blob.ID
	sum uint32
}

// apart reports whether the value has an engine key of its own.
func (h *header) apart() bool { return h.valueSize > maxInline && !h.filed }

// cost is the record's share of the capacity.
func (h *header) cost(key []byte) int64 {
	return int64(Overhead + len(key) + len(h.version) + len(h.tag) + h.valueSize)
}

func headerOf(r *Record) header {
	h := header{version: r.Version, tag: r.Tag, algorithm: r.Algorithm, valueSize: len(r.Value)}
	if !h.apart() {
		h.inline = r.Value
	}
	return h
}

// encodedSize is enough for most headers; append makes room for the rest.
func (h *header) encodedSize() int {
	const varints = 12
	if h.filed {
		return 1 + varints + len(h.version) + len(h.tag) + fileRefSize
	}
	return 1 + varints + len(h.version) + len(h.tag) + len(h.inline)
}

// encode appends the format byte; the algorithm and the lengths of the
// version, tag and value as varints; then the version, the tag, and the inline
// value or else a file's number and checksum.
func (h *header) encode(dst []byte) []byte {
	start := len(dst)
	dst = append(dst, headerFormat)
	for _, n := range [...]uint32{uint32(h.algorithm), uint32(len(h.version)), uint32(len(h.tag)), uint32(h.valueSize)} {
		dst = binary.AppendUvarint(dst, uint64(n))
	}
	if dst = append(append(dst, h.version...), h.tag...); h.filed {
		dst[start] = filedFormat
		return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(dst, uint64(h.file.id)), h.file.sum)
	}
	return append(dst, h.inline...)
}

var errBadHeader = fmt.Errorf("%w: malformed record header", ErrDamaged)

func parseHeader(b []byte) (header, error) {
	if len(b) == 0 || (b[0] != headerFormat && b[0] != filedFormat) {
		return header{}, errBadHeader
	}
	filed, b := b[0] == filedFormat, b[1:]
	var fields [4]uint64
	for i := range fields {
		n, width := binary.Uvarint(b)
		if width <= 0 || n >= 1<<32 {
			return header{}, errBadHeader
		}
		fields[i], b = n, b[width:]
	}
	tagStart, tagEnd, size := fields[1], fields[1]+fields[2], fields[3]
	want := tagEnd
	if filed {
		want += fileRefSize
	} else if size <= maxInline {
		want += size
	}
	if uint64(len(b)) != want {
		return header{}, errBadHeader
	}
	h := header{
		algorithm: int32(fields[0]),
		valueSize: int(size),
		version:   b[:tagStart:tagStart],
		tag:       b[tagStart:tagEnd:tagEnd],
		inline:    b[tagEnd:],
	}
	if filed {
		h.file = fileRef{blob.ID(binary.BigEndian.Uint64(h.inline)), binary.BigEndian.Uint32(h.inline[8:])}
		h.inline, h.filed = nil, true
	}
	return h, nil
}

func graveKey(id blob.ID) []byte { return binary.BigEndian.AppendUint64([]byte{kindGrave}, uint64(id)) }

func numbersOp(first, next blob.ID) engine.Op {
	be := binary.BigEndian
	return engine.Op{Key: filesKey, Value: be.AppendUint64(be.AppendUint64([]byte{filesFormat}, uint64(first)), uint64(next))}
}

func parseNumbers(b []byte) (first, next blob.ID, err error) {
	if len(b) != 17 || b[0] != filesFormat {
		return 0, 0, fmt.Errorf("%w: malformed record of files", ErrDamaged)
	}
	return blob.ID(binary.BigEndian.Uint64(b[1:])), blob.ID(binary.BigEndian.Uint64(b[9:])), nil
}

func encodeUsage(used int64) []byte {
	return binary.BigEndian.AppendUint64([]byte{usageFormat}, uint64(used))
}

func parseUsage(b []byte) (int64, error) {
	if len(b) != 9 || b[0] != usageFormat {
		return 0, fmt.Errorf("%w: malformed usage record", ErrDamaged)
	}
	return int64(binary.BigEndian.Uint64(b[1:])), nil
}

func engineKey(kind byte, key []byte) []byte {
	return append(append(make([]byte, 0, 1+len(key)), kind), key...)
}

// Span is the keys from Start up to, but not including, End. A nil End is no
// bound.
type Span struct{ Start, End []byte }

// After returns the least key above key.
func After(key []byte) []byte {
	return append(append(make([]byte, 0, len(key)+1), key...), 0)
}

// bounds returns the engine keys of one kind that enclose the span.
func (s Span) bounds(kind byte) (start, end []byte) {
	if s.End == nil {
		return engineKey(kind, s.Start), []byte{kind + 1}
	}
	return engineKey(kind, s.Start), engineKey(kind, s.End)
}
