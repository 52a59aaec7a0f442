package mount

import (
	"errors"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/object"
)

const (
	// renameNoReplace is the one flag of renameat2(2) that is taken. RENAME_EXCHANGE exists
	// to be atomic, and nothing is across two objects.
	renameNoReplace = 1
	renameWorkers   = 16
)

// errIsFolder says that a rename must start again, with tree held exclusively.
var errIsFolder = errors.New("is a folder")

func (f *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if in.Flags&^renameNoReplace != 0 {
		return fuse.EINVAL
	}
	attempt := func(alone bool) error {
		from, err := f.childPath(in.NodeId, oldName)
		if err != nil {
			return err
		}
		to, err := f.childPath(in.Newdir, newName)
		if err != nil || from == to {
			return err
		} else if to == privateName {
			return syscall.EPERM
		}
		if err := f.withNode(in.NodeId, exclusive, f.keepFolder); err != nil {
			return err
		}
		defer f.paths.lockBoth(from, to)()
		return naming(from, f.rename(from, to, in.Flags&renameNoReplace != 0, alone))
	}
	err := f.serve(func() error { return attempt(false) })
	if errors.Is(err, errIsFolder) {
		f.tree.Lock()
		defer f.tree.Unlock()
		if err = syscall.ENOTCONN; !f.stopped {
			err = attempt(true)
		}
	}
	return f.status("rename", err)
}

// rename relies on the kernel, which has looked up both names and compared their types.
func (f *fileSystem) rename(from, to string, noReplace, alone bool) error {
	switch n := f.nodes.at(from); {
	case n == nil:
		return syscall.ENOENT
	case !n.isFolder():
		return f.renameFile(n, to, noReplace)
	case !alone:
		return errIsFolder
	default:
		return f.renameFolder(n, to, noReplace)
	}
}

// renameFile stores the file first, so the new name never shows less than was written.
func (f *fileSystem) renameFile(n *node, to string, noReplace bool) error {
	if err := f.commit(n, nil); err != nil {
		return err
	}
	var options object.CopyOptions
	if noReplace {
		options.If = object.IfAbsent()
	}
	err := f.displace(to, func() error {
		info, err := f.bucket.Rename(f.ctx, to, object.Source{Name: n.path}, options)
		switch {
		case errors.Is(err, object.ErrNotFound):
			return syscall.ENOENT
		case errors.Is(err, object.ErrConflict) && noReplace:
			return syscall.EEXIST
		case err == nil && info.ETag == n.info.ETag:
			f.observe(n, info)
		}
		return err
	})
	if err == nil {
		f.nodes.move(n, to)
	}
	return err
}

// renameFolder moves one object at a time. The new marker comes first and the old one goes
// last, so a failure leaves each object in one of two folders that both exist.
func (f *fileSystem) renameFolder(n *node, to string, noReplace bool) error {
	from := n.path
	names, err := f.planRename(from, to)
	if err != nil {
		return err
	}
	err = f.displace(to, func() error { return f.copyMarker(n, to, noReplace) })
	if err != nil {
		return err
	}
	workers, ctx := errgroup.WithContext(f.ctx)
	workers.SetLimit(renameWorkers)
	for _, name := range names {
		workers.Go(func() error {
			if ctx.Err() != nil { // another has failed; those under way must finish
				return nil
			}
			return f.moveObject(name, to+strings.TrimPrefix(name, from))
		})
	}
	if err := workers.Wait(); err != nil {
		return err
	}
	if err := f.bucket.Delete(f.ctx, prefixOf(from), nil); err != nil {
		return err
	}
	for _, inner := range f.nodes.below(from) {
		if inner.isFolder() {
			f.nodes.move(inner, to+strings.TrimPrefix(inner.path, from))
		}
	}
	f.nodes.move(n, to)
	return nil
}

// planRename lists the objects to move, and finds any reason not to start.
func (f *fileSystem) planRename(from, to string) (names []string, err error) {
	if len(prefixOf(to)) > object.MaxNameSize {
		return nil, syscall.ENAMETOOLONG
	}
	if err := f.checkEmpty(to); err != nil {
		return nil, err
	}
	for after := ""; ; {
		page, err := f.bucket.List(f.ctx, object.ListOptions{Prefix: prefixOf(from), After: after})
		if err != nil {
			return nil, err
		}
		if after == "" && len(page.Objects) == 0 { // the kernel believes in a folder for a while
			return nil, syscall.ENOENT
		}
		for _, info := range page.Objects {
			if len(info.Name)-len(from)+len(to) > object.MaxNameSize {
				return nil, syscall.ENAMETOOLONG
			} else if info.Name != prefixOf(from) {
				names = append(names, info.Name)
			}
		}
		if len(names) > f.limits.folderRename {
			return nil, syscall.EXDEV // mv then copies and deletes
		}
		if after = page.Next; after == "" {
			return names, nil
		}
	}
}

func (f *fileSystem) copyMarker(n *node, to string, noReplace bool) error {
	options := object.PutOptions{Attributes: n.info.Attributes}
	n.amend(&options.Attributes)
	if noReplace {
		options.If = object.IfAbsent()
	}
	_, err := f.bucket.Copy(f.ctx, prefixOf(to), object.Source{Name: n.name()}, object.CopyOptions{If: options.If})
	if errors.Is(err, object.ErrNotFound) {
		_, err = f.bucket.Put(f.ctx, prefixOf(to), strings.NewReader(""), options)
	}
	if errors.Is(err, object.ErrConflict) && noReplace {
		return syscall.EEXIST
	}
	return err
}

// moveObject renames one object of a folder. Its node follows at once, so an open file
// keeps working even if the rest fail.
func (f *fileSystem) moveObject(from, to string) error {
	_, err := f.bucket.Rename(f.ctx, to, object.Source{Name: from}, object.CopyOptions{})
	if errors.Is(err, object.ErrNotFound) { // removed elsewhere since the listing
		return nil
	} else if err != nil {
		return err
	}
	if n := f.nodes.at(from); n != nil && !n.isFolder() {
		f.nodes.move(n, to)
	}
	return nil
}
