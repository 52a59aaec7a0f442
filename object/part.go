package object

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// Part is a part of an upload.
type Part struct {
	Number    int
	Size      int64
	ETag      string
	Modified  time.Time
	Checksums map[string]string
}

func (r *record) part(number int) Part {
	return Part{Number: number, Size: r.size, ETag: r.etag, Modified: r.modified, Checksums: r.attributes.Checksums}
}

// PutPart stores a part, in place of any with that number. It keeps only the Checksums of
// the attributes, and ignores o.If.
func (b *Bucket) PutPart(ctx context.Context, name, id string, number int, r io.Reader, o PutOptions) (Part, error) {
	return b.changePart(ctx, name, id, number, o, func(c *change) (*record, error) {
		next, sum := &record{}, o.hash()
		if err := c.writeAll(ctx, next, nil, r, sum); err != nil {
			return nil, err
		}
		return next, o.describe(next, sum)
	})
}

// CopyPart is PutPart with length bytes of an object from offset, or all the rest if length
// is -1. The part shares their chunks, which are read only for o.MD5.
func (b *Bucket) CopyPart(ctx context.Context, name, id string, number int, from Source, offset, length int64, o PutOptions) (Part, error) {
	return b.changePart(ctx, name, id, number, o, func(c *change) (*record, error) {
		next, _, err := b.borrow(ctx, c, from, func(source record) (*record, error) { return c.excerpt(ctx, &source, offset, length) })
		if err != nil {
			return nil, err
		}
		sum := o.hash()
		if sum != nil {
			r := b.s.newReader(ctx, from.Name, next)
			defer r.release()
			if _, err := r.WriteTo(sum); err != nil {
				return nil, err
			}
		}
		return next, o.describe(next, sum)
	})
}

// excerpt returns a record with a range of the source's data, none of it inline.
func (c *change) excerpt(ctx context.Context, source *record, offset, length int64) (*record, error) {
	if length == -1 {
		length = source.size - offset
	}
	if err := checkRange(offset, length, source.size); err != nil {
		return nil, err
	}
	r := &record{size: length, extents: appendCut(nil, source.extents, offset, offset+length, -offset)}
	if end := min(offset+length, int64(len(source.inline))); offset < end {
		written, err := c.write(ctx, nil, bytes.NewReader(source.inline[offset:end]), nil)
		r.extents = []extent{written}
		return r, err
	}
	return r, c.compact(ctx, r, maxPartExtents)
}

func (b *Bucket) changePart(ctx context.Context, name, id string, number int, o PutOptions, build func(*change) (*record, error)) (Part, error) {
	if number < 1 || number > MaxParts {
		return Part{}, fmt.Errorf("%w: the part number %d is not from 1 to %d", ErrInvalid, number, MaxParts)
	}
	if err := o.Attributes.check(); err != nil {
		return Part{}, err
	}
	_, key, err := b.findUpload(ctx, name, id)
	if err != nil {
		return Part{}, err
	}
	c := b.s.begin(name, partKey(key, number), nil)
	defer c.end(ctx)
	next, err := build(c)
	if err != nil {
		return Part{}, err
	}
	// The upload may have ended while the data came. If it ends later, the collector tidies up.
	if _, _, err = b.findUpload(ctx, name, id); err != nil {
		return Part{}, err
	}
	next.attributes = Attributes{Checksums: next.attributes.Checksums}
	if next, err = c.replace(ctx, next); err != nil {
		return Part{}, err
	}
	return next.part(number), nil
}

// eachPart visits the parts above after in order, until visit returns false.
func (s *Store) eachPart(ctx context.Context, uploadKey string, after int, visit func(number int, r *record) bool) error {
	for item, err := range s.meta.scan(ctx, client.ScanOptions{Prefix: []byte(partsOf(uploadKey)), After: []byte(partKey(uploadKey, after))}) {
		if err != nil {
			return err
		}
		r, err := decodeRecord(item)
		if _, number := splitPartKey(item.Key); err != nil || (!r.vacant && !visit(number, r)) {
			return err
		}
	}
	return nil
}

// Parts lists an upload's parts with numbers above after. limit is as in ListOptions.
func (b *Bucket) Parts(ctx context.Context, name, id string, after, limit int) (parts []Part, more bool, err error) {
	if limit, err = pageSize(limit); err != nil {
		return nil, false, err
	}
	_, key, err := b.findUpload(ctx, name, id)
	if err != nil {
		return nil, false, err
	}
	err = b.s.eachPart(ctx, key, min(max(after, 0), MaxParts), func(number int, r *record) bool {
		if more = len(parts) == limit; !more {
			parts = append(parts, r.part(number))
		}
		return !more
	})
	return parts, more, err
}

