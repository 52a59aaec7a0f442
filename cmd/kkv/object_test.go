package main

import (
	"context"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
)

func filesIn(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var data []byte
			data, err = os.ReadFile(filepath.Join(dir, name))
			files[name] = string(data)
		}
		return err
	}))
	return files
}

// quietInput ends the command when it is read, and then stays quiet.
type quietInput struct {
	cancel func()
	quiet  io.Reader
}

func (i quietInput) Read(p []byte) (int, error) {
	i.cancel()
	return i.quiet.Read(p)
}

func TestObjectCommands(t *testing.T) {
	sh, _ := startShell(t, dev.Options{Nodes: 1, Drives: 3})
	sh = sh.with("--timeout", "1m")
	in, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
	files := map[string]string{"a.html": "hello", "empty": "", "sub/é +%20\x1b[2J": "odd", "sub/sub/large": strings.Repeat("0123456789", 150_000)}
	for name, data := range files {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(in, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(in, name), []byte(data), 0o600))
	}
	check(t, os.Symlink("a.html", filepath.Join(in, "link")))

	sh.fails(exitNotFound, "no such bucket", "object", "cp", "-r", in, "kkv://photos/x")
	sh.fails(exitUsage, "lower-case", "bucket", "create", "Photos")
	sh.mentions("Created", "bucket", "create", "photos", "--owner", "alice")
	sh.fails(exitConflict, "bucket exists", "bucket", "create", "photos")
	sh.mentions("alice", "bucket", "list")
	sh.fails(exitUsage, "--recursive", "object", "cp", in, "kkv://photos/x")
	sh.mentions("Copied 4 objects", "object", "cp", "-r", in, "kkv://photos/x")
	sh.reading(strings.NewReader("piped")).ok("object", "cp", "-", "s3://photos/xy")
	sh.reading(strings.NewReader("again")).fails(exitConflict, "exists", "object", "cp", "--if-absent", "-", "kkv://photos/xy")
	ctx, cancel := context.WithCancel(t.Context())
	quiet, feed := io.Pipe()
	defer feed.Close()
	sh.reading(quietInput{cancel, quiet}).runUntil(ctx, "object", "cp", "-", "kkv://photos/xy")
	sh.prints("pipedhello", "object", "cat", "photos/xy", "photos/x/a.html")
	sh.prints("567", "object", "cat", "photos/x/sub/sub/large", "--offset", "1048575", "--length", "3")

	if entry := jsonOf[[]objectJSON](sh, "object", "ls", "photos/x/")[0]; entry.ETag != "5d41402abc4b2a76b9719d911017c592" || !strings.HasPrefix(entry.ContentType, "text/html") {
		t.Errorf("the entry is %+v", entry)
	}
	if listing := sh.ok("object", "ls", "photos/x/sub/"); strings.Count(listing, "\n") != 2 || strings.Contains(listing, "\x1b") || !strings.Contains(listing, "x/sub/sub/\n") {
		t.Errorf("the listing is %q", listing)
	}

	sh.fails(exitUsage, "is inside", "object", "mv", "-r", "photos/x", "photos/x/sub")
	sh.fails(exitUsage, "land inside", "object", "mv", "-r", "photos/x/sub", "photos/x")
	sh.mentions("Moved 4 objects", "object", "mv", "-r", "photos/x", "photos/y")
	sh.fails(exitNotFound, "nothing is under", "object", "cp", "-r", "kkv://photos/x", out)
	sh.ok("object", "cp", "kkv://photos/xy", "kkv://photos/y/")
	sh.ok("object", "cp", "-r", "kkv://photos/y", out)
	sh.ok("object", "cp", "kkv://photos/y/a.html", filepath.Join(out, "empty"))
	sh.ok("object", "cp", "kkv://photos/xy", "kkv://photos/z/../escaped")
	sh.fails(exitFailed, "no path inside", "object", "cp", "-r", "kkv://photos/z", out)
	files["xy"], files["empty"] = "piped", "hello"
	if got := filesIn(t, out); !maps.Equal(got, files) || len(filesIn(t, filepath.Dir(out))) != len(files) {
		t.Errorf("the files are %.40q", got)
	}

	sh.mentions("Would delete 5 objects", "object", "rm", "-r", "photos/y", "--dry-run")
	sh.mentions("Deleted 2 objects", "object", "rm", "-r", "photos/y/sub")
	sh.fails(exitNotFound, "not found", "object", "rm", "photos/y/sub")
	sh.mentions("Deleted 0 chunks, and left 2", "object", "gc")
	sh.mentions("Deleted 2 chunks", "object", "gc", "--grace", "0")
	sh.mentions("delete 5 objects", "bucket", "purge", "photos", "--dry-run")
	sh.mentions("5 objects (", "bucket", "info", "photos")
	sh.fails(exitConflict, "not empty", "bucket", "delete", "photos")
	sh.ok("bucket", "purge", "photos")
	sh.ok("bucket", "delete", "kkv://photos")
	sh.fails(exitNotFound, "no such bucket", "object", "ls", "photos")
}
