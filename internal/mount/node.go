package mount

import (
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

const (
	permissionBits = 0o7777
	// blockSize is the size of read and write that programs are told to prefer.
	blockSize = 128 << 10
	// folderTTL is how long a folder's existence and attributes are believed. A file's
	// never are: the kernel must ask at every open.
	folderTTL = time.Second
)

// node is a file, folder or link that the kernel knows. The lock of its path guards it.
// While a file is open, it stays with one content of its object, which the ETag names:
// only the node's own commits move it on.
type node struct {
	id      uint64
	kind    uint32 // the type bits of its mode; they never change
	path    string // changed only through the table
	lookups uint64 // guarded by the table

	info    object.Info // as last seen; without a Version for a folder that is only implied
	checked time.Time   // when that was
	attr    object.POSIX
	changed attrFields // those of attr that are not yet stored
	ctime   time.Time
	buffer  buffer
	counted int64 // how much of the buffer the file system's total includes

	opens     int
	unlinked  bool        // if so and open, its path is in unlinkedFolder
	writeBack *time.Timer // set from a change until it is stored, or never can be

	readerMu sync.Mutex // lets readers, who share the path's lock, open the reader
	reader   *object.Reader
}

type attrFields uint8

const (
	fieldMode attrFields = 1 << iota
	fieldUID
	fieldGID
	fieldAtime
	fieldMtime
)

func (n *node) isFolder() bool  { return n.kind == syscall.S_IFDIR }
func (n *node) isImplied() bool { return n.isFolder() && n.info.Version == "" }
func (n *node) isDirty() bool   { return n.buffer.changed || n.changed != 0 }
func (n *node) name() string    { return objectName(n.path, n.kind) }

// kindOf returns the type of an object that is not a folder's marker.
func kindOf(info object.Info) uint32 {
	if info.POSIX != nil {
		switch kind := info.POSIX.Mode & syscall.S_IFMT; kind {
		case syscall.S_IFLNK, syscall.S_IFIFO, syscall.S_IFSOCK:
			return kind
		}
	}
	return syscall.S_IFREG
}

// sameContent is the condition of every change to an open file.
func (n *node) sameContent(current *object.Info) error {
	if current == nil || current.ETag != n.info.ETag {
		return errReplaced
	}
	return nil
}

// touch notes a change to the data.
func (n *node) touch() {
	n.ctime = time.Now()
	n.attr.Mtime = n.ctime
	n.changed |= fieldMtime
}

// over returns base with the node's unstored changes, so that those which others made
// to the remaining fields survive.
func (n *node) over(base object.POSIX) object.POSIX {
	if n.changed&fieldMode != 0 {
		base.Mode = n.attr.Mode
	}
	if n.changed&fieldUID != 0 {
		base.UID = n.attr.UID
	}
	if n.changed&fieldGID != 0 {
		base.GID = n.attr.GID
	}
	if n.changed&fieldAtime != 0 {
		base.Atime = n.attr.Atime
	}
	if n.changed&fieldMtime != 0 {
		base.Mtime = n.attr.Mtime
	}
	return base
}

// amend puts the node's unstored attributes into an object's.
func (n *node) amend(a *object.Attributes) {
	attr := n.attr
	if a.POSIX != nil {
		attr = n.over(*a.POSIX)
	}
	a.POSIX = &attr
}

// observe takes in news of the node's object, and keeps unstored changes. If the node is
// open, the object must have the content that it had.
func (f *fileSystem) observe(n *node, info object.Info) {
	attr := object.POSIX{Mode: 0o644, UID: f.uid, GID: f.gid, Atime: info.Modified, Mtime: info.Modified}
	if info.POSIX != nil {
		attr = *info.POSIX
	} else if n.isFolder() {
		attr.Mode = 0o755
	}
	attr.Mode = n.kind | attr.Mode&permissionBits
	n.info, n.attr, n.checked = info, n.over(attr), time.Now()
	if !n.isDirty() {
		n.ctime, n.buffer = info.Changed, cleanBuffer(info.Size)
	}
}

// settle makes a node equal to an object, and drops its unstored changes.
func (f *fileSystem) settle(n *node, info object.Info) {
	if info.ETag != n.info.ETag {
		n.closeReader()
	}
	n.buffer, n.changed = buffer{}, 0
	n.stopWriteBack()
	f.observe(n, info)
	f.count(n)
}

func (n *node) closeReader() {
	if n.reader != nil {
		_ = n.reader.Close() // it holds nothing unwritten
		n.reader = nil
	}
}

func (n *node) stopWriteBack() {
	if n.writeBack != nil {
		n.writeBack.Stop()
		n.writeBack = nil
	}
}

func (n *node) fillAttr(out *fuse.Attr) {
	size := uint64(n.buffer.size)
	// A folder's one link tells find and its kin that subfolders are not counted.
	*out = fuse.Attr{
		Ino: n.id, Size: size, Blocks: (size + 511) / 512, Blksize: blockSize, Mode: n.attr.Mode, Nlink: 1,
		Owner: fuse.Owner{Uid: n.attr.UID, Gid: n.attr.GID},
	}
	if n.unlinked {
		out.Nlink = 0
	}
	out.SetTimes(&n.attr.Atime, &n.attr.Mtime, &n.ctime)
}

// ttl returns how much longer the kernel may believe what it is told of the node.
func (n *node) ttl() time.Duration {
	if !n.isFolder() {
		return 0
	}
	return max(0, folderTTL-time.Since(n.checked))
}
