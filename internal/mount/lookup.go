package mount

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// Lookup is what makes an open see the last close: the kernel sends one for every use of
// a file's name.
func (f *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return f.status("lookup", f.serve(func() error {
		return f.withChild(in.NodeId, name, func(path string) error {
			info, kind, err := f.resolve(path)
			if errors.Is(err, object.ErrNotFound) {
				f.nodes.detach(path)
				return syscall.ENOENT
			} else if err != nil {
				return err
			}
			n := f.nodes.at(path)
			// Those who have the old content open keep it, and its pages, under the old inode.
			if n == nil || n.kind != kind || (n.opens > 0 && n.info.ETag != info.ETag) {
				n = &node{kind: kind, path: path}
			}
			f.observe(n, info)
			f.announce(n, out)
			return nil
		})
	}))
}

// announce fills a reply that gives the kernel a reference to n.
func (f *fileSystem) announce(n *node, out *fuse.EntryOut) {
	f.nodes.remember(n)
	out.NodeId = n.id
	n.fillAttr(&out.Attr)
	out.SetEntryTimeout(n.ttl())
	out.SetAttrTimeout(n.ttl())
}

// resolve finds what is at a path. A file hides a folder of the same name.
func (f *fileSystem) resolve(path string) (info object.Info, kind uint32, err error) {
	if path == privateName {
		return info, 0, object.ErrNotFound
	}
	info, err = f.bucket.Stat(f.ctx, path)
	if !errors.Is(err, object.ErrNotFound) || len(path) == object.MaxNameSize {
		return info, kindOf(info), err
	}
	page, err := f.bucket.List(f.ctx, object.ListOptions{Prefix: prefixOf(path), Delimiter: "/", Limit: 1})
	switch {
	case err != nil:
		return info, 0, err
	case len(page.Objects)+len(page.Prefixes) == 0:
		return info, 0, object.ErrNotFound
	case len(page.Objects) > 0 && page.Objects[0].Name == prefixOf(path):
		return page.Objects[0], syscall.S_IFDIR, nil
	}
	return f.impliedFolder(), syscall.S_IFDIR, nil
}

// impliedFolder stands in for a missing marker, with times that every mount agrees on.
func (f *fileSystem) impliedFolder() object.Info {
	created := f.bucket.Info().Created
	return object.Info{Modified: created, Changed: created}
}

// refreshFolder rereads a folder's attributes if they are too old. The root and a working
// directory are used without a lookup.
func (f *fileSystem) refreshFolder(n *node) error {
	if !n.isFolder() || n.unlinked || n.ttl() > 0 {
		return nil
	}
	info, err := f.bucket.Stat(f.ctx, n.name())
	if errors.Is(err, object.ErrNotFound) {
		info = f.impliedFolder()
	} else if err != nil {
		return err
	}
	f.observe(n, info)
	return nil
}
