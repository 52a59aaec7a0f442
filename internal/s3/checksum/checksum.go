// Package checksum computes S3's additional checksums, of bodies and of multipart objects.
package checksum

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"hash"
	"hash/crc32"
	"strings"

	"github.com/minio/crc64nvme"
)

// Algorithm is one kind of checksum.
type Algorithm struct {
	// Name is as S3 spells it in XML, and Header carries a value.
	Name, Header string
	New          func() hash.Hash

	size int
	poly uint64 // a CRC's polynomial, reflected
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// All lists the algorithms.
var All = []*Algorithm{
	{"CRC32", "X-Amz-Checksum-Crc32", func() hash.Hash { return crc32.NewIEEE() }, crc32.Size, crc32.IEEE},
	{"CRC32C", "X-Amz-Checksum-Crc32c", func() hash.Hash { return crc32.New(castagnoli) }, crc32.Size, crc32.Castagnoli},
	{"CRC64NVME", "X-Amz-Checksum-Crc64nvme", func() hash.Hash { return crc64nvme.New() }, crc64nvme.Size, 0x9a6c9329ac4bc9b5},
	{"SHA1", "X-Amz-Checksum-Sha1", sha1.New, sha1.Size, 0},
	{"SHA256", "X-Amz-Checksum-Sha256", sha256.New, sha256.Size, 0},
}

// Find returns the algorithm with this name or header, in any case, or nil.
func Find(name string) *Algorithm {
	for _, a := range All {
		if strings.EqualFold(name, a.Name) || strings.EqualFold(name, a.Header) {
			return a
		}
	}
	return nil
}

// Encode spells a checksum as S3 does.
func Encode(sum []byte) string { return base64.StdEncoding.EncodeToString(sum) }

// Decode is the reverse of Encode.
func (a *Algorithm) Decode(text string) (sum []byte, ok bool) {
	sum, err := base64.StdEncoding.DecodeString(text)
	return sum, err == nil && len(sum) == a.size
}

// Linear reports whether Join works.
func (a *Algorithm) Linear() bool { return a.poly != 0 }

// Part is the checksum of some bytes, and their number.
type Part struct {
	Sum  []byte
	Size int64
}

// Compose returns the checksum of the parts' checksums.
func (a *Algorithm) Compose(parts []Part) []byte {
	h := a.New()
	for _, part := range parts {
		h.Write(part.Sum)
	}
	return h.Sum(nil)
}

// Join returns the CRC of the parts' bytes, without reading them: following a text by
// n bytes multiplies its CRC by x^8n, and adds theirs.
func (a *Algorithm) Join(parts []Part) []byte {
	var crc uint64
	var wide [8]byte
	for _, part := range parts {
		power := a.one() >> 8 // x^8, then its squares
		for n := part.Size; n > 0; n >>= 1 {
			if n&1 != 0 {
				crc = a.multiply(crc, power)
			}
			power = a.multiply(power, power)
		}
		copy(wide[8-a.size:], part.Sum)
		crc ^= binary.BigEndian.Uint64(wide[:])
	}
	return binary.BigEndian.AppendUint64(nil, crc)[8-a.size:]
}

// one is the polynomial 1. In a reflected CRC the highest bit is the lowest power.
func (a *Algorithm) one() uint64 { return 1 << (8*a.size - 1) }

func (a *Algorithm) multiply(x, y uint64) (product uint64) {
	for bit := a.one(); bit != 0; bit >>= 1 {
		if x&bit != 0 {
			product ^= y
		}
		y = y>>1 ^ a.poly*(y&1)
	}
	return product
}
