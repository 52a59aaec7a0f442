package client

import (
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
)

// Consistency is what a read promises. Pass one to Get, GetNext or GetPrevious.
type Consistency string

// The consistency levels. The empty one is the table's own: Strong, or Nearest in the
// modes Primary and Eventual.
const (
	// Strong reads see every write that has finished. In the mode Primary they need
	// the original to answer, and in Eventual every copy.
	Strong Consistency = "strong"
	// Nearest reads ask the closest drive alone, and may be stale.
	Nearest Consistency = "nearest"
)

// ReadOption changes a read. A Consistency is one.
type ReadOption interface{ applyRead(*readOptions) }

type readOptions struct{ consistency Consistency }

func (c Consistency) applyRead(o *readOptions) { o.consistency = c }

func consistencyOf(options []ReadOption) Consistency {
	var o readOptions
	for _, option := range options {
		option.applyRead(&o)
	}
	return o.consistency
}

func (c Consistency) check() error {
	if c != "" && c != Strong && c != Nearest {
		return fmt.Errorf("%w: consistency %q is neither %q nor %q", ErrInvalid, string(c), Strong, Nearest)
	}
	return nil
}

func (c Consistency) level() replica.Level {
	switch c {
	case Strong:
		return replica.Strong
	case Nearest:
		return replica.Nearest
	}
	return replica.Usual
}

// Version names one write of a key. Versions are opaque: only compare them for equality.
type Version string

// WriteOption changes a Put or a Delete.
type WriteOption interface{ applyWrite(*writeOptions) }

type writeOptions struct {
	ifVersion *Version
	ifAbsent  bool
	waitAll   bool
	ttl       *time.Duration
	expires   time.Time
}

type writeOption func(*writeOptions)

func (f writeOption) applyWrite(o *writeOptions) { f(o) }

// IfVersion makes a write fail with ErrConflict unless the key has this version.
func IfVersion(v Version) WriteOption {
	return writeOption(func(o *writeOptions) { o.ifVersion = &v })
}

// IfAbsent makes a Put fail with ErrConflict if the key has a value.
func IfAbsent() WriteOption { return writeOption(func(o *writeOptions) { o.ifAbsent = true }) }

// WaitAll makes a write wait for every copy instead of a majority, so that
// Nearest reads see it at once. While a drive is down, such a write ends with
// ErrOutcomeUnknown.
func WaitAll() WriteOption { return writeOption(func(o *writeOptions) { o.waitAll = true }) }

// TTL makes a Put's value expire that long from now, by this machine's clock, in
// place of the table's time to live. With 0 it never expires.
func TTL(d time.Duration) WriteOption {
	return writeOption(func(o *writeOptions) { o.ttl, o.expires = &d, time.Time{} })
}

// ExpiresAt is TTL for a point in time, such as an Item's Expires. With the zero
// time the value never expires.
func ExpiresAt(t time.Time) WriteOption {
	return writeOption(func(o *writeOptions) { o.ttl, o.expires = new(time.Duration), t })
}

// shape gives the change its lifetime and reach.
func (o writeOptions) shape(change *replica.Change) error {
	switch change.Everywhere = o.waitAll; {
	case o.ttl == nil:
	case change.Delete || *o.ttl < 0:
		return fmt.Errorf("%w: a time to live is for a put, and cannot be negative", ErrInvalid)
	case *o.ttl > 0:
		change.Expires = time.Now().Add(*o.ttl)
	default:
		change.Expires, change.Forever = o.expires, true
	}
	return nil
}

// condition returns nil for a plain write.
func (o writeOptions) condition(change replica.Change) (*replica.Condition, error) {
	switch {
	case o.ifAbsent && (o.ifVersion != nil || change.Delete):
		return nil, fmt.Errorf("%w: if-absent goes with neither if-version nor a delete", ErrInvalid)
	case o.ifAbsent:
		return &replica.Condition{}, nil
	case o.ifVersion == nil:
		return nil, nil
	case *o.ifVersion == "":
		return nil, fmt.Errorf("%w: if-version is empty; use if-absent to create a key", ErrInvalid)
	}
	return &replica.Condition{Token: string(*o.ifVersion)}, nil
}
