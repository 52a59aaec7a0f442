package ycsb

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
)

const (
	// KeySize is that of every key: a prefix, and a 48-bit id in hexadecimal.
	KeySize    = 16
	prefixSize = 4
	idMask     = 1<<48 - 1
	// MinValueSize leaves room for a value's header.
	MinValueSize = 16
	// MaxKeys bounds a load. Checking scans takes 8 bytes of memory for each key.
	MaxKeys = 1_000_000_000
	// noiseSize is so much more than a compressor's block that values hardly overlap in one.
	noiseSize = 4 << 20
)

// Dataset is a set of keys in one store, at first empty. Runs on it must not overlap,
// and after one has failed it is of no more use.
//
// A value is a nonce, its key's id masked by that nonce, and a piece of noise that the
// nonce selects. So it does not compress, and a comparison finds any damage.
type Dataset struct {
	store     Store
	prefix    string
	valueSize int
	seed      uint64
	noise     []byte

	keys   int      // those with a lower index have been written
	runs   uint64   // so that each draws other numbers
	sorted []uint64 // the ids of the keys, as of the last run that scanned
}

// NewDataset returns a dataset whose keys start with a prefix of four letters.
func NewDataset(store Store, prefix string, valueSize int, seed uint64) (*Dataset, error) {
	if len(prefix) != prefixSize || valueSize < MinValueSize {
		return nil, fmt.Errorf("a dataset needs a prefix of %d bytes, and values of at least %d", prefixSize, MinValueSize)
	}
	d := &Dataset{store: store, prefix: prefix, valueSize: valueSize, seed: seed, noise: make([]byte, noiseSize+valueSize)}
	var state [32]byte
	binary.LittleEndian.PutUint64(state[:], seed)
	_, _ = rand.NewChaCha8(state).Read(d.noise) // never fails
	return d, nil
}

// Len returns how many keys have been written.
func (d *Dataset) Len() int { return d.keys }

// Keys lists the keys, oldest first. It reuses the slice.
func (d *Dataset) Keys() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var buffer [KeySize]byte
		for i := 0; i < d.keys && yield(d.key(&buffer, idOf(uint64(i)))); {
			i++
		}
	}
}

// idOf is a bijection on 48 bits, so that keys are inserted in no order.
func idOf(index uint64) uint64 {
	id := (index + 1) * 0x9e3779b97f4b & idMask
	id = (id ^ id>>24) * 0xbf58476d1ce5 & idMask
	return id ^ id>>24
}

func (d *Dataset) key(buffer *[KeySize]byte, id uint64) []byte {
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], id)
	copy(buffer[:], d.prefix)
	hex.Encode(buffer[prefixSize:], raw[2:])
	return buffer[:]
}

func (d *Dataset) parseKey(key []byte) (id uint64, ok bool) {
	if len(key) != KeySize || string(key[:prefixSize]) != d.prefix {
		return 0, false
	}
	var raw [8]byte
	_, err := hex.Decode(raw[2:], key[prefixSize:])
	return binary.BigEndian.Uint64(raw[:]), err == nil
}

// mask is a bijection too, so a damaged nonce changes the id that a value names.
func mask(nonce uint64) uint64 { return (nonce ^ nonce>>32) * 0x94d049bb133111eb }

func (d *Dataset) body(nonce uint64) []byte {
	return d.noise[nonce%noiseSize:][:d.valueSize-MinValueSize]
}

func (d *Dataset) fill(value []byte, id, nonce uint64) {
	binary.LittleEndian.PutUint64(value, nonce)
	binary.LittleEndian.PutUint64(value[8:], id^mask(nonce))
	copy(value[MinValueSize:], d.body(nonce))
}

func (d *Dataset) checkValue(value []byte, id uint64) error {
	if len(value) != d.valueSize {
		return fmt.Errorf("the value has %d bytes, not %d", len(value), d.valueSize)
	}
	nonce := binary.LittleEndian.Uint64(value)
	if named := binary.LittleEndian.Uint64(value[8:]) ^ mask(nonce); named != id {
		return fmt.Errorf("the value is that of %s%012x, not of %[1]s%012[3]x", d.prefix, named, id)
	}
	if !bytes.Equal(value[MinValueSize:], d.body(nonce)) {
		return fmt.Errorf("the value of %s%012x is damaged", d.prefix, id)
	}
	return nil
}

func (d *Dataset) sortKeys() {
	for i := len(d.sorted); i < d.keys; i++ {
		d.sorted = append(d.sorted, idOf(uint64(i)))
	}
	slices.Sort(d.sorted)
}
