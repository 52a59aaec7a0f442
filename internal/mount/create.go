package mount

import (
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// creation describes a new entry of a folder.
type creation struct {
	name    string
	mode    uint32 // with its type bits
	content string
	open    bool
}

// Create stores the empty file at once, so O_EXCL holds across mounts.
func (f *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	out.Fh = handleFor(in.Flags)
	status := f.create("create", &in.InHeader, creation{name: name, mode: syscall.S_IFREG | in.Mode&permissionBits, open: true}, &out.EntryOut)
	if status == fuse.Status(syscall.EEXIST) && in.Flags&syscall.O_EXCL == 0 {
		return fuse.Status(syscall.ESTALE) // the kernel looks again, and opens the rival's file
	}
	return status
}

func (f *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.create("mkdir", &in.InHeader, creation{name: name, mode: syscall.S_IFDIR | in.Mode&permissionBits}, out)
}

func (f *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.create("symlink", in, creation{name: name, mode: syscall.S_IFLNK | 0o777, content: target}, out)
}

func (f *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	switch in.Mode & syscall.S_IFMT {
	case syscall.S_IFREG, syscall.S_IFIFO, syscall.S_IFSOCK:
		return f.create("mknod", &in.InHeader, creation{name: name, mode: in.Mode}, out)
	}
	return fuse.EPERM
}

// Link fails as on any file system without hard links: an object has one name.
func (f *fileSystem) Link(<-chan struct{}, *fuse.LinkIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (f *fileSystem) create(op string, in *fuse.InHeader, c creation, out *fuse.EntryOut) fuse.Status {
	return f.status(op, f.serve(func() error {
		now := time.Now()
		attr := object.POSIX{Mode: c.mode, UID: in.Uid, GID: in.Gid, Atime: now, Mtime: now}
		if err := f.withNode(in.NodeId, shared, func(parent *node) error {
			inherit(&attr, parent.attr)
			return f.mayChange(parent)
		}); err != nil {
			return err
		}
		return f.withChild(in.NodeId, c.name, func(path string) error {
			n := &node{kind: c.mode & syscall.S_IFMT, path: path}
			if err := f.putNew(n, attr, c.content); err != nil {
				return err
			}
			if c.open {
				n.opens = 1
			}
			f.announce(n, out)
			return nil
		})
	}))
}

// inherit applies a folder's set-group-ID bit to something new in it.
func inherit(attr *object.POSIX, folder object.POSIX) {
	if folder.Mode&syscall.S_ISGID == 0 {
		return
	}
	attr.GID = folder.GID
	if attr.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		attr.Mode |= syscall.S_ISGID
	}
}

// putNew stores a node's object, unless there is one.
func (f *fileSystem) putNew(n *node, attr object.POSIX, content string) error {
	switch {
	case n.path == privateName:
		return syscall.EPERM
	case len(n.name()) > object.MaxNameSize:
		return syscall.ENAMETOOLONG
	}
	info, err := f.bucket.Put(f.ctx, n.name(), strings.NewReader(content),
		object.PutOptions{Attributes: object.Attributes{POSIX: &attr}, If: object.IfAbsent()})
	if errors.Is(err, object.ErrConflict) {
		return syscall.EEXIST
	} else if err != nil {
		return err
	}
	f.observe(n, info)
	return nil
}
