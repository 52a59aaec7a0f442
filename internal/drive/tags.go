package drive

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"encoding/binary"
	"hash"
	"hash/crc32"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// digests holds the members of each hash family, by the size of their sums.
var digests = map[kinetic.Algorithm]map[int]func() hash.Hash{
	kinetic.AlgSHA1: {20: sha1.New},
	kinetic.AlgSHA2: {28: sha256.New224, 32: sha256.New, 48: sha512.New384, 64: sha512.New},
	kinetic.AlgSHA3: {
		28: func() hash.Hash { return sha3.New224() },
		32: func() hash.Hash { return sha3.New256() },
		48: func() hash.Hash { return sha3.New384() },
		64: func() hash.Hash { return sha3.New512() },
	},
}

// tagMatches reports whether a record's value fits its tag. A record passes if
// it has no tag, or if we do not know the algorithm. That includes CRC64, for
// which the protocol names no polynomial.
func tagMatches(r *store.Record) bool {
	algorithm := kinetic.Algorithm(r.Algorithm)
	family, known := digests[algorithm]
	switch {
	case len(r.Tag) == 0:
		return true
	case algorithm == kinetic.AlgCRC32C:
		return crcMatches(r.Tag, crc32.Checksum(r.Value, castagnoli))
	case algorithm == kinetic.AlgCRC32:
		return crcMatches(r.Tag, crc32.ChecksumIEEE(r.Value))
	case !known:
		return true
	case family[len(r.Tag)] == nil:
		return false
	}
	h := family[len(r.Tag)]()
	h.Write(r.Value)
	return bytes.Equal(h.Sum(nil), r.Tag)
}

// crcMatches takes a tag of 4 or 8 bytes, big-endian.
func crcMatches(tag []byte, sum uint32) bool {
	return len(tag) == 4 && binary.BigEndian.Uint32(tag) == sum ||
		len(tag) == 8 && binary.BigEndian.Uint64(tag) == uint64(sum)
}
