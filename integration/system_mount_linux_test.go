//go:build system

package integration

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/kinetickv/kinetickv/internal/s3/s3test"
)

func TestSystemMount(t *testing.T) {
	r := newMountRig(t)
	r.with("tools", mountRunsTools)
	r.with("fio", mountRunsFio)
	r.with("posix", mountFollowsPOSIX)
	r.with("two-mounts", mountsSeeEachOther)
	r.with("from-s3", mountShowsObjects)
	r.with("open-files", mountKeepsOpenFiles)
	r.with("refusals", mountRefuses)
	r.with("endings", mountEnds)
}

// sourceTree makes a folder with every kind of thing that a mount keeps. Its times are old,
// as rsync leaves a folder's alone if it is right to the second.
func (r mountRig) sourceTree() string {
	dir, random := r.TempDir(), rand.NewChaCha8([32]byte{1})
	for i, size := range []int{0, 1, 4096, 32 << 10, 32<<10 + 1, 1<<20 + 7, 100, 200, 300, 400, 500, 600} {
		path, data := filepath.Join(dir, fmt.Sprintf("d%d/e %d/f+%%é%d", i%3, i%2, i)), make([]byte, size)
		_, _ = random.Read(data)
		r.must(os.MkdirAll(filepath.Dir(path), 0o755))
		r.must(os.WriteFile(path, data, 0o644))
	}
	r.script(dir, `mkdir -m 1750 empty; ln -s d0/nowhere link; echo true >run; chmod 4711 run; echo secret >own; chmod 400 own
		if [ "$(id -u)" = 0 ]; then chown -h 1234:5678 own link empty; fi
		find . -exec touch -h -d '2001-02-03 04:05:06.789' {} +; touch -d 1960-01-01 run`)
	return dir
}

// describe lists all that rsync -a and tar keep of a folder.
func (r mountRig) describe(dir string) string {
	return r.script(dir, `find . -printf '%p %y %m %U:%G %T@ %l\n' | sort; find . -type f -exec sha256sum {} + | sort`)
}

// equalThroughS3 compares every file of a mount with its object.
func (r mountRig) equalThroughS3(m *mounted, least int) {
	r.Helper()
	files := 0
	r.must(fs.WalkDir(os.DirFS(m.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files++
			r.holds(m.path(name), string(r.call(s3test.Request{Method: http.MethodGet, Path: name}).Body))
		}
		return err
	}))
	if files < least {
		r.Errorf("only %d files were compared", files)
	}
}

func mountRunsTools(r mountRig) {
	source, repository, m := r.sourceTree(), r.sourceTree(), r.mount()
	r.script(repository, `git init -q -b main; git add .; git commit -qm first; echo more >>run; git commit -qam second`)
	r.script(m.dir, `
		git clone -q "file://$2" packed; git clone -q "$2" loose
		(cd packed; git mv d1 moved; git commit -qm third; git gc -q; git checkout -q HEAD~2; git checkout -q main)
		mkdir tar; tar -C "$1" --format=posix -cf archive.tar .; tar -C tar -xpf archive.tar
		rsync -a "$1/" rsync-first/; mv rsync-first rsync
		cp -a "$1" cp; cp -a cp/d2 copy; rm -r cp/d2; mv copy cp/d2; touch -r "$1" cp`, source, repository)
	r.must(unix.Setxattr(m.path("rsync/empty"), "user.Note", []byte("a\x00b"), 0))
	m.stop(syscall.SIGTERM)

	m = r.mount()
	if out := r.script(m.dir, `
		for clone in packed loose; do git -C $clone fsck --full --strict --no-dangling; git -C $clone status --porcelain; done
		tar -C tar -df archive.tar; rsync -a --checksum --itemize-changes --dry-run --delete "$1/" rsync/`, source); out != "" {
		r.Errorf("after a remount:\n%s", out)
	}
	want := r.describe(source)
	for _, name := range []string{"tar", "rsync", "cp"} {
		if got := r.describe(m.path(name)); got != want {
			r.Errorf("%s made\n%s\nof\n%s", name, got, want)
		}
	}
	note := make([]byte, 9)
	if n, err := unix.Getxattr(m.path("rsync/empty"), "user.Note", note); err != nil || string(note[:n]) != "a\x00b" {
		r.Errorf("the extended attribute is %q: %v", note, err)
	}
	r.equalThroughS3(m, 100)
}

