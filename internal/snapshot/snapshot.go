// Package snapshot is the file that holds a copy of one region's metadata.
//
// It is the magic "KKVSNAP\n", a format (4 bytes), when it was taken (8, Unix
// seconds), the body's length (8), the body in msgpack, and a SHA-256 of all that.
// Numbers are big-endian. It holds no keys' values and no secret.
package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	magic = "KKVSNAP\n"
	// Format is the one that this version writes and reads.
	Format   = 1
	headSize = len(magic) + 4 + 8 + 8
	// maxSize is far above the few megabytes of a region with the most drives.
	maxSize = 256 << 20
)

// File is a snapshot that has passed every check.
type File struct {
	Taken time.Time
	State *fsm.State
	// Bytes is the whole file.
	Bytes []byte
}

// Encode returns the file for a state.
func Encode(s *fsm.State, taken time.Time) ([]byte, error) {
	snap := s.Snapshot()
	body, err := rpc.Marshal(&snap)
	if err != nil {
		return nil, err
	}
	data := binary.BigEndian.AppendUint32([]byte(magic), Format)
	data = binary.BigEndian.AppendUint64(data, uint64(taken.Unix()))
	data = append(binary.BigEndian.AppendUint64(data, uint64(len(body))), body...)
	sum := sha256.Sum256(data)
	return append(data, sum[:]...), nil
}

// Decode checks a file, and returns what it holds.
func Decode(data []byte) (File, error) {
	body, err := unwrap(data)
	if err != nil {
		return File{}, err
	}
	var snap fsm.Snapshot
	if err := rpc.Unmarshal(body, &snap); err != nil {
		return File{}, fmt.Errorf("its contents cannot be read: %w", err)
	}
	s, err := snap.Restore()
	if err != nil {
		return File{}, err
	}
	if _, known := s.FindRegion(s.Region); !known || s.Cluster == "" {
		return File{}, errors.New("it holds no region")
	}
	return File{Taken: time.Unix(int64(binary.BigEndian.Uint64(data[len(magic)+4:])), 0), State: s, Bytes: data}, nil
}

func unwrap(data []byte) (body []byte, err error) {
	if !bytes.HasPrefix([]byte(magic), data[:min(len(data), len(magic))]) {
		return nil, errors.New("it is not a snapshot")
	}
	if len(data) < headSize+sha256.Size {
		return nil, fmt.Errorf("it is cut short, at %d bytes", len(data))
	}
	if format := binary.BigEndian.Uint32(data[len(magic):]); format != Format {
		return nil, fmt.Errorf("it is in format %d, and this version reads format %d", format, Format)
	}
	end := len(data) - sha256.Size
	if want, have := binary.BigEndian.Uint64(data[headSize-8:]), uint64(end-headSize); want > have {
		return nil, fmt.Errorf("it is cut short, by %d bytes", want-have)
	}
	if sum := sha256.Sum256(data[:end]); !bytes.Equal(sum[:], data[end:]) {
		return nil, errors.New("it is damaged: its checksum is wrong")
	}
	return data[headSize:end], nil
}

// Read checks the file at a path, and returns what it holds.
func Read(path string) (File, error) {
	f, err := os.Open(path)
	if err != nil {
		return File{}, err
	}
	defer f.Close() //nolint:errcheck // nothing was written
	data, err := io.ReadAll(io.LimitReader(f, maxSize))
	if err != nil {
		return File{}, err
	}
	file, err := Decode(data)
	if err != nil {
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// Fetch takes a snapshot of all that a region has committed.
func Fetch(ctx context.Context, caller *api.Caller, region string) (File, error) {
	var data []byte
	for id := uint64(0); ; {
		chunk, err := api.Ask(ctx, caller, region, api.SnapshotRead, api.SnapshotArgs{ID: id, Offset: len(data)})
		if err != nil {
			return File{}, err
		}
		if len(chunk.Data) == 0 || chunk.Size > maxSize {
			return File{}, fmt.Errorf("region %s sent %d bytes of a snapshot of %d", region, len(data), chunk.Size)
		}
		if id, data = chunk.ID, append(data, chunk.Data...); len(data) >= chunk.Size {
			break
		}
	}
	file, err := Decode(data)
	if err == nil && file.State.Region != region {
		err = fmt.Errorf("it is of region %s", file.State.Region)
	}
	if err != nil {
		return File{}, fmt.Errorf("the snapshot from region %s: %w", region, err)
	}
	return file, nil
}
