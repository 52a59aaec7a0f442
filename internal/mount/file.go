package mount

import (
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// All who have a file open share its node, so a handle only says whether it may write.
const (
	readHandle = 1 + iota
	writeHandle
)

// maxLinkSize is the longest target that the kernel takes.
const maxLinkSize = 4095

func handleFor(flags uint32) uint64 {
	if flags&syscall.O_ACCMODE == syscall.O_RDONLY {
		return readHandle
	}
	return writeHandle
}

// Open leaves FOPEN_KEEP_CACHE unset, so the kernel drops the file's pages.
func (f *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return f.onNode("open", in.NodeId, exclusive, func(n *node) error {
		if out.Fh = handleFor(in.Flags); out.Fh == writeHandle && f.readOnly {
			return syscall.EROFS
		}
		if n.opens == 0 {
			reader, err := f.openObject(n)
			if err != nil {
				return err
			}
			f.observe(n, reader.Info())
			n.reader, n.unlinked = reader, false
		}
		n.opens++
		return nil
	})
}

// openObject opens whatever content a node's object has now. If the object has gone
// since the lookup, ESTALE makes the kernel look the name up again.
func (f *fileSystem) openObject(n *node) (*object.Reader, error) {
	reader, err := f.bucket.Open(f.ctx, n.name())
	if errors.Is(err, object.ErrNotFound) {
		return nil, syscall.ESTALE
	} else if err != nil {
		return nil, err
	}
	if kindOf(reader.Info()) != n.kind {
		_ = reader.Close()
		return nil, syscall.ESTALE
	}
	return reader, nil
}

func (f *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, p []byte) (fuse.ReadResult, fuse.Status) {
	size := 0
	status := f.onNode("read", in.NodeId, shared, func(n *node) (err error) {
		size, err = n.buffer.read(p, int64(in.Offset), func(p []byte, offset int64) error {
			reader, err := f.readerOf(n)
			if err != nil {
				return err
			}
			if got, err := reader.ReadAt(p, offset); got < len(p) {
				return fmt.Errorf("read at %d: %w", offset, err)
			}
			return nil
		})
		return err
	})
	if !status.Ok() {
		return nil, status
	}
	return fuse.ReadResultData(p[:size]), status
}

// readerOf returns a reader of an open file's stored content. A commit closes the last one.
func (f *fileSystem) readerOf(n *node) (*object.Reader, error) {
	n.readerMu.Lock()
	defer n.readerMu.Unlock()
	if n.reader == nil {
		reader, err := f.openObject(n)
		if err != nil {
			return nil, err
		}
		if reader.Info().ETag != n.info.ETag {
			_ = reader.Close()
			return nil, errReplaced
		}
		n.reader = reader
	}
	return n.reader, nil
}

// Write spills once it has the data. If that fails, the next write, fsync or close must
// succeed at it first, so a write that fails has changed nothing.
func (f *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, p []byte) (uint32, fuse.Status) {
	status := f.onNode("write", in.NodeId, exclusive, func(n *node) error {
		offset := in.Offset
		// The kernel's idea of the end may date from before the open.
		if in.Flags&syscall.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
			offset = uint64(n.buffer.size)
		}
		if offset > object.MaxSize-uint64(len(p)) {
			return syscall.EFBIG
		}
		if err := f.spill(n); err != nil {
			return err
		}
		n.buffer.write(p, int64(offset))
		n.touch()
		f.noteChange(n)
		f.status("spill", naming(n.path, f.spill(n)))
		return nil
	})
	if !status.Ok() {
		return 0, status
	}
	return uint32(len(p)), status
}

// Flush is close(2).
func (f *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if in.Fh != writeHandle {
		return fuse.OK
	}
	return f.onNode("close", in.NodeId, exclusive, f.flush)
}

func (f *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.onNode("fsync", in.NodeId, exclusive, f.flush)
}

// Release comes some time after a handle's last close, and nobody hears its answer.
func (f *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f.onNode("release", in.NodeId, exclusive, func(n *node) error {
		if n.opens > 1 {
			n.opens--
			if in.Fh == writeHandle { // it may have been written through a mapping since the close
				return f.flush(n)
			}
			return nil
		}
		return f.lastClose(n)
	})
}

// lastClose stores what it can of a file, and frees the rest.
func (f *fileSystem) lastClose(n *node) error {
	err := f.flush(n)
	if err != nil {
		err = fmt.Errorf("its last changes are lost: %w", err)
	}
	f.settle(n, n.info)
	n.closeReader()
	n.opens = 0
	if n.unlinked {
		f.discard(n.path)
	}
	return err
}

func (f *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = f.onNode("readlink", in.NodeId, shared, func(n *node) error {
		reader, err := f.openObject(n)
		if err != nil {
			return err
		}
		defer func() { _ = reader.Close() }()
		if reader.Info().Size > maxLinkSize {
			return syscall.ENAMETOOLONG
		}
		target, err = io.ReadAll(reader)
		return err
	})
	return target, status
}
