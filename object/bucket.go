package object

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// bucketLease is how long a reading of a bucket's record is believed. A deletion marks
	// the record, outwaits the lease, and only then looks for objects. So a write that ends
	// within a lease is seen, and any other writer finds the mark and removes it.
	// Only the rates of clocks matter, and they may differ by a fifth.
	bucketLease = 500 * time.Millisecond
	// maxLeases bounds the cache of buckets.
	maxLeases = 4096
	// maxOwnerSize is the most bytes in the name of a bucket's owner.
	maxOwnerSize = 256
)

var bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

// BucketInfo describes a bucket.
type BucketInfo struct {
	Name string
	// Owner is a label for whoever serves the bucket. The library enforces nothing by it.
	Owner   string
	Created time.Time
}

// Bucket reads and writes the objects of one bucket. Once that is deleted it fails with
// ErrNoBucket, even if another takes its name. It is safe for concurrent use.
type Bucket struct {
	_ [0]func() // not comparable, so that it can gain any field

	s    *Store
	id   id
	info BucketInfo
}

// leased is a reading of a bucket's record, which began at read.
type leased struct {
	*Bucket
	closing bool
	version client.Version
	read    time.Time
}

func (b *Bucket) encode(closing bool) []byte {
	e := newEncoder(64)
	e.id(b.id)
	e.text(b.info.Owner)
	e.time(b.info.Created)
	e.flag(closing)
	return e.buf
}

func (s *Store) decodeBucket(item client.Item) (leased, error) {
	d := newDecoder(item)
	b := &Bucket{s: s, id: d.id(), info: BucketInfo{Name: string(item.Key[1:]), Owner: d.text(), Created: d.time()}}
	l := leased{Bucket: b, closing: d.flag(), version: item.Version}
	return l, d.finish()
}

func checkBucketName(name string) error {
	if _, err := netip.ParseAddr(name); err == nil || !bucketName.MatchString(name) || strings.Contains(name, "..") {
		return fmt.Errorf("%w: bucket name %q must be 3 to 63 lower-case letters, digits, '-' or single '.', start and end with a letter or digit, and be no IP address", ErrInvalid, name)
	}
	return nil
}

func noBucket(name string) error { return fmt.Errorf("%w: %q", ErrNoBucket, name) }

// CreateBucket makes an empty bucket, whose name follows S3's rules.
func (s *Store) CreateBucket(ctx context.Context, name, owner string) (*Bucket, error) {
	if err := checkBucketName(name); err != nil {
		return nil, err
	}
	if len(owner) > maxOwnerSize {
		return nil, fmt.Errorf("%w: an owner's name has at most %d bytes", ErrInvalid, maxOwnerSize)
	}
	b := &Bucket{s: s, id: newID(), info: BucketInfo{Name: name, Owner: owner, Created: now()}}
	if _, err := s.meta.put(ctx, bucketKeys+name, b.encode(false), absent); errors.Is(err, ErrConflict) {
		return nil, fmt.Errorf("%w: %q", ErrBucketExists, name)
	} else if err != nil {
		return nil, err
	}
	return b, nil
}

// Bucket returns the bucket of that name. It seldom needs a read, and is never stale.
func (s *Store) Bucket(ctx context.Context, name string) (*Bucket, error) {
	l, err := s.lookUp(ctx, name)
	return l.Bucket, err
}

func (s *Store) lookUp(ctx context.Context, name string) (leased, error) {
	s.mu.RLock()
	l, ok := s.buckets[name]
	s.mu.RUnlock()
	if ok && time.Since(l.read) < s.lease {
		return l, nil
	}
	return s.readBucket(ctx, name)
}

func (s *Store) readBucket(ctx context.Context, name string) (leased, error) {
	if checkBucketName(name) != nil {
		return leased{}, noBucket(name)
	}
	began := time.Now()
	item, err := s.meta.get(ctx, bucketKeys+name)
	if errors.Is(err, ErrNotFound) {
		return leased{}, noBucket(name)
	} else if err != nil {
		return leased{}, err
	}
	l, err := s.decodeBucket(item)
	if err != nil {
		return leased{}, err
	}
	if l.read = began; !l.closing {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.buckets) >= maxLeases {
			clear(s.buckets)
		}
		s.buckets[name] = l
	}
	return l, nil
}

