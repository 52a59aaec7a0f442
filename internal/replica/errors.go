package replica

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Errors of operations. Any error of a write but ErrUnknown means "not applied".
var (
	ErrConflict = errors.New("condition failed")
	ErrUnknown  = errors.New("outcome unknown")
)

// Errors of single drives.
var (
	ErrMismatch = errors.New("the record has another version")
	ErrNoSpace  = errors.New("no space left")
	ErrCorrupt  = errors.New("the stored value is damaged")

	errSilent = errors.New("no reply yet")
	errLost   = errors.New("its copy is lost")
)

var (
	errSealed = errors.New("the range is sealed for a purge")
	errPurged = errors.New("a purge overtook the write")
)

// FencedError is a drive's refusal of a request made under another epoch.
// Drive is for diagnosis: a client never sends an epoch that no row gave it.
type FencedError struct {
	Drive rangetable.Epoch
}

func (e *FencedError) Error() string { return fmt.Sprintf("fenced at epoch %v", e.Drive) }

// QuorumError means that too few of a row's drives did what a step asked.
type QuorumError struct {
	Row *rangetable.Row
	// Causes has one error for each drive that did not, naming the drive.
	Causes []error
}

func (e *QuorumError) Error() string {
	causes := make([]string, len(e.Causes))
	for i, cause := range e.Causes {
		causes[i] = cause.Error()
	}
	return fmt.Sprintf("no quorum for range %v at epoch %v (%s)", e.Row.Span, e.Row.Epoch, strings.Join(causes, "; "))
}

// Has reports whether some drive failed with target.
func (e *QuorumError) Has(target error) bool {
	return slices.ContainsFunc(e.Causes, func(cause error) bool { return errors.Is(cause, target) })
}

// Fenced reports whether some drive is at a later epoch than the row, and
// whether some drive is at an earlier one. A sealed row counts as both: it is
// about to be replaced, unless its owner died before the drives heard of it.
func (e *QuorumError) Fenced() (later, earlier bool) {
	if e.Row.Sealed {
		return true, true
	}
	for _, cause := range e.Causes {
		if fenced, ok := errors.AsType[*FencedError](cause); ok {
			later, earlier = later || fenced.Drive > e.Row.Epoch, earlier || fenced.Drive < e.Row.Epoch
		}
	}
	return later, earlier
}
