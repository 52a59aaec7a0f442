package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/client"
)

// exchangePrefix starts the name under which Exchange sets an object aside.
const exchangePrefix = ".kkv-exchange-"

// Source is an object to copy or rename.
type Source struct {
	// Bucket is nil for the destination's. It must be in the same cluster.
	Bucket *Bucket
	Name   string
	// If is not asked about a missing source, which is ErrNotFound.
	If Condition
}

// CopyOptions says how to copy or rename.
type CopyOptions struct {
	// If is about the destination.
	If Condition
	// Amend changes the attributes, which start as the source's. It may be called several times.
	Amend func(a *Attributes) error
}

func (b *Bucket) source(ctx context.Context, from Source) (*record, error) {
	r, err := cmp.Or(from.Bucket, b).find(ctx, from.Name)
	if err != nil {
		return nil, err
	}
	return r, from.If.check(from.Name, r)
}

// borrow returns what derive makes of the source, and the source, with the extents of the
// former safe for c to commit.
func (b *Bucket) borrow(ctx context.Context, c *change, from Source, derive func(record) (*record, error)) (next, source *record, err error) {
	if source, err = b.source(ctx, from); err != nil {
		return nil, nil, err
	}
	for range maxAttempts {
		if next, err = derive(*source); err != nil || len(next.extents) == 0 {
			return next, source, err
		}
		if err = c.share(ctx, next.extents); err != nil {
			return nil, nil, err
		}
		before := source.version
		if source, err = b.source(ctx, from); err != nil || source.version == before {
			return next, source, err
		}
	}
	return nil, nil, errContended
}

// Copy gives name the data, ETag and attributes that the source had at some moment of the
// call. The two share their chunks, so the size does not matter.
func (b *Bucket) Copy(ctx context.Context, name string, from Source, o CopyOptions) (Info, error) {
	info, _, err := b.copy(ctx, name, from, o, true)
	return info, err
}

// copy also returns the version of the source. touch says whether the copy counts as modified.
func (b *Bucket) copy(ctx context.Context, name string, from Source, o CopyOptions, touch bool) (info Info, version string, err error) {
	derive := func(r record) (_ *record, err error) {
		if r.upload = (id{}); touch {
			r.modified = now()
		}
		r.attributes, err = r.attributes.amended(o.Amend)
		return &r, err
	}
	info, err = b.change(ctx, name, o.If, func(c *change) (*record, error) {
		if b.is(name, from) {
			// As an edit, so that it cannot undo a put that comes between its read and its write.
			return c.commit(ctx, func(current *record) (*record, error) {
				if current == nil {
					return nil, b.noObject(name)
				} else if err := from.If.check(name, current); err != nil {
					return nil, err
				}
				return derive(*current)
			})
		}
		next, source, err := b.borrow(ctx, c, from, derive)
		if err != nil {
			return nil, err
		}
		version = source.version.String()
		return c.replace(ctx, next)
	})
	return info, version, err
}

func (b *Bucket) is(name string, from Source) bool {
	return from.Name == name && cmp.Or(from.Bucket, b).id == b.id
}

// Rename copies the source to name, and then deletes it unless it has changed since. Each
// step is atomic, and the pair is not: between them, or after ErrOutcomeUnknown, both
// names may have the object. There is never neither.
func (b *Bucket) Rename(ctx context.Context, name string, from Source, o CopyOptions) (Info, error) {
	info, version, err := b.copy(ctx, name, from, o, false)
	if err != nil || b.is(name, from) {
		return info, err
	}
	if err = unlessConflict(cmp.Or(from.Bucket, b).Delete(ctx, from.Name, IfVersion(version))); err != nil {
		return Info{}, unfinished(err, "%q is in place, but %q may remain", name, from.Name)
	}
	return info, nil
}

// Exchange swaps two objects, which must exist. It sets a copy of x aside, copies y to x,
// and renames the copy to y. If either is changed meanwhile, that change is kept and
// Exchange fails. After ErrOutcomeUnknown or a crash, x's old content may be only in the
// copy, whose name starts with ".kkv-exchange-".
func (b *Bucket) Exchange(ctx context.Context, x, y string) error {
	if _, err := b.find(ctx, y); err != nil || x == y {
		return err
	}
	aside := exchangePrefix + newID().String()
	_, versionX, err := b.copy(ctx, aside, Source{Name: x}, CopyOptions{}, false)
	if err != nil {
		b.discard(ctx, aside)
		return preparatory(ctx, err)
	}
	_, versionY, err := b.copy(ctx, x, Source{Name: y}, CopyOptions{If: IfVersion(versionX)}, false)
	if err != nil && !errors.Is(err, client.ErrOutcomeUnknown) {
		b.discard(ctx, aside)
		return err
	}
	if err == nil {
		_, _, err = b.copy(ctx, y, Source{Name: aside}, CopyOptions{If: IfVersion(versionY)}, false)
	}
	if err != nil {
		return unfinished(err, "the exchange may be half done, and %q has what %q had", aside, x)
	}
	if err = b.Delete(ctx, aside, nil); err != nil {
		return unfinished(err, "the exchange is done, but %q may remain", aside)
	}
	return nil
}

// discard tries to delete a copy that nobody needs.
func (b *Bucket) discard(ctx context.Context, name string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
	defer cancel()
	_ = b.Delete(ctx, name, nil) // the caller has an error to report already
}

func checkRange(offset, length, size int64) error {
	if offset < 0 || length < 0 || offset > size || length > size-offset {
		return fmt.Errorf("%w: %d bytes from %d are outside an object of %d", ErrInvalid, length, offset, size)
	}
	return nil
}
