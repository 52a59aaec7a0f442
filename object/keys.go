package object

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// The first byte of a key in metadataTable says what follows it.
const (
	bucketKeys    = "b" // the bucket's name
	collectorKey  = "c" // nothing
	condemnedKeys = "g" // an id
	intentKeys    = "i" // the id of the intent's blob
	objectKeys    = "o" // the bucket's id, the name
	partKeys      = "p" // the upload's key after its first byte, the number (2 bytes)
	uploadKeys    = "u" // the bucket's id, the escaped name, nameEnd, the upload's id
)

const idSize = 16

// id names a bucket, blob, upload or version. None is ever used twice.
type id [idSize]byte

func newID() (i id) {
	_, _ = rand.Read(i[:]) // it never fails
	return i
}

// newOrderedID returns an id that sorts by time.
func newOrderedID(now time.Time) id {
	i := newID()
	binary.BigEndian.PutUint64(i[:], uint64(now.UnixNano()))
	return i
}

func (i id) String() string { return hex.EncodeToString(i[:]) }

func (i id) raw() string { return string(i[:]) }

// An upload's key has more after the name, so the name is escaped in a way that keeps
// order and prefixes, and ends with what sorts below any continuation.
const nameEnd = "\x00\x01"

func escape(name string) string { return strings.ReplaceAll(name, "\x00", "\x00\xff") }

func unescape(name string) string { return strings.ReplaceAll(name, "\x00\xff", "\x00") }

func partsOf(uploadKey string) string { return partKeys + uploadKey[1:] }

func partKey(uploadKey string, number int) string {
	return partsOf(uploadKey) + string(binary.BigEndian.AppendUint16(nil, uint16(number)))
}

// splitPartKey takes a key of at least three bytes.
func splitPartKey(key []byte) (uploadKey string, number int) {
	cut := len(key) - 2
	return uploadKeys + string(key[1:cut]), int(binary.BigEndian.Uint16(key[cut:]))
}

// chunk names a value in dataTable: the index-th chunkSize bytes of a blob.
type chunk struct {
	blob  id
	index uint32
}

func (c chunk) key() string {
	return string(binary.BigEndian.AppendUint32(append([]byte{format}, c.blob[:]...), c.index))
}

func parseChunk(key []byte) (chunk, error) {
	if len(key) != 1+idSize+4 || key[0] != format {
		return chunk{}, fmt.Errorf("%w: table %s has the key %q, which is not of format %d", client.ErrCorrupt, dataTable, key, format)
	}
	return chunk{id(key[1:]), binary.BigEndian.Uint32(key[1+idSize:])}, nil
}

// beyond returns the lowest key above all with a prefix, which must not be all 0xff.
func beyond(prefix string) string {
	key := []byte(prefix)
	for key[len(key)-1] == 0xff {
		key = key[:len(key)-1]
	}
	key[len(key)-1]++
	return string(key)
}

func checkName(name string) error {
	if name == "" || len(name) > MaxNameSize {
		return fmt.Errorf("%w: an object's name has 1 to %d bytes, and this has %d", ErrInvalid, MaxNameSize, len(name))
	}
	return nil
}
