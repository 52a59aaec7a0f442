package mount

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/object"
)

func testAgainstModel(r rig) {
	const maxWrite = 20 << 10
	k, rng := r.mount(), rand.New(rand.NewPCG(1, 0))
	k.fs.limits.file = 64 << 10
	f, want := k.create("file"), model{}
	for range 400 {
		offset := rng.IntN(300 << 10)
		switch rng.IntN(25) {
		case 0:
			r.answers(0, f.close())
			r.equal(r.stored("file"), string(want))
			f = k.open("file", syscall.O_RDWR)
		case 1, 2:
			f.truncate(offset)
			want.truncate(offset)
		default:
			p := noise(rng, rng.IntN(maxWrite))
			f.write(string(p), offset)
			want.write(p, offset)
		}
		if held := k.fs.dirty.Load(); held >= k.fs.limits.file {
			r.Fatalf("%d bytes are unstored", held)
		}
		offset = rng.IntN(300 << 10)
		r.equal(f.read(offset, 50<<10), string(want.slice(offset, 50<<10)))
	}
	r.answers(0, f.close())
	r.equal(r.stored("file"), string(want))
	k.fs.Forget(f.in.NodeId, 1<<20)
	if k.fs.dirty.Load() != 0 || len(k.fs.paths.inUse) != 0 || len(k.fs.nodes.byID) != 1 || len(k.fs.nodes.byPath) != 1 {
		r.Errorf("left over: %d bytes, the locks %v and the nodes %v", k.fs.dirty.Load(), k.fs.paths.inUse, k.fs.nodes.byID)
	}
}

func testTotalLimit(r rig) {
	k, block := r.mount(), strings.Repeat("x", 1000)
	k.fs.limits.total = 8000
	files := []file{k.create("0"), k.create("1"), k.create("2")}
	for i := range 30 {
		files[i%3].write(block, i/3*len(block))
		if held := k.fs.dirty.Load(); held >= k.fs.limits.total {
			r.Fatalf("%d bytes are unstored", held)
		}
	}
	must(r.T, k.fs.stop())
	for i, f := range files {
		r.equal(r.stored(fmt.Sprint(i)), strings.Repeat(block, 10))
		r.answers(syscall.ENOTCONN, f.tryWrite("late", 0))
	}
}

func testWriteBack(r rig) {
	k := r.mount()
	k.fs.limits.age = time.Millisecond
	k.create("log").write("line", 0)
	testutil.Eventually(r, time.Minute, "an open file is stored", func() error {
		if r.stored("log") != "line" {
			return errors.New("it is empty")
		}
		return nil
	})
}

// partBytes adds up the data of all objects.
func (r rig) partBytes() (total int) {
	for item, err := range r.client.Table("kkv.parts").Scan(r.Context(), client.ScanOptions{}) {
		must(r.T, err)
		total += len(item.Value)
	}
	return total
}

func testSmallWritesStaySmall(r rig) {
	r.put("large", strings.Repeat("x", 2<<20))
	before, f := r.partBytes(), r.mount().open("large", syscall.O_RDWR)
	for i := range 8 {
		f.write(strings.Repeat("y", 4096), i*250_000)
		r.answers(0, f.sync())
	}
	if added := r.partBytes() - before; added < 8*4096 || added > 2*8*4096 {
		r.Errorf("8 writes of 4 KiB stored %d bytes", added)
	}
}

func testCloseToOpen(r rig) {
	a, b := r.mount(), r.mount()
	_, status := b.lookup("f")
	r.answers(syscall.ENOENT, status)
	r.answers(0, a.create("f").write("first", 0).close())
	early := b.open("f", syscall.O_RDONLY)
	r.answers(0, a.open("f", syscall.O_WRONLY).write("second", 0).close())
	r.equal(b.open("f", syscall.O_RDONLY).read(0, 99), "second")
	r.equal(early.read(0, 99), "first")
	if entry := b.find("f"); entry.EntryTimeout() != 0 || entry.AttrTimeout() != 0 || entry.Size != 6 {
		r.Errorf("the kernel is told %v", &entry)
	}
}

