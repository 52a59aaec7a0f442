package object

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
)

// PutOptions says how to store an object or a part.
type PutOptions struct {
	Attributes Attributes
	// If is also tested before most of the data is read.
	If Condition
	// MD5 makes the ETag the data's MD5, which is computed beside the writes.
	MD5 bool
	// Finish runs once, when the data has ended and before anything is visible. It may
	// change the attributes, or return an error so that nothing is stored.
	Finish func(size int64, etag string, a *Attributes) error
}

func (o PutOptions) hash() hash.Hash {
	if o.MD5 {
		return md5.New()
	}
	return nil
}

// describe completes a record whose data went through sum, which may be nil.
func (o PutOptions) describe(r *record, sum hash.Hash) (err error) {
	if r.modified, r.attributes = now(), o.Attributes; sum != nil {
		r.etag = hex.EncodeToString(sum.Sum(nil))
	} else {
		r.etag = randomETag()
	}
	if o.Finish != nil {
		r.attributes, err = o.Attributes.amended(func(a *Attributes) error { return o.Finish(r.size, r.etag, a) })
	}
	return err
}

// Put stores what r has up to io.EOF, in place of any object of that name. After any other
// error from r it stores nothing.
func (b *Bucket) Put(ctx context.Context, name string, r io.Reader, o PutOptions) (Info, error) {
	if err := o.Attributes.check(); err != nil {
		return Info{}, err
	}
	return b.change(ctx, name, o.If, func(c *change) (*record, error) {
		head, whole, err := b.s.head(r)
		if err != nil {
			return nil, err
		}
		next, sum := &record{}, o.hash()
		if whole {
			if next.inline, next.size = head, int64(len(head)); sum != nil {
				sum.Write(head)
			}
		} else if err = c.writeAll(ctx, next, head, r, sum); err != nil {
			return nil, err
		}
		if err = o.describe(next, sum); err != nil {
			return nil, err
		}
		return c.replace(ctx, next)
	})
}

// writeAll is write for the whole of an empty record's data.
func (c *change) writeAll(ctx context.Context, r *record, head []byte, rest io.Reader, sum hash.Hash) error {
	written, err := c.write(ctx, head, rest, sum)
	if r.size = written.length; r.size > 0 {
		r.extents = []extent{written}
	}
	return err
}

// change runs a change to an object, and makes sure that the bucket outlasts it.
func (b *Bucket) change(ctx context.Context, name string, cond Condition, run func(*change) (*record, error)) (Info, error) {
	key, err := b.enter(ctx, name)
	if err != nil {
		return Info{}, err
	}
	c := b.s.begin(name, key, cond)
	defer c.end(ctx)
	r, err := run(c)
	if err == nil {
		err = b.confirm(ctx)
	}
	if err != nil {
		return Info{}, err
	}
	return r.info(name), nil
}

// enter checks the name and that the bucket exists, and returns the object's key.
func (b *Bucket) enter(ctx context.Context, name string) (string, error) {
	if err := checkName(name); err != nil {
		return "", err
	}
	return b.key(name), b.check(ctx)
}

func (b *Bucket) key(name string) string { return objectKeys + b.id.raw() + name }

func (b *Bucket) noObject(name string) error {
	return fmt.Errorf("%w: object %q in bucket %s", ErrNotFound, name, b.info.Name)
}

func (b *Bucket) find(ctx context.Context, name string) (*record, error) {
	key, err := b.enter(ctx, name)
	if err != nil {
		return nil, err
	}
	r, _, err := b.s.load(ctx, key)
	if err == nil && r == nil {
		err = b.noObject(name)
	}
	return r, err
}

// Stat describes an object.
func (b *Bucket) Stat(ctx context.Context, name string) (Info, error) {
	r, err := b.find(ctx, name)
	if err != nil {
		return Info{}, err
	}
	return r.info(name), nil
}

// Delete removes an object. It is no error if there is none, unless cond says so.
func (b *Bucket) Delete(ctx context.Context, name string, cond Condition) error {
	key, err := b.enter(ctx, name)
	if err != nil {
		return err
	}
	if cond == nil {
		return b.s.meta.delete(ctx, key, always)
	}
	for attempt := range maxAttempts {
		c := b.s.begin(name, key, cond)
		if err := c.look(ctx); err != nil || c.current == nil {
			return err
		}
		if err := b.s.meta.delete(ctx, key, c.base); !errors.Is(err, ErrConflict) {
			return err
		}
		if err := backOff(ctx, attempt); err != nil {
			return err
		}
	}
	return errContended
}
