package server

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
)

func TestALargeSnapshotIsReadInChunks(t *testing.T) {
	var d downloads
	whole := make([]byte, 2*chunkSize+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(whole)
	for id := range uint64(maxDownloads + 1) {
		d.keep(api.SnapshotChunk{ID: id + 1, Size: len(whole), Data: whole})
	}
	var read []byte
	for len(read) < len(whole) {
		chunk, err := d.chunk(2, len(read))
		if err != nil || len(chunk.Data) > chunkSize {
			t.Fatalf("%d bytes, and %v", len(chunk.Data), err)
		}
		read = append(read, chunk.Data...)
	}
	if !bytes.Equal(read, whole) {
		t.Error("the chunks do not make up the file")
	}
	if _, err := d.chunk(1, 0); !errors.Is(err, fsm.ErrStale) {
		t.Errorf("the oldest download gave %v", err)
	}
	for _, offset := range []int{-1, len(whole)} {
		if _, err := d.chunk(2, offset); !errors.Is(err, fsm.ErrInvalid) {
			t.Errorf("the offset %d gave %v", offset, err)
		}
	}
}
