package pebbledb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// Pebble takes a bad chunk in its newest log for a torn write, and drops all from
// there on, unless a later block vouches for the chunk. None does for the last block,
// nor in a new store's first log. A drive would then go back in time unnoticed.
//
// A chunk is: checksum (4), payload size (2), type (1), log number (4), from type
// firstSyncType the offset up to which the log was synced (8), and the payload.
const (
	logBlock                      = 32 << 10
	shortHeader, longHeader       = 11, 19
	firstType, firstSyncType      = 5, 9
	lastType                      = 12
	sizeAt, typeAt, logAt, syncAt = 4, 6, 7, 11
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checkTail fails if the newest log ends in damage that no torn write explains.
func checkTail(files vfs.FS, dir string) error {
	names, err := files.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	newest, number := "", uint64(0)
	for _, name := range names {
		if n, err := strconv.ParseUint(strings.TrimSuffix(name, ".log"), 10, 64); err == nil && n > number {
			newest, number = name, n
		}
	}
	if newest == "" {
		return err
	}
	f, err := files.Open(files.PathJoin(dir, newest))
	if err != nil {
		return err
	}
	log, err := io.ReadAll(f) // about a memtable's size
	if err := errors.Join(err, f.Close()); err != nil {
		return err
	}
	if at, damaged := damageIn(log, uint32(number)); damaged {
		return fmt.Errorf("%w: %s has a bad chunk at offset %d", engine.ErrDamaged, newest, at)
	}
	return nil
}

func damageIn(log []byte, number uint32) (at int, damaged bool) {
	block := func(at int) []byte { return log[at:min(len(log), at-at%logBlock+logBlock)] }
	for at < len(log) {
		if size, _ := chunk(block(at), number); size > 0 {
			at += size
		} else if rest := logBlock - at%logBlock; rest < longHeader && !oneBitOff(block(at), number) {
			at += rest // padding
		} else {
			break
		}
	}
	if at >= len(log) {
		return at, false
	}
	for later := at + 1; later < len(log); later++ {
		if _, synced := chunk(block(later), number); synced > uint64(at) {
			return at, true
		}
	}
	return at, oneBitOff(block(at), number)
}

// chunk returns the size of the sound chunk at the start of b, or 0.
func chunk(b []byte, number uint32) (size int, synced uint64) {
	le := binary.LittleEndian
	if len(b) < shortHeader || b[typeAt] < firstType || b[typeAt] > lastType || le.Uint32(b[logAt:]) != number {
		return 0, 0
	}
	if size = shortHeader + int(le.Uint16(b[sizeAt:])); b[typeAt] >= firstSyncType {
		size += longHeader - shortHeader
	}
	if size > len(b) {
		return 0, 0
	}
	if sum := crc32.Checksum(b[typeAt:size], castagnoli); (sum>>15|sum<<17)+0xa282ead8 != le.Uint32(b) { // Pebble's masking
		return 0, 0
	}
	if b[typeAt] >= firstSyncType {
		synced = le.Uint64(b[syncAt:])
	}
	return size, synced
}

// oneBitOff reports whether changing one bit would make a sound chunk of b's start.
func oneBitOff(b []byte, number uint32) bool {
	if len(b) < shortHeader {
		return false
	}
	reach := min(len(b), longHeader+int(binary.LittleEndian.Uint16(b[sizeAt:])))
	for bit := range 8 * reach {
		b[bit/8] ^= 1 << (bit % 8)
		size, _ := chunk(b, number)
		if b[bit/8] ^= 1 << (bit % 8); size > 0 {
			return true
		}
	}
	return false
}
