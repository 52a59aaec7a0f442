package object

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// Attributes are what can change without rewriting an object's data. They are kept exactly.
type Attributes struct {
	ContentType string
	// Headers are others that HTTP serves with the object, such as Cache-Control.
	Headers map[string]string
	// Metadata and Tags are the user's.
	Metadata, Tags map[string]string
	// Checksums are of the data, by algorithm. An Edit that changes the data clears them.
	Checksums map[string]string
	// POSIX is nil unless it was set. An Edit that changes the data sets its Mtime.
	POSIX *POSIX
}

// POSIX is what a file system keeps about a file.
type POSIX struct {
	// Mode is st_mode, with the bits of the file's type.
	Mode, UID, GID uint32
	Atime, Mtime   time.Time
}

// Info describes one version of an object.
type Info struct {
	Name string
	Size int64
	// ETag changes with the data. It is the MD5 in hexadecimal if that was asked for, S3's
	// form for a completed upload, and otherwise random and ends in "-1". It has no quotes.
	ETag string
	// Version changes with the data or the attributes.
	Version string
	// Modified is when the data last changed, and Changed when anything did.
	Modified, Changed time.Time
	// PartSizes is set for an object that an upload made, but not in listings.
	PartSizes []int64
	Attributes
}

// A Condition sees the current object, or nil if there is none, and refuses a change by
// returning an error, which the caller gets as it is. It is atomic with the change, and
// may be called several times. A nil Condition allows everything.
type Condition func(current *Info) error

// IfAbsent fails with ErrConflict if the object exists.
func IfAbsent() Condition {
	return func(current *Info) error {
		if current != nil {
			return fmt.Errorf("%w: object %q exists", ErrConflict, current.Name)
		}
		return nil
	}
}

// IfVersion fails with ErrConflict unless the object exists and has that Info.Version.
func IfVersion(version string) Condition {
	return func(current *Info) error {
		if current == nil || current.Version != version {
			return fmt.Errorf("%w: the object is not at version %q", ErrConflict, version)
		}
		return nil
	}
}

func (c Condition) check(name string, current *record) error {
	switch {
	case c == nil:
		return nil
	case current == nil:
		return c(nil)
	}
	return c(new(current.info(name)))
}

// record is an object, or a part of an upload. Its bytes are inline or in extents, never
// both, and what those do not cover is zeros.
type record struct {
	// vacant marks a placeholder, which is no object. See change.
	vacant            bool
	version           id
	size              int64
	etag              string
	modified, changed time.Time
	attributes        Attributes
	upload            id // that made it
	partSizes         []int64
	inline            []byte
	extents           []extent
}

func (r *record) info(name string) Info {
	return Info{
		Name: name, Size: r.size, ETag: r.etag, Version: r.version.String(),
		Modified: r.modified, Changed: r.changed, PartSizes: r.partSizes, Attributes: r.attributes,
	}
}

func randomETag() string { return newID().String() + "-1" }

func now() time.Time { return time.Now().UTC() }

func (r *record) encode() []byte {
	e := newEncoder(256 + len(r.inline) + len(r.extents)*maxExtentSize)
	e.flag(r.vacant)
	e.id(r.version)
	e.number(r.size)
	e.text(r.etag)
	e.time(r.modified)
	e.time(r.changed)
	e.attributes(r.attributes)
	e.id(r.upload)
	e.count(len(r.partSizes))
	for _, size := range r.partSizes {
		e.number(size)
	}
	e.bytes(r.inline)
	e.extents(r.extents)
	return e.buf
}

func decodeRecord(item client.Item) (*record, error) {
	d := newDecoder(item)
	r := &record{
		vacant: d.flag(), version: d.id(), size: d.number(MaxSize), etag: d.text(),
		modified: d.time(), changed: d.time(), attributes: d.attributes(), upload: d.id(),
	}
	for range d.count() {
		r.partSizes = append(r.partSizes, d.number(MaxSize))
	}
	r.inline, r.extents = d.bytes(), d.extents(r.size)
	d.require(int64(len(r.inline)) <= r.size && (len(r.inline) == 0 || len(r.extents) == 0))
	return r, d.finish()
}

// load returns the record at a key, or nil if there is none or a placeholder, and the
// base for replacing it.
func (s *Store) load(ctx context.Context, key string) (*record, client.Version, error) {
	item, err := s.meta.get(ctx, key)
	if errors.Is(err, ErrNotFound) {
		return nil, absent, nil
	} else if err != nil {
		return nil, absent, err
	}
	r, err := decodeRecord(item)
	if err != nil || r.vacant {
		return nil, item.Version, err
	}
	return r, item.Version, nil
}

func (e *encoder) attributes(a Attributes) {
	e.text(a.ContentType)
	for _, m := range [...]map[string]string{a.Headers, a.Metadata, a.Tags, a.Checksums} {
		e.pairs(m)
	}
	if e.flag(a.POSIX != nil); a.POSIX != nil {
		for _, n := range [...]uint32{a.POSIX.Mode, a.POSIX.UID, a.POSIX.GID} {
			e.number(int64(n))
		}
		e.time(a.POSIX.Atime)
		e.time(a.POSIX.Mtime)
	}
}

func (d *decoder) attributes() Attributes {
	a := Attributes{ContentType: d.text(), Headers: d.pairs(), Metadata: d.pairs(), Tags: d.pairs(), Checksums: d.pairs()}
	if d.flag() {
		a.POSIX = &POSIX{Mode: d.uint32(), UID: d.uint32(), GID: d.uint32(), Atime: d.time(), Mtime: d.time()}
	}
	return a
}

func (a Attributes) check() error {
	var e encoder
	if e.attributes(a); len(e.buf) > MaxAttributesSize {
		return fmt.Errorf("%w: the attributes take %d bytes, and the limit is %d", ErrInvalid, len(e.buf), MaxAttributesSize)
	}
	return nil
}

// amended returns a copy of a, which shares nothing with it, after amend has changed it.
func (a Attributes) amended(amend func(*Attributes) error) (Attributes, error) {
	if amend == nil {
		return a, nil
	}
	a.Headers, a.Metadata, a.Tags, a.Checksums = maps.Clone(a.Headers), maps.Clone(a.Metadata), maps.Clone(a.Tags), maps.Clone(a.Checksums)
	if a.POSIX != nil {
		a.POSIX = new(*a.POSIX)
	}
	if err := amend(&a); err != nil {
		return a, err
	}
	return a, a.check()
}
