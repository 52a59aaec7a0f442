package mount

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// table holds the nodes that the kernel knows. A node's id is its inode number, and is
// never reused. A node that was removed or replaced keeps its id and its last path, but
// is no longer the one at that path.
type table struct {
	mu     sync.Mutex
	byID   map[uint64]*node
	byPath map[string]*node
	lastID uint64
}

func newTable(root *node) *table {
	root.id, root.lookups = fuse.FUSE_ROOT_ID, 1
	return &table{byID: map[uint64]*node{root.id: root}, byPath: map[string]*node{"": root}, lastID: root.id}
}

func (t *table) get(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

func (t *table) at(path string) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byPath[path]
}

func (t *table) all() []*node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.byID))
}

// pathOf is for callers that do not hold the node's lock.
func (t *table) pathOf(n *node) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.path
}

// remember counts a reply that names n, and makes n the node at its path.
func (t *table) remember(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.id == 0 {
		t.lastID++
		n.id = t.lastID
	}
	n.lookups++
	t.byID[n.id], t.byPath[n.path] = n, n
}

func (t *table) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || id == fuse.FUSE_ROOT_ID {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
		delete(t.byID, id)
		t.vacate(n)
	}
}

func (t *table) vacate(n *node) {
	if t.byPath[n.path] == n {
		delete(t.byPath, n.path)
	}
}

// detach leaves no node at a path.
func (t *table) detach(path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.byPath, path)
}

// move puts n at a path. That changes which lock guards n.
func (t *table) move(n *node, path string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.vacate(n)
	if n.path = path; n.lookups > 0 {
		t.byPath[path] = n
	}
}

// below returns the nodes at all paths in a folder and its subfolders.
func (t *table) below(folder string) (nodes []*node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	prefix := prefixOf(folder)
	for path, n := range t.byPath {
		if strings.HasPrefix(path, prefix) {
			nodes = append(nodes, n)
		}
	}
	return nodes
}
