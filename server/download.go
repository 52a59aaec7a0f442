package server

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	snapfile "github.com/kinetickv/kinetickv/internal/snapshot"
)

const (
	// chunkSize keeps a part of a snapshot file well within a frame.
	chunkSize = 2 << 20
	// A file of several chunks is kept for downloadTime, unless maxDownloads follow it.
	maxDownloads = 8
	downloadTime = time.Minute
)

// downloads holds the snapshot files that are being read.
type downloads struct {
	mu    sync.Mutex
	files []api.SnapshotChunk // each with all of its Data; oldest first
}

func (d *downloads) keep(file api.SnapshotChunk) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.files = append(slices.Delete(d.files, 0, max(len(d.files)+1-maxDownloads, 0)), file)
	id := file.ID
	time.AfterFunc(downloadTime, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.files = slices.DeleteFunc(d.files, func(f api.SnapshotChunk) bool { return f.ID == id })
	})
}

func (d *downloads) chunk(id uint64, offset int) (api.SnapshotChunk, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.files, func(f api.SnapshotChunk) bool { return f.ID == id })
	if i < 0 {
		return api.SnapshotChunk{}, fmt.Errorf("%w: that snapshot has expired, or the leader has changed; start again", fsm.ErrStale)
	}
	part := d.files[i]
	if offset < 0 || offset >= part.Size {
		return api.SnapshotChunk{}, fmt.Errorf("%w: the offset %d is outside the snapshot's %d bytes", fsm.ErrInvalid, offset, part.Size)
	}
	part.Data = part.Data[offset:min(offset+chunkSize, part.Size)]
	return part, nil
}

// readSnapshot answers an operator, or another region that is recovering.
func (s *Server) readSnapshot(term *leader.Leader, ctx context.Context, args api.SnapshotArgs) (api.SnapshotChunk, error) { //nolint:revive // shaped like a method of Leader
	g := s.group.Load()
	if args.ID != 0 || args.Offset != 0 {
		return g.downloads.chunk(args.ID, args.Offset)
	}
	if err := g.confirm(ctx); err != nil {
		return api.SnapshotChunk{}, err
	}
	data, err := snapfile.Encode(term.State(), time.Now())
	file := api.SnapshotChunk{ID: rand.Uint64()>>12 | 1, Size: len(data), Data: data}
	if len(data) > chunkSize {
		g.downloads.keep(file)
		file.Data = data[:chunkSize]
	}
	return file, err
}