// Buckets lists the buckets by name.
func (s *Store) Buckets(ctx context.Context) (list []BucketInfo, err error) {
	err = s.eachBucket(ctx, func(b *Bucket) { list = append(list, b.info) })
	return list, err
}

func (s *Store) eachBucket(ctx context.Context, visit func(*Bucket)) error {
	return each(ctx, s.meta, under(bucketKeys), func(item client.Item) error {
		l, err := s.decodeBucket(item)
		if err == nil {
			visit(l.Bucket)
		}
		return err
	})
}

// Info describes the bucket.
func (b *Bucket) Info() BucketInfo { return b.info }

func (b *Bucket) current(ctx context.Context) (leased, error) {
	l, err := b.s.lookUp(ctx, b.info.Name)
	if err == nil && l.id != b.id {
		err = noBucket(b.info.Name)
	}
	return l, err
}

func (b *Bucket) check(ctx context.Context) error {
	_, err := b.current(ctx)
	return err
}

// confirm follows a write. It returns nil if no deletion of the bucket can overlook that.
func (b *Bucket) confirm(ctx context.Context) (err error) {
	for range maxAttempts {
		var l leased
		if l, err = b.current(ctx); err == nil && l.closing {
			err = l.reopen(ctx)
		}
		if err == nil || errors.Is(err, ErrNoBucket) {
			return err
		} else if !errors.Is(err, ErrConflict) {
			break
		}
	}
	return unfinished(err, "written, but bucket %s may be gone", b.info.Name)
}

func (l leased) reopen(ctx context.Context) error {
	_, err := l.s.meta.put(ctx, bucketKeys+l.info.Name, l.encode(false), l.version)
	return err
}

// DeleteBucket removes a bucket that has no objects, and ends its uploads. Of it and a put
// that runs at the same time, at most one succeeds.
func (s *Store) DeleteBucket(ctx context.Context, name string) error {
	l, err := s.readBucket(ctx, name)
	if err != nil {
		return err
	}
	b := l.Bucket
	for range maxAttempts {
		if err = l.remove(ctx); !errors.Is(err, ErrConflict) {
			return err
		}
		if l, err = s.readBucket(ctx, name); err != nil {
			return err
		} else if l.id != b.id {
			return noBucket(name)
		}
	}
	return errContended
}

// remove fails with ErrConflict if the bucket's record changes under it.
func (l leased) remove(ctx context.Context) (err error) {
	key := bucketKeys + l.info.Name
	if err = l.checkEmpty(ctx); err != nil {
		return err
	}
	if !l.closing {
		if l.version, err = l.s.meta.put(ctx, key, l.encode(true), l.version); err != nil {
			return preparatory(ctx, err)
		}
	}
	if err = pause(ctx, l.s.lease+l.s.lease/5); err != nil {
		return err
	}
	if err = l.checkEmpty(ctx); err != nil {
		_ = l.reopen(ctx) // or else the next writer does
		return err
	}
	return l.s.meta.delete(ctx, key, l.version)
}

func (b *Bucket) checkEmpty(ctx context.Context) error {
	return b.eachObject(ctx, func(*record) error { return fmt.Errorf("%w: %q", ErrNotEmpty, b.info.Name) })
}

func (b *Bucket) eachObject(ctx context.Context, visit func(*record) error) error {
	return each(ctx, b.s.meta, under(objectKeys+b.id.raw()), func(item client.Item) error {
		r, err := decodeRecord(item)
		if err != nil || r.vacant {
			return err
		}
		return visit(r)
	})
}

// Usage counts the objects and adds up their sizes, by reading the record of each.
func (b *Bucket) Usage(ctx context.Context) (objects, bytes int64, err error) {
	if err = b.check(ctx); err != nil {
		return 0, 0, err
	}
	err = b.eachObject(ctx, func(r *record) error {
		objects, bytes = objects+1, bytes+r.size
		return nil
	})
	return objects, bytes, err
}

// Purge deletes every upload and object, one by one. What is written meanwhile may stay.
func (b *Bucket) Purge(ctx context.Context) error {
	if err := b.check(ctx); err != nil {
		return err
	}
	for _, kind := range []string{uploadKeys, partKeys, objectKeys} {
		if err := deleteUnder(ctx, b.s.meta, kind+b.id.raw()); err != nil {
			return unfinished(err, "bucket %s may be partly purged", b.info.Name)
		}
	}
	return nil
}
