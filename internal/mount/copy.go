package mount

import (
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// errCopyByReading makes the kernel read and write the range itself.
const errCopyByReading = syscall.EOPNOTSUPP

// CopyFileRange lets an empty file share the whole of another's data, which is what cp asks for.
func (f *fileSystem) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (copied uint32, status fuse.Status) {
	status = f.status("copy_file_range", f.serve(func() error {
		from, to := f.nodes.get(in.NodeId), f.nodes.get(in.NodeIdOut)
		if from == nil || to == nil {
			return syscall.ESTALE
		}
		fromPath, toPath := f.nodes.pathOf(from), f.nodes.pathOf(to)
		if in.OffIn != 0 || in.OffOut != 0 || fromPath == toPath {
			return errCopyByReading
		}
		defer f.paths.lockBoth(fromPath, toPath)()
		if f.nodes.pathOf(from) != fromPath || f.nodes.pathOf(to) != toPath {
			return errCopyByReading
		}
		size := uint64(from.buffer.size)
		if from.buffer.changed || to.buffer.size > 0 || size == 0 || size > min(in.Len, math.MaxUint32) {
			return errCopyByReading
		}
		if err := f.share(from, to); err != nil {
			return naming(toPath, err)
		}
		copied = uint32(size)
		return nil
	}))
	return copied, status
}

// share gives one file the content of another, and leaves it its own attributes.
func (f *fileSystem) share(from, to *node) error {
	to.touch()
	f.noteChange(to)
	info, err := f.bucket.Copy(f.ctx, to.name(), object.Source{Name: from.name(), If: from.sameContent}, object.CopyOptions{
		If: object.IfVersion(to.info.Version),
		Amend: func(a *object.Attributes) error {
			checksums := a.Checksums
			*a = to.info.Attributes
			a.Checksums = checksums
			to.amend(a)
			return nil
		},
	})
	if errors.Is(err, errReplaced) || errors.Is(err, object.ErrConflict) || errors.Is(err, object.ErrNotFound) {
		return errCopyByReading
	} else if err != nil {
		return err
	}
	f.settle(to, info)
	return nil
}
