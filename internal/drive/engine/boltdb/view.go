package boltdb

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"runtime/debug"

	"go.etcd.io/bbolt"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// seal returns what is stored: the value, then the CRC32C of the key and the value.
func seal(key, value []byte) []byte {
	sealed := append(make([]byte, 0, len(value)+crc32.Size), value...)
	return binary.BigEndian.AppendUint32(sealed, checksum(key, value))
}

func unseal(key, sealed []byte) ([]byte, error) {
	size := len(sealed) - crc32.Size
	if size < 0 || binary.BigEndian.Uint32(sealed[size:]) != checksum(key, sealed[:size]) {
		return nil, fmt.Errorf("%w: a record fails its checksum", engine.ErrDamaged)
	}
	return sealed[:size:size], nil
}

type view struct{ tx *bbolt.Tx }

func (v view) Get(dst, key []byte) (value []byte, err error) {
	defer survive(&err, debug.SetPanicOnFault(true))
	sealed := v.tx.Bucket(bucket).Get(key)
	if sealed == nil {
		return nil, engine.ErrNotFound
	}
	if value, err = unseal(key, sealed); err != nil {
		return nil, err
	}
	return append(dst, value...), nil
}

func (v view) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) (err error) {
	defer survive(&err, debug.SetPanicOnFault(true))
	c := v.tx.Bucket(bucket).Cursor()
	var key, sealed []byte
	next := c.Prev
	if !reverse {
		next = c.Next
		key, sealed = c.Seek(start)
	} else if above, _ := c.Seek(end); above == nil {
		key, sealed = c.Last()
	} else {
		key, sealed = c.Prev()
	}
	for ; key != nil && bytes.Compare(key, start) >= 0 && bytes.Compare(key, end) < 0; key, sealed = next() {
		value, err := unseal(key, sealed)
		if err != nil || !visit(key, value) {
			return err
		}
	}
	return nil
}

func (v view) Release() { _ = v.tx.Rollback() } // fails only if released twice