func mountRunsFio(r mountRig) {
	// The first two files are larger than what a mount holds back.
	const fio = `fio --directory="$1" $2 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 --end_fsync=1 \
		--name=sequential --rw=write --bs=1m --size=20m \
		--name=random --rw=randwrite --bs=64k --size=18m \
		--name=small --rw=randwrite --bs=4k --size=4m \
		--name=synced --rw=randwrite --bsrange=512-64k --size=2m --fsync=16 --direct=1 \
		--name=mapped --rw=randwrite --bs=4k --size=1m --ioengine=mmap`
	writer, reader := r.mount(), r.mount("--read-only")
	r.script(r.TempDir(), fio, writer.dir, "")
	r.script(r.TempDir(), fio, r.mount().dir, "--verify_only") // with nothing cached
	r.equalThroughS3(reader, 5)
}

// mountFollowsPOSIX runs those of go-fuse's tests that need no hard links or fallocate.
func mountFollowsPOSIX(r mountRig) {
	m := r.mount()
	for _, name := range strings.Fields(`AppendWrite DirSeek DirectIO FcntlFlockSetLk FileBasic FileLarge FstatDeleted
		LseekEnxioCheck LseekHoleSeeksToEOF MkdirRmdir NlinkZero OpenAt ParallelFileOpen ReadDirBasic ReadDirConsistency
		RenameOpenDir RenameOverwriteDestExist RenameOverwriteDestNoExist SetattrSymlink SymlinkReadlink TruncateFile
		TruncateNoFile XAttr XAttrLarge`) {
		r.must(os.Mkdir(m.path(name), 0o755))
		r.Run(name, func(t *testing.T) { posixtest.All[name](t, m.path(name)) })
	}
}

func mountsSeeEachOther(r mountRig) {
	a, b := r.mount(), r.mount("--region", "ap-south")
	for i := range 20 {
		text := strings.Repeat(fmt.Sprint(i%10), 1+i/4*5000) // often of the size that the reader has cached
		r.must(os.WriteFile(a.path("f"), []byte(text), 0o644))
		r.holds(b.path("f"), text)
		r.holds(a.path("f"), text)
		r.script(a.dir, `echo "$1" >>log`, fmt.Sprint(i))
		a, b = b, a
	}
	r.holds(a.path("log"), r.script(a.dir, "seq 0 19"))

	_, err := os.Stat(b.path("new/g"))
	r.refused("stat", syscall.ENOENT, err)
	r.script(a.dir, `mkdir new; echo old >new/g`)
	early, err := os.OpenFile(b.path("new/g"), os.O_RDWR, 0)
	r.must(err)
	defer early.Close()
	r.script(a.dir, `echo newer >h; mv h new/g`)
	r.holds(b.path("new/g"), "newer\n")
	if got, err := io.ReadAll(early); string(got) != "old\n" {
		r.Errorf("a file that was replaced while open reads %q: %v", got, err)
	}
	_, err = early.WriteString("lost")
	r.must(err)
	r.refused("fsync after a rival's close", syscall.ESTALE, early.Sync())
	r.refused("close after a rival's close", syscall.ESTALE, early.Close())
	r.holds(a.path("new/g"), "newer\n")

	r.must(os.RemoveAll(a.path("new")))
	_, err = os.Open(b.path("new/g"))
	r.refused("open", syscall.ENOENT, err)
	r.must(os.Mkdir(b.path("new"), 0o755))
}

func mountShowsObjects(r mountRig) {
	m := r.mount()
	for _, name := range []string{"a/b/c.txt", "a//odd", "top"} {
		r.call(s3test.Request{
			Method: http.MethodPut, Path: name, Body: []byte(name),
			Header: map[string]string{"x-amz-meta-colour": "red", "content-type": "text/plain"},
		})
	}
	if got := r.script(m.dir, `find . -printf '%p %y %m %s\n' | sort`); got != ". d 755 0\n./a d 755 0\n./a/b d 755 0\n./a/b/c.txt f 644 9\n./top f 644 3\n" {
		r.Errorf("the mount shows\n%s", got)
	}
	r.holds(m.path("a/b/c.txt"), "a/b/c.txt")
	colour := make([]byte, 3)
	if _, err := unix.Getxattr(m.path("top"), "user.colour", colour); string(colour) != "red" {
		r.Errorf("user.colour is %q: %v", colour, err)
	}
	r.must(unix.Setxattr(m.path("top"), "user.shape", []byte("round"), 0))
	r.must(unix.Setxattr(m.path("top"), "user.no header", []byte("\r\n\x00"), 0))
	r.script(m.dir, `printf ' up' >>top; rm -r a/b`)
	reply := r.call(s3test.Request{Method: http.MethodGet, Path: "top"})
	if h := reply.Header; string(reply.Body) != "top up" || h.Get("x-amz-meta-colour")+h.Get("x-amz-meta-shape")+h.Get("content-type") != "redroundtext/plain" {
		r.Errorf("S3 gives %q with %v", reply.Body, h)
	}
	r.refused("rmdir with a hidden object", syscall.ENOTEMPTY, unix.Rmdir(m.path("a")))
}

