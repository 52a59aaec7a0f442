package mount

import (
	"errors"
	"time"

	"github.com/kinetickv/kinetickv/object"
)

// commit stores a node's changes, and any further one to its attributes, in one atomic
// edit. If that fails the node keeps them, so every later fsync and close fails too, or
// has really stored them.
func (f *fileSystem) commit(n *node, further func(*object.Attributes) error) error {
	if !n.isDirty() && further == nil {
		return nil
	}
	edit := object.Edit{Create: n.isImplied(), Amend: func(a *object.Attributes) error {
		n.amend(a)
		if further == nil {
			return nil
		}
		return further(a)
	}}
	if !n.isFolder() {
		edit.If = n.sameContent
	}
	if n.buffer.changed {
		edit.Size = &n.buffer.size
		if n.buffer.kept < n.info.Size {
			edit.Truncate = &n.buffer.kept
		}
		for offset, data := range n.buffer.runs {
			edit.Patches = append(edit.Patches, object.Patch{Offset: offset, Data: data})
		}
	}
	info, err := f.bucket.Edit(f.ctx, n.name(), edit)
	n.stopWriteBack()
	switch {
	case err == nil:
		f.settle(n, info)
	case errors.Is(err, object.ErrNotFound):
		return errReplaced
	case !errors.Is(err, errReplaced) && !errors.Is(err, object.ErrNoBucket):
		f.noteChange(n) // its writer may never call again
	}
	return err
}

// flush commits a file that anyone could open again.
func (f *fileSystem) flush(n *node) error {
	if n.unlinked {
		return nil
	}
	return f.commit(n, nil)
}

// noteChange sees to it that a file which stays open is stored before long.
func (f *fileSystem) noteChange(n *node) {
	f.count(n)
	if n.writeBack == nil && n.isDirty() {
		n.writeBack = time.AfterFunc(f.limits.age, func() {
			f.onNode("write back", n.id, exclusive, func(n *node) error { return f.commit(n, nil) })
		})
	}
}

// count brings the total of unstored data up to date with a node's buffer.
func (f *fileSystem) count(n *node) {
	f.dirty.Add(n.buffer.held - n.counted)
	n.counted = n.buffer.held
}

// spill stores a file's data if it, or all files together, hold too much. A writer stores
// only its own, and so never waits for another's lock.
func (f *fileSystem) spill(n *node) error {
	if n.buffer.held >= f.limits.file || (n.buffer.held > 0 && f.dirty.Load() >= f.limits.total) {
		return f.commit(n, nil)
	}
	return nil
}
