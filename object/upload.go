package object

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// Upload is an object in the making. Its parts take space until it is completed or aborted.
type Upload struct {
	Name string
	// ID is hexadecimal, and sorts by Created.
	ID         string
	Created    time.Time
	Attributes Attributes
}

// UploadPage is part of a listing of uploads.
type UploadPage struct {
	Uploads  []Upload
	Prefixes []string
	// Next and NextID are the After and afterID of the next page. Next is empty if there is none.
	Next, NextID string
}

func (u Upload) encode() []byte {
	e := newEncoder(64)
	e.time(u.Created)
	e.attributes(u.Attributes)
	return e.buf
}

func decodeUpload(item client.Item) (Upload, error) {
	d := newDecoder(item)
	u := Upload{Created: d.time(), Attributes: d.attributes()}
	if end := len(item.Key) - idSize - len(nameEnd); d.require(end > 1+idSize) {
		u.Name, u.ID = unescape(string(item.Key[1+idSize:end])), id(item.Key[end+len(nameEnd):]).String()
	}
	return u, d.finish()
}

func (b *Bucket) uploadsOf(prefix string) string { return uploadKeys + b.id.raw() + escape(prefix) }

func (b *Bucket) uploadKey(name string, upload id) string {
	return b.uploadsOf(name) + nameEnd + upload.raw()
}

func parseID(text string) (id, bool) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != idSize {
		return id{}, false
	}
	return id(raw), true
}

// CreateUpload begins a multipart upload. The object gets the attributes when it is completed.
func (b *Bucket) CreateUpload(ctx context.Context, name string, a Attributes) (Upload, error) {
	if err := a.check(); err != nil {
		return Upload{}, err
	}
	if _, err := b.enter(ctx, name); err != nil {
		return Upload{}, err
	}
	created := now()
	upload := newOrderedID(created)
	u := Upload{Name: name, ID: upload.String(), Created: created, Attributes: a}
	if _, err := b.s.meta.put(ctx, b.uploadKey(name, upload), u.encode(), always); err != nil {
		return Upload{}, err
	}
	return u, nil
}

// Upload describes an upload that has not ended.
func (b *Bucket) Upload(ctx context.Context, name, id string) (Upload, error) {
	u, _, err := b.findUpload(ctx, name, id)
	return u, err
}

func (b *Bucket) findUpload(ctx context.Context, name, id string) (u Upload, key string, err error) {
	if _, err = b.enter(ctx, name); err != nil {
		return u, "", err
	}
	upload, ok := parseID(id)
	if !ok {
		return u, "", noUpload(id)
	}
	key = b.uploadKey(name, upload)
	item, err := b.s.meta.get(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return u, "", noUpload(id)
	} else if err != nil {
		return u, "", err
	}
	u, err = decodeUpload(item)
	return u, key, err
}

func noUpload(id string) error { return fmt.Errorf("%w: %.64q", ErrNoUpload, id) }

// AbortUpload ends an upload, and gives up its parts.
func (b *Bucket) AbortUpload(ctx context.Context, name, id string) error {
	_, key, err := b.findUpload(ctx, name, id)
	if err != nil {
		return err
	}
	return b.s.endUpload(ctx, key)
}

func (s *Store) endUpload(ctx context.Context, key string) error {
	if err := s.meta.delete(ctx, key, always); err != nil {
		return err
	}
	_ = deleteUnder(ctx, s.meta, partsOf(key)) // the collector removes parts that have no upload
	return nil
}

// Uploads returns a page of uploads, by name and then id. With an afterID, the page begins
// among those of the name o.After.
func (b *Bucket) Uploads(ctx context.Context, o ListOptions, afterID string) (page UploadPage, err error) {
	start := past(b.uploadsOf(clip(o.After)) + nameEnd)
	if afterID != "" && o.After != "" && len(o.After) <= MaxNameSize {
		after, ok := parseID(afterID)
		if !ok {
			return page, fmt.Errorf("%w: %.64q is no upload's id", ErrInvalid, afterID)
		}
		start = above(b.uploadKey(o.After, after))
	}
	var u Upload
	l := lister{
		ListOptions: o,
		key:         b.uploadsOf,
		decode: func(item client.Item) (_ string, err error) {
			u, err = decodeUpload(item)
			return u.Name, err
		},
		keep: func(string) { page.Uploads = append(page.Uploads, u) },
	}
	if err = l.run(ctx, b, start); err != nil {
		return UploadPage{}, err
	}
	page.Prefixes, page.Next = l.prefixes, l.next
	if n := len(page.Uploads); n > 0 && page.Uploads[n-1].Name == page.Next {
		page.NextID = page.Uploads[n-1].ID
	}
	return page, nil
}
