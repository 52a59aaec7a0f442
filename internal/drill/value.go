package drill

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
)

// valueID numbers the values that a drill writes, from 1.
type valueID uint64

const (
	absent valueID = 0
	// garbled stands for bytes that nobody wrote.
	garbled valueID = math.MaxUint64

	headSize = 8 + 4
)

func (v valueID) String() string {
	switch v {
	case absent:
		return "-"
	case garbled:
		return "garbled"
	}
	return fmt.Sprintf("#%d", uint64(v))
}

// bytes returns the id and the size, and then noise that follows from them.
func (v valueID) bytes(size int) []byte {
	b := make([]byte, max(size, 2*headSize))
	binary.BigEndian.PutUint64(b, uint64(v))
	binary.BigEndian.PutUint32(b[8:], uint32(len(b)))
	var seed [32]byte
	copy(seed[:], b[:headSize])
	_, _ = rand.NewChaCha8(seed).Read(b[headSize:]) // never fails
	return b
}

func identify(value []byte) valueID {
	if len(value) >= headSize {
		if v := valueID(binary.BigEndian.Uint64(value)); v != absent && bytes.Equal(value, v.bytes(len(value))) {
			return v
		}
	}
	return garbled
}
