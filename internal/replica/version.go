package replica

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"strconv"
)

// An encoded version is, big-endian:
//
//	format   1   formatData, or formatPaxos
//	stamp   24   time, writer, step
//	ballot  16   round, proposer; only in formatPaxos
//	flags    1
//	size     4   of the value, so that listings can weigh records
//	expiry   8   only with flagExpires
//	winners  8n  newest first
//
// Comparing encodings bytewise orders records, which is all that a drive or a
// job needs to know about them.
const (
	formatData  = 1
	formatPaxos = 2

	flagTombstone = 1 << 0
	flagExpires   = 1 << 1

	// maxWinners is how many swaps a proposer may sleep through and still learn
	// whether it won.
	maxWinners = 32

	// MaxVersionSize is the longest encoding.
	MaxVersionSize = 1 + 24 + 16 + 1 + 4 + 8 + 8*maxWinners
)

// ErrFormat means that a drive holds a version that this build cannot read.
var ErrFormat = errors.New("unknown record format")

// Stamp orders the values of one key. A plain write starts a lineage with a new
// Time and a Writer unique to that write; each swap adds one Step, so no plain
// write can fall between a version and its successor.
type Stamp struct {
	Time, Writer, Step uint64
}

func (s Stamp) successor() Stamp { return Stamp{s.Time, s.Writer, s.Step + 1} }

// Less reports whether o wins over s.
func (s Stamp) Less(o Stamp) bool {
	return cmp.Or(cmp.Compare(s.Time, o.Time), cmp.Compare(s.Writer, o.Writer), cmp.Compare(s.Step, o.Step)) < 0
}

// ballot numbers one attempt to choose a stamp's successor. A round is at least 1,
// and at least the proposer's clock in Unix seconds, which tells a purge its age.
type ballot struct {
	round, proposer uint64
}

func (b ballot) less(o ballot) bool {
	return cmp.Or(cmp.Compare(b.round, o.round), cmp.Compare(b.proposer, o.proposer)) < 0
}

// decided is above every attempt. It marks an accept record whose choice a
// quorum already holds as data.
var decided = ballot{round: math.MaxUint64}

// Version is what a record's Kinetic version field holds. The zero Version is a
// key that was never written. In a Paxos record, Stamp is the one whose
// successor is being chosen, and the other fields describe that successor.
type Version struct {
	Stamp
	ballot    ballot
	Tombstone bool
	Size      uint32
	// Expiry is a Unix time in nanoseconds, or 0 for never.
	Expiry uint64
	// Winners[i] is the operation that won step Step-i of this lineage.
	Winners []uint64
}

// Live reports whether v is a value, and not a tombstone or nothing.
func (v Version) Live() bool { return v.Stamp != Stamp{} && !v.Tombstone }

// asOf returns v, as a tombstone if it has expired by env's clock.
func (v Version) asOf(env Env) Version {
	v.Tombstone = v.Tombstone || (v.Expiry != 0 && env.Now().UnixNano() >= int64(min(v.Expiry, math.MaxInt64)))
	return v
}

// op is the operation that wrote v.
func (v Version) op() uint64 {
	if len(v.Winners) > 0 {
		return v.Winners[0]
	}
	return v.Writer
}

// Token is the version as users see and compare it. It names the operation that
// wrote the record too, since stamps can recur once a tombstone is purged.
func (v Version) Token() string {
	token := strconv.AppendUint(make([]byte, 0, 64), v.Time, 16)
	token = strconv.AppendUint(append(token, '-'), v.Writer, 16)
	if len(v.Winners) > 0 {
		token = strconv.AppendUint(append(token, '-'), v.Step, 16)
		token = strconv.AppendUint(append(token, '-'), v.Winners[0], 16)
	}
	return string(token)
}

func (v Version) encode() []byte {
	be := binary.BigEndian
	b := append(make([]byte, 0, MaxVersionSize-8*(maxWinners-len(v.Winners))), formatData)
	b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, v.Time), v.Writer), v.Step)
	if v.ballot != (ballot{}) {
		b[0] = formatPaxos
		b = be.AppendUint64(be.AppendUint64(b, v.ballot.round), v.ballot.proposer)
	}
	var flags byte
	if v.Tombstone {
		flags |= flagTombstone
	}
	if v.Expiry != 0 {
		flags |= flagExpires
	}
	b = be.AppendUint32(append(b, flags), v.Size)
	if v.Expiry != 0 {
		b = be.AppendUint64(b, v.Expiry)
	}
	for _, w := range v.Winners {
		b = be.AppendUint64(b, w)
	}
	return b
}

// ParseVersion decodes a version field. An empty one is the zero Version.
func ParseVersion(raw []byte) (Version, error) {
	var v Version
	if len(raw) == 0 {
		return v, nil
	}
	in := fields{rest: raw}
	format := in.next(1)
	v.Stamp = Stamp{in.next(8), in.next(8), in.next(8)}
	if format == formatPaxos {
		v.ballot = ballot{in.next(8), in.next(8)}
	}
	flags := in.next(1)
	v.Tombstone, v.Size = flags&flagTombstone != 0, uint32(in.next(4))
	if flags&flagExpires != 0 {
		v.Expiry = in.next(8)
	}
	for len(in.rest) > 0 && len(v.Winners) < maxWinners {
		v.Winners = append(v.Winners, in.next(8))
	}
	known := format == formatData || (format == formatPaxos && v.ballot.round > 0)
	if !known || in.short || len(in.rest) > 0 || flags&^(flagTombstone|flagExpires) != 0 ||
		(flags&flagExpires != 0) != (v.Expiry != 0) {
		return Version{}, fmt.Errorf("%w: version of %d bytes in format %d", ErrFormat, len(raw), format)
	}
	return v, nil
}

// fields reads big-endian numbers, and remembers running out of bytes.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) next(size int) (n uint64) {
	if len(f.rest) < size {
		f.rest, f.short = nil, true
		return 0
	}
	if size == 8 {
		n = binary.BigEndian.Uint64(f.rest)
	} else {
		for _, b := range f.rest[:size] {
			n = n<<8 | uint64(b)
		}
	}
	f.rest = f.rest[size:]
	return n
}

// Record is a value as a drive stores it.
type Record struct {
	Version []byte // encoded; empty if the drive has no such key
	Value   []byte
	Tag     []byte // CRC32C of Value, big-endian
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func newRecord(v Version, value []byte) Record {
	v.Size = uint32(len(value))
	return Record{Version: v.encode(), Value: value, Tag: binary.BigEndian.AppendUint32(nil, crc32.Checksum(value, castagnoli))}
}

// whole returns r with its value, if that is known and undamaged. An empty
// value is known from the version alone.
func (r Record) whole() (Record, bool) {
	v, err := ParseVersion(r.Version)
	switch {
	case err != nil:
		return r, false
	case v.Size == 0:
		return Record{Version: r.Version, Tag: emptyTag}, true
	}
	return r, r.matches(v)
}

// matches reports whether r has the value of its version v, undamaged.
func (r Record) matches(v Version) bool {
	return len(r.Value) == int(v.Size) && len(r.Tag) == crc32.Size &&
		binary.BigEndian.Uint32(r.Tag) == crc32.Checksum(r.Value, castagnoli)
}

var emptyTag = make([]byte, crc32.Size)
