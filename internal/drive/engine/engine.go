// Package engine defines the ordered byte store that a software drive keeps
// its records in. Versions, space accounting and group commit live above it,
// so an engine needs only atomic commits and consistent views.
package engine

import (
	"context"
	"errors"
)

var (
	// ErrNotFound reports that a key is absent.
	ErrNotFound = errors.New("key not found")
	// ErrDamaged marks stored bytes that cannot be read back.
	ErrDamaged = errors.New("stored data is damaged")
)

// Engine is an ordered map of byte strings. Keys are never empty, and keys
// with the same first byte hold the same kind of data.
//
// Commit is called by one goroutine at a time; the other methods may run
// beside it. Close is called last, with no view open.
type Engine interface {
	// View returns the state left by the latest Commit. It never shows a
	// commit that is not yet as durable as that commit asked to be.
	View() (View, error)
	// Generation changes with every Commit, no later than a View can show it. It is cheap.
	Generation() uint64
	// Commit applies ops in order, all or none. With sync, it returns once
	// they and all earlier commits would survive a power failure. It keeps no
	// reference to ops. After an error the outcome is unknown.
	Commit(ops []Op, sync bool) error
	// Compact gives back the space of dead data in [start, end).
	Compact(ctx context.Context, start, end []byte) error
	// Space describes the medium under the engine.
	Space() (Space, error)
	Close() error
}

// View is an unchanging state of an Engine, used by one goroutine.
type View interface {
	// Get appends the value of key to dst. It returns ErrNotFound or
	// ErrDamaged where they apply.
	Get(dst, key []byte) ([]byte, error)
	// Scan visits the keys in [start, end), from the top if reverse is set,
	// until visit returns false. The slices are valid only during the visit,
	// which may call Get.
	Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error
	// Release ends the use of the view.
	Release()
}

// OpKind says what an Op does.
type OpKind uint8

// The kinds of Op.
const (
	Set         OpKind = iota // store Value under Key
	Delete                    // remove Key
	DeleteRange               // remove the keys in [Key, End)
)

// Op is one change within a commit.
type Op struct {
	Kind            OpKind
	Key, Value, End []byte
	// Size is the length of the value that a Delete removes, as a hint of how
	// much a compaction would gain; 0 if unknown.
	Size int
}

// Space is the room on an engine's medium, in bytes.
type Space struct {
	Free int64
	// Headroom is the part of Free that the engine needs for its own upkeep.
	Headroom int64
}

// Unbounded is the Space of an engine that leaves the limit to the drive's capacity.
var Unbounded = Space{Free: 1 << 62}
