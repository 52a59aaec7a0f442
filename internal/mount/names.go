package mount

import (
	"strings"
	"sync"
	"syscall"

	"github.com/kinetickv/kinetickv/object"
)

// A path is a file's object name, or a folder's without the final slash. The root's is empty.
const (
	maxNameSize = 255
	// privateFolder is hidden from the file system. Its second part is the format's version.
	privateName   = ".kkv-mount"
	privateFolder = privateName + "/1/"
	// rootMarker holds the root's attributes, as no object can have the empty name.
	rootMarker = privateFolder + "root"
	// unlinkedFolder holds the files that were removed while open.
	unlinkedFolder = privateFolder + "unlinked/"
)

// prefixOf returns what the names in a folder start with.
func prefixOf(folder string) string {
	if folder == "" {
		return ""
	}
	return folder + "/"
}

// objectName returns the name of the object that stands for a path.
func objectName(path string, kind uint32) string {
	switch {
	case path == "":
		return rootMarker
	case kind == syscall.S_IFDIR:
		return path + "/"
	}
	return path
}

// join returns the path of a name in a folder, or why there can be none.
func join(folder, name string) (string, error) {
	path := prefixOf(folder) + name
	switch {
	case len(name) > maxNameSize, len(path) > object.MaxNameSize:
		return "", syscall.ENAMETOOLONG
	case name == "", name == ".", name == "..", strings.ContainsAny(name, "/\x00"):
		return "", syscall.EINVAL
	}
	return path, nil
}

// pathLocks has a lock for every path, and keeps only those in use.
type pathLocks struct {
	mu    sync.Mutex
	inUse map[string]*pathLock
}

type pathLock struct {
	sync.RWMutex
	users int
}

type access bool

const (
	shared    access = false
	exclusive access = true
)

func (p *pathLocks) lock(path string, how access) (unlock func()) {
	p.mu.Lock()
	l := p.inUse[path]
	if l == nil {
		l = &pathLock{}
		p.inUse[path] = l
	}
	l.users++
	p.mu.Unlock()

	locker := l.RLocker()
	if how == exclusive {
		locker = l
	}
	locker.Lock()
	return func() {
		locker.Unlock()
		p.mu.Lock()
		defer p.mu.Unlock()
		if l.users--; l.users == 0 {
			delete(p.inUse, path)
		}
	}
}

// lockBoth takes two different paths exclusively, in the order that avoids deadlock.
func (p *pathLocks) lockBoth(a, b string) (unlock func()) {
	first := p.lock(min(a, b), exclusive)
	second := p.lock(max(a, b), exclusive)
	return func() { second(); first() }
}
