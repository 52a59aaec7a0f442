package mount

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

func testUnlinked(r rig) {
	k := r.mount()
	k.fs.limits.file = extentCost + 5 // five bytes spill
	for _, displace := range []func() fuse.Status{
		func() fuse.Status { return k.rename("other", "f", 0) },
		func() fuse.Status { return k.unlink("f") },
	} {
		r.put("f", "old")
		r.put("other", "other")
		f := k.open("f", syscall.O_RDWR).write("+", 3)
		r.answers(0, displace())
		r.put("f", "new")
		r.equal(f.write("more", 4).write("!", 8).read(0, 99), "old+more!")
		r.equal(r.stored(r.objects(unlinkedFolder)), "old+more")
		r.answers(0, f.close())
		r.equal(r.stored("f")+r.objects(privateName), "new")
	}
}

func testAbandoned(r rig) {
	dead, live := r.mount(), r.mount()
	dead.create("dead")
	r.answers(0, dead.unlink("dead"))
	live.create("live").write("kept", 0)
	r.answers(0, live.unlink("live"))
	before := time.Now()
	live.fs.renew()
	must(r.T, live.fs.sweep(r.Context(), before))
	r.equal(r.stored(r.objects(unlinkedFolder)), "kept")
}

func testRenameUnderLoad(r rig) {
	r.put("d0/f0", "")
	k := r.mount()
	k.fs.limits.file = 1
	f, want := k.open("d0/f0", syscall.O_WRONLY), strings.Repeat("x", 60)
	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() {
		for i := range want {
			if status := f.tryWrite("x", i); !status.Ok() {
				r.Errorf("write %d: %v", i, status)
			}
		}
	})
	for i := range 5 {
		r.answers(0, k.rename(fmt.Sprintf("d%d/f%d", i, i), fmt.Sprintf("d%d/f%d", i, i+1), 0))
		r.answers(0, k.rename(fmt.Sprintf("d%d", i), fmt.Sprintf("d%d", i+1), 0))
	}
	writer.Wait()
	r.answers(0, f.close())
	r.equal(r.objects("")+" "+r.stored("d5/f5"), "d5/ d5/f5 "+want)
}

func testFolderRename(r rig) {
	for _, name := range []string{"a/1", "a//odd", "a/sub/2", "a-side", "full/3", "long/" + strings.Repeat("n", 1019)} {
		r.put(name, name)
	}
	k := r.mount()
	sub := k.find("a/sub").NodeId
	r.answers(syscall.ENOTEMPTY, k.rename("a", "full", 0))
	r.answers(syscall.ENAMETOOLONG, k.rename("long", "longer", 0))
	k.fs.limits.folderRename = 2
	r.answers(syscall.EXDEV, k.rename("a", "b", 0))
	k.fs.limits.folderRename = 3
	r.answers(0, k.rename("a", "b", 0))
	r.equal(r.objects("a")+" "+r.objects("b"), "a-side b/ b//odd b/1 b/sub/2")
	r.answers(0, k.fs.Lookup(nil, new(on(sub)), "2", &fuse.EntryOut{}))

	r.answers(syscall.ENOTEMPTY, k.rmdir("b/sub"))
	r.answers(0, k.unlink("b/sub/2"))
	r.mount().find("b/sub") // an implied folder outlives its last file
	r.answers(0, k.rmdir("b/sub"))
	r.equal(r.objects("b/s"), "")

	k.find("full")
	must(r.T, r.bucket.Delete(r.Context(), "full/3", nil))
	r.answers(syscall.ENOENT, k.fs.Rename(nil, &fuse.RenameIn{InHeader: on(fuse.FUSE_ROOT_ID), Newdir: fuse.FUSE_ROOT_ID}, "full", "c"))
}

// list reads a folder from an offset, two entries to a request.
func (k kernel) list(in *fuse.ReadIn, offset uint64) string {
	var names []string
	for in.Offset = offset; ; {
		had := len(names)
		k.answers(0, k.fs.readDir(in, func(entry fuse.DirEntry) bool {
			if len(names) == had+2 {
				return false
			}
			if names, offset = append(names, entry.Name), entry.Off; entry.Mode == syscall.S_IFDIR {
				names[len(names)-1] += "/"
			}
			return true
		}))
		if in.Offset = offset; len(names) == had {
			return strings.Join(names, " ")
		}
	}
}

