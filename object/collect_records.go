package object

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/client"
)

// markRecords keeps the chunks of every object and part, and deletes the records that
// have lost their bucket or upload.
func (p *pass) markRecords(ctx context.Context) error {
	if err := p.each(ctx, p.s.meta, under(uploadKeys), func(item client.Item) error { return p.tidyUpload(ctx, item) }); err != nil {
		return err
	}
	for _, kind := range []string{objectKeys, partKeys} {
		if err := p.each(ctx, p.s.meta, under(kind), func(item client.Item) error { return p.markRecord(ctx, item) }); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) tidyUpload(ctx context.Context, item client.Item) error {
	u, err := decodeUpload(item)
	if err != nil {
		return err
	}
	housed, err := p.hasBucket(ctx, item.Key)
	if err != nil || (housed && (p.CollectOptions.Uploads <= 0 || !older(u.Created, p.CollectOptions.Uploads))) {
		return err
	}
	p.Collected.Uploads++
	return p.s.meta.delete(ctx, string(item.Key), always)
}

func (p *pass) markRecord(ctx context.Context, item client.Item) error {
	r, err := decodeRecord(item)
	if err != nil {
		return err
	}
	housed, err := p.hasBucket(ctx, item.Key)
	if housed && item.Key[0] == partKeys[0] {
		housed, err = p.hasUpload(ctx, item.Key)
	}
	switch {
	case err != nil:
		return err
	case !housed:
		return p.s.meta.delete(ctx, string(item.Key), always)
	case r.vacant && older(r.changed, p.Abandon):
		// A writer that is still there makes another. One that commits first has an intent.
		return unlessConflict(p.s.meta.delete(ctx, string(item.Key), item.Version))
	}
	p.unused.removeExtents(r.extents, int64(p.s.chunkSize))
	return nil
}

// hasBucket looks for a record's bucket after the record was seen. The bucket came first,
// so if it is missing then, it is gone for good.
func (p *pass) hasBucket(ctx context.Context, key []byte) (bool, error) {
	if len(key) <= 1+idSize {
		return false, fmt.Errorf("%w: table %s has the key %q, which names no bucket", client.ErrCorrupt, metadataTable, key)
	}
	bucket := id(key[1:])
	if _, known := p.buckets[bucket]; !known {
		p.buckets[bucket] = false
		if err := p.s.eachBucket(ctx, func(b *Bucket) { p.buckets[b.id] = true }); err != nil {
			return false, err
		}
	}
	return p.buckets[bucket], nil
}

// hasUpload is hasBucket for a part's upload.
func (p *pass) hasUpload(ctx context.Context, key []byte) (bool, error) {
	upload, _ := splitPartKey(key)
	if _, known := p.uploads[upload]; !known {
		_, err := p.s.meta.get(ctx, upload)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return false, err
		}
		clear(p.uploads) // an upload's parts come together
		p.uploads[upload] = err == nil
	}
	return p.uploads[upload], nil
}
