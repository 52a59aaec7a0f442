package replica

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A drive key is: layout format (1 byte), table id (4), kind (1), routing key.
// A table is contiguous, so an ACL scope can name it.
const (
	layoutFormat = 1
	sectionSize  = 6
	hashSize     = 8

	// KeyOverhead is the most that a drive key adds to a user's key, counting
	// the byte that a scan appends to resume after it.
	KeyOverhead = sectionSize + hashSize + 1
	// MaxValueSize is Kinetic's limit, since values are stored as given.
	MaxValueSize = 1 << 20
)

// TableID names a table on the drives. Ids are never reused.
type TableID uint32

// CatalogueTable is reserved for the list of tables.
const CatalogueTable TableID = 0

// LayoutPrefix returns what every table's drive keys start with.
func LayoutPrefix() []byte { return []byte{layoutFormat} }

// Prefix returns what the table's drive keys start with.
func (t TableID) Prefix() []byte { return binary.BigEndian.AppendUint32(LayoutPrefix(), uint32(t)) }

// DataKey returns the drive key of a routing key's value.
func (t TableID) DataKey(key rangetable.Key) []byte { return section(t, kindData).Key(key) }

// kind tells a key's data from the two Paxos records beside it.
type kind byte

const (
	kindData kind = iota
	kindPromise
	kindAccept
)

// Section is the prefix that one table's records of one kind share. Within it,
// drive keys are in routing order.
type Section [sectionSize]byte

func section(table TableID, k kind) Section {
	s := Section{0: layoutFormat, sectionSize - 1: byte(k)}
	binary.BigEndian.PutUint32(s[1:], uint32(table))
	return s
}

// Table returns the table that the section is part of.
func (s Section) Table() TableID { return TableID(binary.BigEndian.Uint32(s[1:])) }

func (s Section) kind() kind { return kind(s[sectionSize-1]) }

// Key returns the drive key of a routing key.
func (s Section) Key(key rangetable.Key) []byte {
	return append(append(make([]byte, 0, sectionSize+len(key)), s[:]...), key...)
}

// Bounds returns the drive keys [start, end) that a span covers.
func (s Section) Bounds(span rangetable.Span) (start, end []byte) {
	if span.End == "" {
		return s.Key(span.Start), []byte(rangetable.Prefix(rangetable.Key(s[:])).End)
	}
	return s.Key(span.Start), s.Key(span.End)
}

// SplitKey takes a drive key apart. It is not ok if the key has another layout.
func SplitKey(key []byte) (s Section, routing rangetable.Key, ok bool) {
	if len(key) < sectionSize || key[0] != layoutFormat {
		return s, "", false
	}
	return Section(key), rangetable.Key(key[sectionSize:]), true
}

// AllSections returns the drive keys [start, end) of every table.
func AllSections() (start, end []byte) { return []byte{layoutFormat}, []byte{layoutFormat + 1} }

// Hashed returns the routing key of a hashed table's key: its XXH64, then the
// key itself. Jobs thus treat hashed and ordered tables alike.
func Hashed(key []byte) rangetable.Key {
	routing := binary.BigEndian.AppendUint64(make([]byte, 0, hashSize+len(key)), xxhash.Sum64(key))
	return rangetable.Key(append(routing, key...))
}

// Unhashed is the inverse of Hashed.
func Unhashed(key rangetable.Key) []byte { return []byte(key[min(hashSize, len(key)):]) }