func testListing(r rig) {
	for _, name := range []string{
		"/lead", "./dot", "../up", "nul\x00", strings.Repeat("n", 256), privateName + "/x", // no path leads to these
		"a", "a!", "a!/hidden", "a.b", "a/hidden", "b.c", "b/c/d", "empty/", "é+%",
	} {
		r.put(name, "")
	}
	for _, page := range []int{1, 3, 1000} {
		k := r.mount()
		k.fs.limits.page = page
		var out fuse.OpenOut
		r.answers(0, k.fs.OpenDir(nil, &fuse.OpenIn{}, &out))
		in := &fuse.ReadIn{InHeader: on(fuse.FUSE_ROOT_ID), Fh: out.Fh}
		r.equal(k.list(in, 0), "./ ../ a a! a.b b.c b/ empty/ é+%")
		r.equal(k.list(in, 5), "b.c b/ empty/ é+%")
		r.equal(k.list(in, 99), "")
		r.equal(fmt.Sprintf("%o %o %o", k.find("a").Mode, k.find("b/c").Mode, k.find("empty").Mode), "100644 40755 40755")
	}
}

func testAttributes(r rig) {
	r.put("implied/plain", "data")
	k := r.mount()
	for _, path := range []string{"", "implied", "implied/plain"} {
		id, born := k.find(path).NodeId, int64(-86400)
		r.answers(0, k.setAttr(id, fuse.SetAttrInCommon{
			Valid: fuse.FATTR_MODE | fuse.FATTR_UID | fuse.FATTR_GID | fuse.FATTR_ATIME | fuse.FATTR_MTIME,
			Mode:  0o2750, Owner: fuse.Owner{Uid: 7, Gid: 8}, Atime: uint64(born), Mtime: 0, Mtimensec: 0,
		}))
		set := func(name, value string, flags uint32) fuse.Status {
			return k.fs.SetXAttr(nil, &fuse.SetXAttrIn{InHeader: on(id), Flags: flags}, name, []byte(value))
		}
		r.answers(errNoXattr, set("user.Note", "", xattrReplace))
		r.answers(0, set("user.Note", "\x00\xff", xattrCreate))
		r.answers(syscall.EEXIST, set("user.Note", "", xattrCreate))
		r.answers(syscall.ENOSPC, set("user.large", strings.Repeat("x", object.MaxAttributesSize), 0))
		r.answers(syscall.ENOTSUP, set("trusted.x", "", 0))

		again, out, value := r.mount(), fuse.AttrOut{}, make([]byte, 99)
		in := on(again.find(path).NodeId)
		r.answers(0, again.fs.GetAttr(nil, &fuse.GetAttrIn{InHeader: in}, &out))
		size, _ := again.fs.GetXAttr(nil, &in, "user.Note", value)
		r.equal(fmt.Sprintf("%o %d:%d %d %d %x", out.Mode&permissionBits, out.Uid, out.Gid, int64(out.Atime), out.Mtime, value[:size]), "2750 7:8 -86400 0 00ff")
	}
	r.equal(r.stored("implied/plain"), "data")
	k.create("implied/heir")
	r.equal(fmt.Sprint(k.find("implied/heir").Gid), "8")
}

func testRefusals(r rig) {
	k, root, deep := r.mount(), on(fuse.FUSE_ROOT_ID), strings.Repeat(strings.Repeat("d", 254)+"/", 4)
	r.put(deep, "")
	r.put("b", "b")
	f := k.create("a")
	r.answers(syscall.EEXIST, k.rename("a", "b", renameNoReplace))
	r.answers(syscall.EINVAL, k.rename("a", "b", 2))
	r.answers(syscall.EPERM, k.rename("a", privateName, 0))
	r.answers(syscall.ENOENT, k.unlink("absent"))
	r.answers(syscall.EFBIG, f.tryWrite("x", object.MaxSize))
	r.answers(syscall.EPERM, k.fs.Mknod(nil, &fuse.MknodIn{InHeader: root, Mode: syscall.S_IFCHR}, "device", &fuse.EntryOut{}))
	for path, want := range map[string]syscall.Errno{
		privateName: syscall.EPERM, strings.Repeat("n", 256): syscall.ENAMETOOLONG, deep + "12345": syscall.ENAMETOOLONG, deep + "1234": 0,
	} {
		_, status := k.tryCreate(path, 0)
		r.answers(want, status)
	}
	k.fs.readOnly = true
	_, status := k.tryCreate("new", 0)
	for _, status := range []fuse.Status{status, k.unlink("b"), k.rename("b", "c", 0), k.setAttr(root.NodeId, fuse.SetAttrInCommon{})} {
		r.answers(syscall.EROFS, status)
	}
	r.equal(r.stored("b"), "b")
}
