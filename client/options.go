package client

import (
	"fmt"

	"github.com/kinetickv/kinetickv/internal/replica"
)

// Consistency is what a read promises. Pass one to Get, GetNext or GetPrevious.
type Consistency string

// The consistency levels. The empty one is Strong.
const (
	// Strong reads ask a majority, and see every write that has finished.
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

// Version names one write of a key. Versions are opaque: only compare them for equality.
type Version string

// WriteOption changes a Put or a Delete.
type WriteOption interface{ applyWrite(*writeOptions) }

type writeOptions struct {
	ifVersion *Version
	ifAbsent  bool
	waitAll   bool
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
