package mount

import (
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

// listing is an open folder. It holds one page, however large the folder is. An entry's
// offset is its position, so seeking to an earlier page lists again from the start.
type listing struct {
	mu      sync.Mutex
	entries []fuse.DirEntry
	first   uint64 // the position of entries[0]
	more    bool   // whether another page follows
	after   string // where it starts, without the prefix, as the folder may be renamed while open
	// files are those listed so far that may yet hide a folder. Each starts with the one before.
	files []string
}

type listings struct {
	mu     sync.Mutex
	open   map[uint64]*listing
	lastID uint64
}

func (f *fileSystem) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	f.listings.mu.Lock()
	defer f.listings.mu.Unlock()
	f.listings.lastID++
	out.Fh = f.listings.lastID
	f.listings.open[out.Fh] = &listing{}
	return fuse.OK
}

func (f *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	f.listings.mu.Lock()
	defer f.listings.mu.Unlock()
	delete(f.listings.open, in.Fh)
}

// FsyncDir has nothing to do: a change to a folder is stored before it is answered.
func (f *fileSystem) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (f *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.readDir(in, out.AddDirEntry)
}

// readDir passes entries to add until it declines one, or their page ends.
func (f *fileSystem) readDir(in *fuse.ReadIn, add func(fuse.DirEntry) bool) fuse.Status {
	f.listings.mu.Lock()
	l := f.listings.open[in.Fh]
	f.listings.mu.Unlock()
	n := f.nodes.get(in.NodeId)
	if l == nil || n == nil {
		return fuse.EBADF
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return f.status("readdir", f.serve(func() error {
		folder := f.nodes.pathOf(n)
		if err := f.seek(l, folder, in.Offset); err != nil {
			return naming(folder, err)
		}
		for at := in.Offset; at-l.first < uint64(len(l.entries)); at++ {
			entry := l.entries[at-l.first]
			entry.Off, entry.Ino = at+1, f.inodeOf(folder, entry.Name)
			if !add(entry) {
				break
			}
		}
		return nil
	}))
}

// inodeOf returns 0, for unknown, until a name has been looked up.
func (f *fileSystem) inodeOf(folder, name string) uint64 {
	path := prefixOf(folder) + name
	switch name {
	case ".":
		path = folder
	case "..":
		path = folder[:max(strings.LastIndexByte(folder, '/'), 0)]
	}
	if n := f.nodes.at(path); n != nil {
		return n.id
	}
	return 0
}

// seek loads the page with the entry at a position, or the last page.
func (f *fileSystem) seek(l *listing, folder string, position uint64) error {
	restart := position == 0 || position < l.first || (l.first == 0 && l.entries == nil)
	for restart || (l.more && position >= l.first+uint64(len(l.entries))) {
		options := object.ListOptions{Prefix: prefixOf(folder), Delimiter: "/", Limit: f.limits.page}
		if !restart {
			options.After = options.Prefix + l.after
		}
		page, err := f.bucket.List(f.ctx, options)
		if err != nil {
			return err
		}
		l.first, l.entries = l.first+uint64(len(l.entries)), nil
		l.more, l.after = page.Next != "", strings.TrimPrefix(page.Next, options.Prefix)
		if restart {
			l.entries = []fuse.DirEntry{{Name: ".", Mode: syscall.S_IFDIR}, {Name: "..", Mode: syscall.S_IFDIR}}
			l.first, l.files, restart = 0, nil, false
		}
		l.add(folder, page)
	}
	return nil
}

// add appends those of a page's names that a lookup would find.
func (l *listing) add(folder string, page object.Page) {
	var found []fuse.DirEntry
	for _, info := range page.Objects {
		found = append(found, fuse.DirEntry{Name: info.Name, Mode: kindOf(info)})
	}
	for _, prefix := range page.Prefixes {
		found = append(found, fuse.DirEntry{Name: prefix, Mode: syscall.S_IFDIR})
	}
	slices.SortFunc(found, func(a, b fuse.DirEntry) int { return strings.Compare(a.Name, b.Name) })
	for _, entry := range found {
		entry.Name = strings.TrimSuffix(strings.TrimPrefix(entry.Name, prefixOf(folder)), "/")
		if path, err := join(folder, entry.Name); err == nil && path != privateName && !l.hidden(entry) {
			l.entries = append(l.entries, entry)
		}
	}
}

// hidden reports whether an entry is a folder with the name of a file. Only names that
// start with "a" sort between "a" and "a/", so few files need be remembered.
func (l *listing) hidden(entry fuse.DirEntry) bool {
	for len(l.files) > 0 && !strings.HasPrefix(entry.Name, l.files[len(l.files)-1]) {
		l.files = l.files[:len(l.files)-1]
	}
	if entry.Mode != syscall.S_IFDIR {
		l.files = append(l.files, entry.Name)
		return false
	}
	return slices.Contains(l.files, entry.Name)
}
