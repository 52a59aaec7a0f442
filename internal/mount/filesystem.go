package mount

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/object"
)

var errReplaced = errors.New("changed or removed elsewhere while open")

type limits struct {
	// file, total and age bound the data that is written and not yet stored.
	file, total int64
	age         time.Duration
	// folderRename bounds the objects in a folder that is renamed, as the whole mount waits.
	folderRename int
	// page bounds the names that an open folder holds.
	page int
}

var defaultLimits = limits{file: 16 << 20, total: 128 << 20, age: 30 * time.Second, folderRename: 10000, page: 1000}

// fileSystem answers the kernel. It uses go-fuse's raw interface, because the tree of the
// higher one changes only after a rename has returned, when a write could already have
// gone to the old name.
//
// A request holds tree shared, and then the lock of each path that it touches, until the
// store has answered. So this mount's own changes to an object never race, and a changed
// ETag always means that someone else wrote. Only renaming a folder and stopping hold tree
// exclusively. Interrupts are ignored, as an abandoned change has no known outcome; the
// client's timeout bounds every call.
type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS, which the kernel turns into each call's own "unsupported"

	ctx      context.Context // has no deadline
	bucket   *object.Bucket
	log      *slog.Logger
	readOnly bool
	uid, gid uint32 // own what has no owner
	limits   limits

	tree     sync.RWMutex
	stopped  bool // guarded by tree
	paths    pathLocks
	nodes    *table
	listings listings
	dirty    atomic.Int64 // what all buffers hold
}

func newFileSystem(bucket *object.Bucket, o Options) *fileSystem {
	f := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		ctx:           context.Background(), bucket: bucket, log: o.Logger, readOnly: o.ReadOnly,
		uid: uint32(os.Getuid()), gid: uint32(os.Getgid()), limits: defaultLimits,
		paths: pathLocks{inUse: map[string]*pathLock{}},
		nodes: newTable(&node{kind: syscall.S_IFDIR}),
	}
	f.listings.open = map[uint64]*listing{}
	return f
}

// serve runs a request that holds tree shared.
func (f *fileSystem) serve(body func() error) error {
	f.tree.RLock()
	defer f.tree.RUnlock()
	if f.stopped {
		return syscall.ENOTCONN
	}
	return body()
}

// lockNode locks whatever path n has, which a rename may change during the wait.
func (f *fileSystem) lockNode(n *node, how access) (unlock func()) {
	for {
		path := f.nodes.pathOf(n)
		unlock = f.paths.lock(path, how)
		if f.nodes.pathOf(n) == path {
			return unlock
		}
		unlock()
	}
}

// withNode runs body with a node locked. The caller holds tree.
func (f *fileSystem) withNode(id uint64, how access, body func(n *node) error) error {
	n := f.nodes.get(id)
	if n == nil {
		return syscall.ESTALE
	}
	defer f.lockNode(n, how)()
	path := n.path
	return naming(path, body(n))
}

// onNode answers a request about one node.
func (f *fileSystem) onNode(op string, id uint64, how access, body func(n *node) error) fuse.Status {
	return f.status(op, f.serve(func() error { return f.withNode(id, how, body) }))
}

// childPath returns the path of a name in a folder. The caller holds tree.
func (f *fileSystem) childPath(folder uint64, name string) (string, error) {
	parent := f.nodes.get(folder)
	if parent == nil {
		return "", syscall.ESTALE
	}
	return join(f.nodes.pathOf(parent), name)
}

// withChild runs body with the path of a name in a folder locked. The caller holds tree.
func (f *fileSystem) withChild(folder uint64, name string, body func(path string) error) error {
	path, err := f.childPath(folder, name)
	if err != nil {
		return err
	}
	defer f.paths.lock(path, exclusive)()
	return naming(path, body(path))
}

func naming(path string, err error) error {
	if _, plain := err.(syscall.Errno); plain || err == nil { //nolint:errorlint // see status
		return err
	}
	return fmt.Errorf("%q: %w", path, err)
}

// status turns an error into an answer. A bare errno is the answer to a caller's mistake.
// Anything else is logged, since its errno cannot say what happened.
func (f *fileSystem) status(op string, err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, plain := err.(syscall.Errno); plain { //nolint:errorlint // a wrapped errno is the network's
		return fuse.Status(errno)
	}
	f.log.Warn("request failed", "op", op, "error", err)
	switch {
	case errors.Is(err, errReplaced), errors.Is(err, object.ErrGone), errors.Is(err, object.ErrNoBucket):
		return fuse.Status(syscall.ESTALE)
	case errors.Is(err, client.ErrNoSpace):
		return fuse.Status(syscall.ENOSPC)
	case errors.Is(err, client.ErrDenied):
		return fuse.EACCES
	}
	return fuse.EIO
}

// stop refuses all further requests, and stores what open files have not.
func (f *fileSystem) stop() error {
	f.tree.Lock()
	defer f.tree.Unlock()
	f.stopped = true
	var failures []error
	for _, n := range f.nodes.all() {
		if n.opens > 0 {
			failures = append(failures, naming(n.path, f.lastClose(n)))
		}
	}
	return errors.Join(failures...)
}

func (f *fileSystem) String() string { return "kkv" }

func (f *fileSystem) Forget(id, lookups uint64) { f.nodes.forget(id, lookups) }

// StatFs reports a petabyte free, since a bucket has no size of its own and many programs
// refuse to write where they see no room.
func (f *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	const unit, blocks, files = 4096, 1 << 50 / 4096, 1 << 32
	*out = fuse.StatfsOut{
		Bsize: unit, Frsize: unit, Blocks: blocks, Bfree: blocks, Bavail: blocks,
		Files: files, Ffree: files, NameLen: maxNameSize,
	}
	return fuse.OK
}