func testRivalWriters(r rig) {
	a, b := r.mount(), r.mount()
	loser := a.create("f").write("aaaa", 0)
	_, status := b.tryCreate("f", syscall.O_EXCL)
	r.answers(syscall.EEXIST, status)
	r.answers(0, b.open("f", syscall.O_WRONLY).write("bb", 0).close())
	r.answers(syscall.ESTALE, loser.sync())
	r.answers(syscall.ESTALE, loser.close())
	r.equal(r.stored("f"), "bb")

	// A change of mode is no rival, and survives.
	f := a.open("f", syscall.O_WRONLY).write("c", 0)
	r.answers(0, b.setAttr(b.find("f").NodeId, fuse.SetAttrInCommon{Valid: fuse.FATTR_MODE, Mode: 0o400}))
	r.answers(0, f.close())
	r.equal(fmt.Sprintf("%s %o", r.stored("f"), b.find("f").Mode), "cb 100400")

	f = a.open("f", syscall.O_WRONLY).write("d", 0)
	r.answers(0, b.unlink("f"))
	r.answers(syscall.ESTALE, f.close())
	r.equal(r.objects(""), "")
}

// testWriteBackAgain has the store come back while a file is open and idle.
func testWriteBackAgain(r rig) {
	k := r.mount()
	k.fs.limits.age = time.Millisecond
	use := func(bucket *object.Bucket) {
		k.fs.tree.Lock()
		defer k.fs.tree.Unlock()
		k.fs.bucket = bucket
	}
	log := k.create("log")
	cutOff, kv := r.withOwnClient()
	must(r.T, kv.Close())
	use(cutOff.bucket)
	r.answers(syscall.EIO, log.write("line", 0).sync())
	use(r.bucket)
	testutil.Eventually(r, time.Minute, "the file is stored", func() error {
		if r.stored("log") != "line" {
			return errors.New("it is empty")
		}
		return nil
	})
}

func testFailedWrite(r rig) {
	cutOff, kv := r.withOwnClient()
	k := cutOff.mount()
	k.fs.limits.file = 1
	closed, open := k.create("closed"), k.create("open")
	must(r.T, kv.Close())
	closed.write("data", 0)
	open.write("data", 0)

	r.answers(syscall.EIO, closed.tryWrite("more", 4))
	r.answers(syscall.EIO, closed.sync())
	r.answers(syscall.EIO, closed.sync())
	r.answers(syscall.EIO, closed.close())
	r.equal(open.read(0, 99), "data")
	if err := k.fs.stop(); err == nil || !strings.Contains(err.Error(), `"open": its last changes are lost`) {
		r.Errorf("stopping reports %v", err)
	}
	r.equal(fmt.Sprint(k.fs.dirty.Load()), "0")
}

func testAppend(r rig) {
	r.put("log", "one ")
	r.answers(0, r.mount().open("log", syscall.O_WRONLY|syscall.O_APPEND).write("two", 1).close())
	r.equal(r.stored("log"), "one two")
}

func testCopy(r rig) {
	content := strings.Repeat("z", 100<<10)
	r.put("from", content)
	k, before := r.mount(), r.partBytes()
	from, to := k.open("from", syscall.O_RDONLY), k.create("to")
	in := &fuse.CopyFileRangeIn{InHeader: from.in, NodeIdOut: to.in.NodeId, Len: 1 << 30}
	copied, status := k.fs.CopyFileRange(nil, in)
	r.answers(0, status)
	r.equal(to.read(0, 1<<20), content)
	r.equal(fmt.Sprintf("%d %o %d", copied, r.mount().find("to").Mode, r.partBytes()-before), "102400 100640 0")
	_, status = k.fs.CopyFileRange(nil, in)
	r.answers(errCopyByReading, status)
}