// CompleteOptions says how to complete an upload.
type CompleteOptions struct {
	If Condition
	// Finish sees the chosen parts as they are stored. It may change the attributes, or
	// return an error so that nothing happens, and may be called several times.
	Finish func(parts []Part, a *Attributes) error
}

// CompleteUpload makes an object of the parts with these numbers and ETags, which must
// ascend by number, and ends the upload. Repeating a call that succeeded returns the same
// object for as long as its data is unchanged.
func (b *Bucket) CompleteUpload(ctx context.Context, name, id string, parts []Part, o CompleteOptions) (Info, error) {
	ordered := len(parts) > 0
	for i := 1; i < len(parts); i++ {
		ordered = ordered && parts[i-1].Number < parts[i].Number
	}
	if !ordered {
		return Info{}, fmt.Errorf("%w: there must be parts, with numbers that ascend", ErrInvalid)
	}
	upload, ok := parseID(id)
	ok = ok && upload != [idSize]byte{} // which is that of other objects
	info, err := b.change(ctx, name, o.If, func(c *change) (*record, error) {
		next, err := b.assemble(ctx, c, id, parts, o)
		if err == nil {
			next.upload = upload
			next, err = c.replace(ctx, next)
		}
		if err != nil && ok && !errors.Is(err, client.ErrOutcomeUnknown) {
			// An earlier call may be why the upload is gone, or why the condition fails.
			if made, _ := b.find(ctx, name); made != nil && made.upload == upload && made.etag == multipartETag(parts) {
				return made, nil
			}
		}
		return next, err
	})
	if err == nil {
		if err = b.s.endUpload(ctx, b.uploadKey(name, upload)); err != nil {
			return Info{}, unfinished(err, "%q is in place, but its upload may remain", name)
		}
	}
	return info, err
}

// assemble returns the object that the parts make, with its extents safe for c to commit.
func (b *Bucket) assemble(ctx context.Context, c *change, id string, wanted []Part, o CompleteOptions) (*record, error) {
	u, key, err := b.findUpload(ctx, c.name, id)
	if err != nil {
		return nil, err
	}
	next, parts, versions, err := b.s.join(ctx, key, wanted)
	if err != nil {
		return nil, err
	}
	if next.attributes = u.Attributes; o.Finish != nil {
		if next.attributes, err = u.Attributes.amended(func(a *Attributes) error { return o.Finish(parts, a) }); err != nil {
			return nil, err
		}
	}
	if err = c.compact(ctx, next, maxExtents); err != nil {
		return nil, err
	}
	for range maxAttempts {
		if err = c.share(ctx, next.extents); err != nil {
			return nil, err
		}
		again, _, current, err := b.s.join(ctx, key, wanted)
		if err != nil || maps.Equal(current, versions) {
			return next, err
		}
		// A part was sent again, with the same ETag.
		next.extents, versions = again.extents, current
		if err = c.compact(ctx, next, maxExtents); err != nil {
			return nil, err
		}
	}
	return nil, errContended
}

// join puts the wanted parts end to end, and returns them as stored, with their versions.
func (s *Store) join(ctx context.Context, uploadKey string, wanted []Part) (*record, []Part, map[int]id, error) {
	whole, versions := &record{etag: multipartETag(wanted), modified: now()}, map[int]id{}
	var parts []Part
	err := s.eachPart(ctx, uploadKey, 0, func(number int, r *record) bool {
		if want := wanted[len(parts)]; number != want.Number || r.etag != want.ETag {
			return number < want.Number
		}
		whole.extents = appendCut(whole.extents, r.extents, 0, r.size, whole.size)
		whole.size, whole.partSizes = whole.size+r.size, append(whole.partSizes, r.size)
		parts, versions[number] = append(parts, r.part(number)), r.version
		return len(parts) < len(wanted)
	})
	switch {
	case err != nil:
	case len(parts) < len(wanted):
		err = fmt.Errorf("%w: number %d with the ETag %.64q", ErrBadPart, wanted[len(parts)].Number, wanted[len(parts)].ETag)
	case whole.size > MaxSize:
		err = errTooLarge
	}
	return whole, parts, versions, err
}

// multipartETag is S3's: the MD5 of the parts' MD5s, and their count.
func multipartETag(parts []Part) string {
	sum := md5.New()
	for _, p := range parts {
		digits, _, _ := strings.Cut(p.ETag, "-")
		raw, _ := hex.DecodeString(digits) // an ETag that is not hexadecimal matches no part
		sum.Write(raw)
	}
	return fmt.Sprintf("%x-%d", sum.Sum(nil), len(parts))
}