func mountKeepsOpenFiles(r mountRig) {
	m := r.mount()
	r.script(m.dir, `mkdir d; exec 3>d/f; echo 1 >&3; mv d/f d/g; echo 2 >&3; mv d e; echo 3 >&3`)
	r.holds(m.path("e/g"), "1\n2\n3\n")

	f, err := os.OpenFile(m.path("e/g"), os.O_RDWR|os.O_APPEND, 0)
	r.must(err)
	defer f.Close()
	r.must(os.RemoveAll(m.path("e")))
	more := bytes.Repeat([]byte("spilt"), 18<<20/5)
	_, err = f.Write(more)
	r.must(err)
	r.must(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	if got, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<30)); !bytes.Equal(got, append([]byte("1\n2\n3\n"), more...)) {
		r.Errorf("an unlinked file reads %d bytes, from %.20q: %v", len(got), got, err)
	}
	m.stop(syscall.SIGINT)
	r.call(s3test.Request{Method: http.MethodDelete}) // only an empty bucket can go
}

func mountRefuses(r mountRig) {
	m, readOnly := r.mount(), r.mount("--read-only")
	r.script(m.dir, `echo a >a; echo b >b; mkfifo pipe; test -p pipe; df . >/dev/null`)
	a, b := m.path("a"), m.path("b")
	f, err := os.OpenFile(a, os.O_RDWR, 0)
	r.must(err)
	defer f.Close()
	r.refused("link", syscall.EPERM, os.Link(a, m.path("c")))
	r.refused("exchange", syscall.EINVAL, unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE))
	r.refused("no replace", syscall.EEXIST, unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_NOREPLACE))
	r.refused("fallocate", syscall.EOPNOTSUPP, unix.Fallocate(int(f.Fd()), 0, 0, 4096))
	r.refused("device", syscall.EPERM, unix.Mknod(m.path("c"), unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3))))
	r.refused("a long name", syscall.ENAMETOOLONG, os.Mkdir(m.path(strings.Repeat("n", 256)), 0o755))
	_, err = os.OpenFile(m.dir, os.O_RDWR|unix.O_TMPFILE, 0o600)
	r.refused("O_TMPFILE", syscall.EOPNOTSUPP, err)
	rival, err := os.Open(a)
	r.must(err)
	defer rival.Close()
	r.must(unix.Flock(int(f.Fd()), unix.LOCK_EX))
	r.refused("a second lock", syscall.EWOULDBLOCK, unix.Flock(int(rival.Fd()), unix.LOCK_EX|unix.LOCK_NB))

	r.refused("write", syscall.EROFS, os.WriteFile(readOnly.path("a"), nil, 0o644))
	r.refused("remove", syscall.EROFS, os.Remove(readOnly.path("a")))
	r.holds(readOnly.path("a"), "a\n")
	r.holds(readOnly.path("b"), "b\n")
}

func mountEnds(r mountRig) {
	m := r.mount()
	f, err := os.Create(m.path("open"))
	r.must(err)
	defer f.Close()
	_, err = f.WriteString("never closed")
	r.must(err)
	m.stop(syscall.SIGTERM)
	if _, err := f.WriteString("late"); err == nil {
		r.Error("a write after the end succeeded")
	}

	m = r.mount()
	r.holds(m.path("open"), "never closed")
	r.script("/", `fusermount3 -u -z "$1"`, m.dir)
	m.wait()

	m = r.mount()
	r.must(os.WriteFile(m.path("closed"), []byte("safe"), 0o644))
	r.must(m.cmd.Process.Kill())
	<-m.ended
	r.holds(r.mount().path("closed"), "safe")

	r.bucket = "absent"
	cmd := r.mountCommand(r.TempDir())
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 3 || !strings.Contains(string(out), "absent") {
		r.Errorf("mounting a missing bucket ended with %v: %s", cmd.ProcessState, out)
	}
}
