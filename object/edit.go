package object

import (
	"bytes"
	"context"
	"fmt"
	"io"
)

// AtEnd is the Offset of a Patch that appends.
const AtEnd = -1

// Patch is data to write at an offset. One without data changes nothing.
type Patch struct {
	Offset int64
	Data   io.Reader
}

// Edit is one atomic change to an object, made in the order of the fields. Data that it
// does not touch is not rewritten, and gaps are holes that read as zeros.
type Edit struct {
	If Condition
	// Create starts from an empty object if there is none, which is otherwise ErrNotFound.
	Create bool
	// Truncate sets the size before the patches.
	Truncate *int64
	// Patches are best sorted by offset. Where they overlap, the later wins.
	Patches []Patch
	// Size sets the size after the patches.
	Size *int64
	// Amend changes the attributes. It may be called several times, each on a fresh copy.
	Amend func(a *Attributes) error
}

func (e Edit) check() error {
	for _, size := range []*int64{e.Truncate, e.Size} {
		if size != nil && (*size < 0 || *size > MaxSize) {
			return fmt.Errorf("%w: the size %d is not from 0 to %d", ErrInvalid, *size, int64(MaxSize))
		}
	}
	for _, p := range e.Patches {
		if p.Offset < AtEnd || p.Offset > MaxSize || p.Data == nil {
			return fmt.Errorf("%w: a patch needs data, and an offset from 0 to %d", ErrInvalid, int64(MaxSize))
		}
	}
	return nil
}

// WriteAt writes r at an offset of an object, which it creates if need be.
func (b *Bucket) WriteAt(ctx context.Context, name string, offset int64, r io.Reader) (Info, error) {
	if offset < 0 {
		return Info{}, fmt.Errorf("%w: the offset is negative", ErrInvalid)
	}
	return b.Edit(ctx, name, Edit{Create: true, Patches: []Patch{{offset, r}}})
}

// Append adds r to the end of an object, which it creates if need be. Appends that run at
// the same time land one after the other.
func (b *Bucket) Append(ctx context.Context, name string, r io.Reader) (Info, error) {
	return b.Edit(ctx, name, Edit{Create: true, Patches: []Patch{{AtEnd, r}}})
}

// Truncate sets an object's size.
func (b *Bucket) Truncate(ctx context.Context, name string, size int64) (Info, error) {
	return b.Edit(ctx, name, Edit{Truncate: &size})
}

// Edit changes an object's data, size or attributes.
func (b *Bucket) Edit(ctx context.Context, name string, e Edit) (Info, error) {
	if err := e.check(); err != nil {
		return Info{}, err
	}
	cond := func(current *Info) error {
		if e.If != nil {
			if err := e.If(current); err != nil {
				return err
			}
		}
		if current == nil && !e.Create {
			return b.noObject(name)
		}
		return nil
	}
	return b.change(ctx, name, cond, func(c *change) (*record, error) {
		ed := editor{Edit: e, c: c}
		if err := ed.stage(ctx); err != nil {
			return nil, err
		}
		return c.commit(ctx, func(current *record) (*record, error) { return ed.apply(ctx, current) })
	})
}

// editor applies an Edit, as often as its commit has to start over.
type editor struct {
	Edit
	c *change
	// The patches' data, end to end, is in held if it is small, and in stored once written.
	lengths []counter
	held    []byte
	stored  extent
}

type counter struct {
	io.Reader
	n int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.n += int64(n)
	return n, err
}

// stage reads the patches.
func (e *editor) stage(ctx context.Context) error {
	e.lengths = make([]counter, len(e.Patches))
	readers := make([]io.Reader, len(e.Patches))
	for i, p := range e.Patches {
		e.lengths[i].Reader, readers[i] = p.Data, &e.lengths[i]
	}
	all := io.MultiReader(readers...)
	head, whole, err := e.c.s.head(all)
	if err != nil || whole {
		e.held = head
		return err
	}
	e.stored, err = e.c.write(ctx, head, all, nil)
	return err
}

func (e *editor) apply(ctx context.Context, current *record) (_ *record, err error) {
	var r record
	if current != nil {
		r = *current
	}
	before := r.size
	r.resize(e.Truncate)
	cut := r.size != before
	patches, reach := e.place(&r)
	switch {
	case r.size > MaxSize:
		return nil, errTooLarge
	case len(patches) == 0:
	case len(r.extents) == 0 && e.held != nil && reach <= int64(e.c.s.inlineLimit):
		r.inline = append(bytes.Clone(r.inline), make([]byte, max(0, int(reach)-len(r.inline)))...)
		for _, p := range patches {
			copy(r.inline[p.at:p.end()], e.held[p.offset:])
		}
	default:
		if err = e.spill(ctx, &r, patches); err != nil {
			return nil, err
		}
	}
	r.resize(e.Size)
	if current == nil || cut || len(patches) > 0 || r.size != before {
		r.etag, r.modified, r.attributes.Checksums, r.partSizes, r.upload = randomETag(), now(), nil, nil, id{}
		if p := r.attributes.POSIX; p != nil {
			r.attributes.POSIX = &POSIX{Mode: p.Mode, UID: p.UID, GID: p.GID, Atime: p.Atime, Mtime: r.modified}
		}
		if err = e.c.compact(ctx, &r, maxExtents); err != nil {
			return nil, err
		}
	}
	r.attributes, err = r.attributes.amended(e.Amend)
	return &r, err
}

// place returns where the patches go, with offsets into their data, and how far they
// reach. It extends r's size over them.
func (e *editor) place(r *record) (patches []extent, reach int64) {
	var offset int64
	for i, p := range e.Patches {
		x := extent{at: p.Offset, length: e.lengths[i].n, offset: offset}
		if x.at == AtEnd {
			x.at = r.size
		}
		if x.length > 0 {
			patches, offset = append(patches, x), offset+x.length
			r.size, reach = max(r.size, x.end()), max(reach, x.end())
		}
	}
	return patches, reach
}

// spill lays the patches over r as extents, and moves out what it has inline.
func (e *editor) spill(ctx context.Context, r *record, patches []extent) (err error) {
	if len(r.inline) > 0 {
		old, err := e.c.write(ctx, r.inline, nil, nil)
		if err != nil {
			return err
		}
		r.inline, r.extents = nil, []extent{old}
	}
	if e.stored.length == 0 {
		if e.stored, err = e.c.write(ctx, e.held, nil, nil); err != nil {
			return err
		}
	}
	for i := range patches {
		patches[i].blob = e.stored.blob
		patches[i].offset += e.stored.offset
	}
	r.extents = overlay(r.extents, patches)
	return nil
}

// resize does nothing if size is nil.
func (r *record) resize(size *int64) {
	if size != nil {
		r.size, r.inline, r.extents = *size, r.inline[:min(*size, int64(len(r.inline)))], appendCut(nil, r.extents, 0, *size, 0)
	}
}
