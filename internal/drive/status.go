package drive

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// refusal is an error that names its own status code.
type refusal struct {
	code    kinetic.StatusCode
	message string
	fatal   bool // reported unsolicited, and ends the connection
}

func (r *refusal) Error() string { return r.message }

func refuse(code kinetic.StatusCode, format string, args ...any) *refusal {
	return &refusal{code: code, message: fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) *refusal {
	return refuse(kinetic.StatusInvalidRequest, format, args...)
}

func fatal(code kinetic.StatusCode, format string, args ...any) *refusal {
	return &refusal{code: code, message: fmt.Sprintf(format, args...), fatal: true}
}

func isFatal(err error) bool {
	if err == nil {
		return false
	}
	r, ok := errors.AsType[*refusal](err)
	return ok && r.fatal
}

var errDenied = refuse(kinetic.StatusNotAuthorized, "the identity lacks the permission")

// statusOf translates the outcome of a request for the wire.
func statusOf(err error) kinetic.Status {
	code := kinetic.StatusInternalError
	switch {
	case err == nil:
		return kinetic.NewStatus(kinetic.StatusSuccess, "")
	case errors.Is(err, store.ErrNotFound):
		return kinetic.NewStatus(kinetic.StatusNotFound, "")
	case errors.Is(err, store.ErrVersionMismatch):
		return kinetic.NewStatus(kinetic.StatusVersionMismatch, "")
	case errors.Is(err, store.ErrNoSpace):
		code = kinetic.StatusNoSpace
	case errors.Is(err, store.ErrDamaged):
		code = kinetic.StatusPermDataError
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		code = kinetic.StatusExpired
	}
	if r, ok := errors.AsType[*refusal](err); ok {
		code = r.code
	}
	return kinetic.NewStatus(code, err.Error())
}
