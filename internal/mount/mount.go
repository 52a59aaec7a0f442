// Package mount shows a bucket as a FUSE file system with close-to-open consistency.
// A file is the object of the same name, and a folder is a prefix of names.
package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

const (
	// maxRequest is the most that the kernel reads or writes in one request.
	maxRequest = 1 << 20
	// maxInFlight bounds the memory of the requests being answered.
	maxInFlight    = 64 << 20
	unmountTimeout = 10 * time.Second
)

// Options change how a bucket is mounted.
type Options struct {
	ReadOnly bool
	// AllowOther lets other users in, subject to modes and owners.
	AllowOther bool
	// Logger hears the causes of failed requests. The default is slog's.
	Logger *slog.Logger
}

// Mount is a mounted bucket.
type Mount struct {
	fs         *fileSystem
	dir        string
	root       os.FileInfo // of dir, once mounted
	fusermount string
	ended      chan struct{} // closed when the kernel has let go
}

// Start mounts a bucket on a folder. The caller must then call Serve.
func Start(bucket *object.Bucket, dir string, o Options) (*Mount, error) {
	o.Logger = cmp.Or(o.Logger, slog.Default())
	fusermount, err := thisHost.check(dir, o)
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	m := &Mount{fs: newFileSystem(bucket, o), dir: dir, fusermount: fusermount, ended: make(chan struct{})}
	server, err := fuse.NewServer(m.fs, dir, fuseOptions(bucket.Info().Name, o))
	if err != nil {
		return nil, fmt.Errorf("mount on %s: %s", dir, strings.TrimSpace(err.Error()))
	}
	go func() {
		defer close(m.ended)
		server.Serve()
	}()
	if err = server.WaitMount(); err == nil {
		m.root, err = os.Stat(dir)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("mount on %s: %w", dir, err), m.unmount())
	}
	return m, nil
}

func fuseOptions(bucket string, o Options) *fuse.MountOptions {
	options := &fuse.MountOptions{
		Name: "kkv", FsName: bucket, AllowOther: o.AllowOther,
		Options:  []string{"default_permissions", "noatime"},
		MaxWrite: maxRequest, MaxInflightRequestBytes: maxInFlight,
		DisableReadDirPlus: true, // what it said of a file would expire at once
		DisableSplice:      true, // no data comes from a descriptor
		Logger:             slog.NewLogLogger(o.Logger.Handler(), slog.LevelWarn),
	}
	if o.ReadOnly {
		options.Options = append(options.Options, "ro")
	}
	return options
}

// Serve returns when someone unmounts the folder, or else unmounts it when ctx ends. It
// stores what open files hold first, and reports any that it could not.
func (m *Mount) Serve(ctx context.Context) error {
	tending, stopTending := context.WithCancel(ctx)
	tended := make(chan struct{})
	go func() {
		defer close(tended)
		if !m.fs.readOnly {
			m.fs.tend(tending)
		}
	}()
	select {
	case <-m.ended:
	case <-ctx.Done():
	}
	stopTending()
	<-tended
	err := m.fs.stop()
	if m.stillMounted() {
		err = errors.Join(err, m.unmount())
	}
	return err
}

// stillMounted keeps a stopped mount from unmounting another that has taken its place.
func (m *Mount) stillMounted() bool {
	select {
	case <-m.ended:
		return false
	default:
	}
	now, err := os.Stat(m.dir)
	return errors.Is(err, syscall.ENOTCONN) || (err == nil && os.SameFile(now, m.root))
}

// unmount is lazy, so it frees the folder even while programs use it.
func (m *Mount) unmount() error {
	ctx, cancel := context.WithTimeout(context.Background(), unmountTimeout)
	defer cancel()
	if out, err := exec.CommandContext(ctx, m.fusermount, "-u", "-z", "--", m.dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", m.dir, err, strings.TrimSpace(string(out)))
	}
	return nil
}
