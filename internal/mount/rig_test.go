package mount

import (
	"io"
	"log/slog"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/object"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a bucket of a test's own.
type rig struct {
	*testing.T
	cluster *dev.Cluster
	client  *client.Client
	bucket  *object.Bucket
}

// TestFileSystem plays the kernel's part, so it needs no FUSE.
func TestFileSystem(t *testing.T) {
	cluster := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3})
	kv := testutil.Client(t, cluster, "")
	store, err := object.Open(t.Context(), kv, object.Options{ManualCollection: true})
	must(t, err)
	for name, test := range map[string]func(rig){
		"model": testAgainstModel, "total-limit": testTotalLimit, "write-back": testWriteBack, "small-writes": testSmallWritesStaySmall,
		"close-to-open": testCloseToOpen, "rival-writers": testRivalWriters, "failed-write": testFailedWrite, "append": testAppend,
		"unlinked": testUnlinked, "abandoned": testAbandoned, "rename-under-load": testRenameUnderLoad, "folder-rename": testFolderRename,
		"write-back-again": testWriteBackAgain, "listing": testListing, "attributes": testAttributes, "refusals": testRefusals, "copy": testCopy,
	} {
		t.Run(name, func(t *testing.T) {
			bucket, err := store.CreateBucket(t.Context(), name, "")
			must(t, err)
			test(rig{t, cluster, kv, bucket})
		})
	}
}

// withOwnClient reaches the bucket through a client that the test may close.
func (r rig) withOwnClient() (rig, *client.Client) {
	kv := testutil.Client(r, r.cluster, "")
	store, err := object.Open(r.Context(), kv, object.Options{ManualCollection: true})
	must(r.T, err)
	r.bucket, err = store.Bucket(r.Context(), r.bucket.Info().Name)
	must(r.T, err)
	return r, kv
}

func (r rig) put(name, content string) {
	r.Helper()
	_, err := r.bucket.Put(r.Context(), name, strings.NewReader(content), object.PutOptions{})
	must(r.T, err)
}

func (r rig) stored(name string) string {
	r.Helper()
	reader, err := r.bucket.Open(r.Context(), name)
	must(r.T, err)
	defer reader.Close()
	content, err := io.ReadAll(reader)
	must(r.T, err)
	return string(content)
}

func (r rig) objects(prefix string) string {
	r.Helper()
	page, err := r.bucket.List(r.Context(), object.ListOptions{Prefix: prefix})
	must(r.T, err)
	var names []string
	for _, info := range page.Objects {
		names = append(names, info.Name)
	}
	return strings.Join(names, " ")
}

func (r rig) equal(got, want string) {
	r.Helper()
	if got != want {
		r.Fatalf("got %.200q (%d bytes), want %.200q (%d)", got, len(got), want, len(want))
	}
}

func (r rig) answers(want syscall.Errno, got fuse.Status) {
	r.Helper()
	if got != fuse.Status(want) {
		r.Fatalf("got %v, want %v", got, fuse.Status(want))
	}
}

// kernel sends one mount the requests that system calls would.
type kernel struct {
	rig
	fs *fileSystem
}

func (r rig) mount() kernel {
	f := newFileSystem(r.bucket, Options{Logger: slog.New(slog.NewTextHandler(r.Output(), nil))})
	r.Cleanup(func() { _ = f.stop() })
	return kernel{r, f}
}

func on(id uint64) fuse.InHeader { return fuse.InHeader{NodeId: id} }

func (k kernel) lookup(path string) (out fuse.EntryOut, status fuse.Status) {
	out.NodeId = fuse.FUSE_ROOT_ID
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if status = k.fs.Lookup(nil, new(on(out.NodeId)), name, &out); !status.Ok() {
			break
		}
	}
	return out, status
}

func (k kernel) find(path string) fuse.EntryOut {
	k.Helper()
	out, status := k.lookup(path)
	k.answers(0, status)
	return out
}

func (k kernel) parent(path string) (*fuse.InHeader, string) {
	k.Helper()
	slash := strings.LastIndexByte(path, '/') + 1
	return new(on(k.find(path[:slash]).NodeId)), path[slash:]
}

func (k kernel) tryCreate(path string, flags uint32) (file, fuse.Status) {
	var out fuse.CreateOut
	in, name := k.parent(path)
	status := k.fs.Create(nil, &fuse.CreateIn{InHeader: *in, Flags: syscall.O_RDWR | flags, Mode: 0o640}, name, &out)
	return file{k, on(out.NodeId), out.Fh, flags}, status
}

func (k kernel) create(path string) file {
	k.Helper()
	f, status := k.tryCreate(path, 0)
	k.answers(0, status)
	return f
}

func (k kernel) open(path string, flags uint32) file {
	k.Helper()
	var out fuse.OpenOut
	in := on(k.find(path).NodeId)
	k.answers(0, k.fs.Open(nil, &fuse.OpenIn{InHeader: in, Flags: flags}, &out))
	return file{k, in, out.Fh, flags}
}

func (k kernel) unlink(path string) fuse.Status {
	in, name := k.parent(path)
	return k.fs.Unlink(nil, in, name)
}

func (k kernel) rmdir(path string) fuse.Status {
	in, name := k.parent(path)
	return k.fs.Rmdir(nil, in, name)
}

func (k kernel) rename(from, to string, flags uint32) fuse.Status {
	k.find(from)
	in, oldName := k.parent(from)
	target, newName := k.parent(to)
	return k.fs.Rename(nil, &fuse.RenameIn{InHeader: *in, Newdir: target.NodeId, Flags: flags}, oldName, newName)
}

func (k kernel) setAttr(id uint64, in fuse.SetAttrInCommon) fuse.Status {
	in.InHeader = on(id)
	return k.fs.SetAttr(nil, &fuse.SetAttrIn{SetAttrInCommon: in}, &fuse.AttrOut{})
}

// file is a descriptor.
type file struct {
	kernel
	in     fuse.InHeader
	handle uint64
	flags  uint32
}

func (f file) tryWrite(text string, offset int) fuse.Status {
	_, status := f.fs.Write(nil, &fuse.WriteIn{InHeader: f.in, Fh: f.handle, Offset: uint64(offset), Flags: f.flags}, []byte(text))
	return status
}

func (f file) write(text string, offset int) file {
	f.Helper()
	f.answers(0, f.tryWrite(text, offset))
	return f
}

func (f file) read(offset, length int) string {
	f.Helper()
	result, status := f.fs.Read(nil, &fuse.ReadIn{InHeader: f.in, Fh: f.handle, Offset: uint64(offset)}, make([]byte, length))
	f.answers(0, status)
	data, _ := result.Bytes(nil)
	return string(data)
}

func (f file) truncate(size int) {
	f.Helper()
	f.answers(0, f.setAttr(f.in.NodeId, fuse.SetAttrInCommon{Valid: fuse.FATTR_SIZE | fuse.FATTR_FH, Size: uint64(size), Fh: f.handle}))
}

func (f file) sync() fuse.Status { return f.fs.Fsync(nil, &fuse.FsyncIn{InHeader: f.in, Fh: f.handle}) }

func (f file) close() fuse.Status {
	defer f.fs.Release(nil, &fuse.ReleaseIn{InHeader: f.in, Fh: f.handle})
	return f.fs.Flush(nil, &fuse.FlushIn{InHeader: f.in, Fh: f.handle})
}
