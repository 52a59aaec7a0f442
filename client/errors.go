package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// Every error matches exactly one of these with errors.Is. It also matches the
// context's error if that is what ended the operation.
var (
	// ErrNotFound means that the key has no value.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that a condition did not hold, or that a table already exists.
	ErrConflict = errors.New("condition failed")
	// ErrOutcomeUnknown means that a write may have been applied, or may yet be.
	ErrOutcomeUnknown = errors.New("outcome unknown")
	// ErrUnavailable means that too few drives or servers answered in time.
	ErrUnavailable = errors.New("unavailable")
	// ErrInvalid means that the request is wrong, and that repeating it is futile.
	ErrInvalid = errors.New("invalid")
	// ErrDenied means that the credential is missing, revoked, or does not allow this.
	ErrDenied = errors.New("denied")
	// ErrNoTable means that there is no table of that name.
	ErrNoTable = errors.New("no such table")
	// ErrNoSpace means that the key's drives are full.
	ErrNoSpace = errors.New("no space")
	// ErrCorrupt means that no undamaged copy could be read.
	ErrCorrupt = errors.New("damaged data")
	// ErrClosed means that the client was closed.
	ErrClosed = errors.New("client closed")
)

// classified has a cause's text, and matches one class whatever the cause matches.
type classified struct {
	text   string
	class  error
	ctxErr error
}

func (e *classified) Error() string { return e.text }

func (e *classified) Is(target error) bool {
	return target == e.class || (target == e.ctxErr && target != nil)
}

// publicError gives an internal error its class.
func publicError(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	class, named := classOf(err)
	text := err.Error()
	if !named {
		text = fmt.Sprintf("%v: %s", class, text)
	}
	return &classified{text: text, class: class, ctxErr: ctx.Err()}
}

// classOf also reports whether err's text names the class already.
func classOf(err error) (class error, named bool) { //nolint:revive // the error is the result
	switch {
	case errors.Is(err, replica.ErrUnknown):
		return ErrOutcomeUnknown, true
	case errors.Is(err, replica.ErrConflict):
		return ErrConflict, true
	case errors.Is(err, replica.ErrNoSwaps):
		return ErrInvalid, false
	case errors.Is(err, replica.ErrFormat):
		return ErrCorrupt, false
	case rpc.CodeOf(err) == rpc.CodeDenied:
		return ErrDenied, false
	}
	for _, class := range []error{ErrOutcomeUnknown, ErrNotFound, ErrConflict, ErrInvalid, ErrDenied, ErrNoTable, ErrNoSpace, ErrCorrupt, ErrClosed, ErrUnavailable} {
		if errors.Is(err, class) {
			return class, true
		}
	}
	return ErrUnavailable, false
}
