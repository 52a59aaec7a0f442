package mount

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// GetAttr answers for a file from memory: a lookup has just refreshed it, or it is open.
func (f *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	how := shared
	if n := f.nodes.get(in.NodeId); n != nil && n.isFolder() {
		how = exclusive
	}
	return f.onNode("getattr", in.NodeId, how, func(n *node) error {
		if err := f.refreshFolder(n); err != nil {
			return err
		}
		n.fillAttr(&out.Attr)
		out.SetTimeout(n.ttl())
		return nil
	})
}

// SetAttr is chmod, chown, utimes and truncate. A change is stored at once, unless a close
// is sure to follow that will store it along with the file's data.
func (f *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return f.onNode("setattr", in.NodeId, exclusive, func(n *node) error {
		if err := f.mayChange(n); err != nil {
			return err
		}
		handle, _ := in.GetFh()
		later := n.isDirty() || handle == writeHandle
		if size, ok := in.GetSize(); ok {
			if size > object.MaxSize {
				return syscall.EFBIG
			}
			n.buffer.truncate(int64(size))
			n.touch()
		}
		n.setAttr(in)
		if later {
			f.noteChange(n)
		} else if err := f.commit(n, nil); err != nil {
			f.settle(n, n.info)
			return err
		}
		n.fillAttr(&out.Attr)
		out.SetTimeout(n.ttl())
		return nil
	})
}

// mayChange refuses a change to a node that has no object to take it.
func (f *fileSystem) mayChange(n *node) error {
	switch {
	case f.readOnly:
		return syscall.EROFS
	case n.unlinked && n.opens == 0:
		return syscall.ESTALE
	}
	return nil
}

func (n *node) setAttr(in *fuse.SetAttrIn) {
	n.ctime = time.Now()
	if mode, ok := in.GetMode(); ok {
		n.attr.Mode, n.changed = n.kind|mode&permissionBits, n.changed|fieldMode
	}
	if uid, ok := in.GetUID(); ok {
		n.attr.UID, n.changed = uid, n.changed|fieldUID
	}
	if gid, ok := in.GetGID(); ok {
		n.attr.GID, n.changed = gid, n.changed|fieldGID
	}
	if atime, ok := in.GetATime(); ok {
		n.attr.Atime, n.changed = atime, n.changed|fieldAtime
	}
	if mtime, ok := in.GetMTime(); ok {
		n.attr.Mtime, n.changed = mtime, n.changed|fieldMtime
	}
}
