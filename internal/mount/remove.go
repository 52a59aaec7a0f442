package mount

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/object"
)

const (
	// renewEvery is how often a mount shows that it still has its unlinked files open.
	renewEvery = time.Hour
	// abandonAfter is how long after that any mount may delete them.
	abandonAfter = 24 * time.Hour
)

func mustExist(current *object.Info) error {
	if current == nil {
		return object.ErrNotFound
	}
	return nil
}

func (f *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.remove("unlink", in.NodeId, name, func(path string) error {
		return f.displace(path, func() error {
			err := f.bucket.Delete(f.ctx, path, mustExist)
			if errors.Is(err, object.ErrNotFound) {
				return syscall.ENOENT
			}
			return err
		})
	})
}

func (f *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.remove("rmdir", in.NodeId, name, func(path string) error {
		if err := f.checkEmpty(path); err != nil {
			return err
		}
		return f.displace(path, func() error { return f.bucket.Delete(f.ctx, prefixOf(path), nil) })
	})
}

func (f *fileSystem) remove(op string, folder uint64, name string, body func(path string) error) fuse.Status {
	return f.status(op, f.serve(func() error {
		if err := f.withNode(folder, exclusive, f.keepFolder); err != nil {
			return err
		}
		return f.withChild(folder, name, body)
	}))
}

// keepFolder gives an implied folder a marker, so that it outlives its last entry.
func (f *fileSystem) keepFolder(n *node) error {
	if err := f.mayChange(n); err != nil || !n.isImplied() || n.path == "" {
		return err
	}
	info, err := f.bucket.Edit(f.ctx, n.name(), object.Edit{Create: true, Amend: func(a *object.Attributes) error {
		n.amend(a)
		return nil
	}})
	if err == nil {
		f.observe(n, info)
	} else if errors.Is(err, client.ErrNoSpace) {
		return nil // removing files is how room is made
	}
	return err
}

func (f *fileSystem) checkEmpty(folder string) error {
	page, err := f.bucket.List(f.ctx, object.ListOptions{Prefix: prefixOf(folder), Delimiter: "/", Limit: 2})
	if err != nil {
		return err
	}
	for _, info := range page.Objects {
		if info.Name != prefixOf(folder) {
			return syscall.ENOTEMPTY
		}
	}
	if len(page.Prefixes) > 0 {
		return syscall.ENOTEMPTY
	}
	return nil
}

// displace runs a change that deletes or replaces what is at a locked path. An open file
// first gets a copy in unlinkedFolder, which shares its data, and carries on there.
func (f *fileSystem) displace(path string, change func() error) error {
	n, refuge := f.nodes.at(path), ""
	if n != nil && n.opens > 0 {
		refuge = unlinkedFolder + rand.Text()
		_, err := f.bucket.Copy(f.ctx, refuge, object.Source{Name: path, If: n.sameContent}, object.CopyOptions{})
		if errors.Is(err, errReplaced) || errors.Is(err, object.ErrNotFound) || errors.Is(err, client.ErrNoSpace) {
			n, refuge = nil, "" // it fares as any file that is removed elsewhere
		} else if err != nil {
			return err
		}
	}
	if err := change(); err != nil {
		if refuge != "" {
			f.discard(refuge)
		}
		return err
	}
	f.nodes.detach(path)
	if n != nil {
		n.unlinked = true
	}
	if refuge != "" {
		f.nodes.move(n, refuge) // last, as the lock that we hold then no longer guards n
	}
	return nil
}

// discard deletes an unlinked file. If that fails, a later sweep does.
func (f *fileSystem) discard(name string) {
	if !strings.HasPrefix(name, unlinkedFolder) {
		return
	}
	if err := f.bucket.Delete(f.ctx, name, nil); err != nil {
		f.log.Warn("cannot delete an unlinked file yet", "object", name, "error", err)
	}
}

// tend looks after unlinked files until ctx ends.
func (f *fileSystem) tend(ctx context.Context) {
	for {
		f.renew()
		if err := f.sweep(ctx, time.Now().Add(-abandonAfter)); err != nil && ctx.Err() == nil {
			f.log.Warn("cannot look for abandoned files", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(renewEvery):
		}
	}
}

// renew advances the change time of this mount's unlinked files.
func (f *fileSystem) renew() {
	for _, n := range f.nodes.below(strings.TrimSuffix(unlinkedFolder, "/")) {
		f.onNode("renew", n.id, exclusive, func(n *node) error {
			if n.opens == 0 {
				return nil
			}
			return f.commit(n, func(*object.Attributes) error { return nil })
		})
	}
}

// sweep deletes the unlinked files last renewed before a time. Their mounts have died.
func (f *fileSystem) sweep(ctx context.Context, before time.Time) error {
	for after := ""; ; {
		page, err := f.bucket.List(ctx, object.ListOptions{Prefix: unlinkedFolder, After: after})
		if err != nil {
			return err
		}
		for _, info := range page.Objects {
			if !info.Changed.Before(before) {
				continue
			}
			if err := f.bucket.Delete(ctx, info.Name, object.IfVersion(info.Version)); err != nil && !errors.Is(err, object.ErrConflict) {
				return err
			}
		}
		if after = page.Next; after == "" {
			return nil
		}
	}
}
