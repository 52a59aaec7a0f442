package kineticctl

import (
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// The kinds of error, for [errors.Is]. A timeout is context.DeadlineExceeded.
var (
	ErrNotFound        = errors.New("not found")
	ErrVersionMismatch = errors.New("the key has another version")
	ErrNoSpace         = errors.New("the drive is full")
	// ErrBusy means that this client's queue is full, or the drive's.
	ErrBusy = errors.New("busy")
	// ErrDenied means a wrong key, identity or PIN, or a missing permission.
	ErrDenied = errors.New("access denied")
	ErrLocked = errors.New("the drive is locked")
	// ErrCorrupt means that the drive cannot read the data back.
	ErrCorrupt = errors.New("damaged data")
	// ErrWrongDrive means that the drive's name is not the one expected.
	ErrWrongDrive = errors.New("wrong drive")
	// ErrInvalid means that the request can never succeed on this drive. One
	// over the announced limits is refused before it is sent.
	ErrInvalid = errors.New("invalid request")
	// ErrUnsupported means that the drive lacks an extension or a port.
	ErrUnsupported = errors.New("not supported by the drive")
	// ErrUnfenced means that Fence found cluster version 0: a new or wiped drive.
	ErrUnfenced = errors.New("the drive is at cluster version 0")
	// ErrNotEmpty means that Enrol found keys on the drive.
	ErrNotEmpty = errors.New("the drive is not empty")
	// ErrPeerUnreachable means that a pushing drive lost or never reached its peer.
	ErrPeerUnreachable = errors.New("the peer is unreachable")
	// ErrPeerClusterVersion means that the peer of a push has another cluster
	// version than was sent to it.
	ErrPeerClusterVersion = errors.New("the peer has another cluster version")
	// ErrClosed means that the Drive was closed.
	ErrClosed = errors.New("client closed")
)

// ClusterVersionError means that a request named another cluster version than
// the drive's, and was not applied.
type ClusterVersionError struct {
	Drive int64 // the drive's cluster version, authenticated
}

func (e *ClusterVersionError) Error() string {
	return fmt.Sprintf("wrong cluster version: the drive is at %d", e.Drive)
}

// OutcomeUnknown reports whether the request that failed with err may have
// changed the drive, or may yet do so. It is false for reads, for requests that
// were never sent and for those that the drive refused.
func OutcomeUnknown(err error) bool { return errors.Is(err, errOutcomeUnknown) }

var errOutcomeUnknown = errors.New("outcome unknown")

// driveError is what every method returns.
type driveError struct {
	addr    string
	cause   error
	unknown bool
}

func (e *driveError) Error() string {
	if e.unknown {
		return fmt.Sprintf("drive %s: %v (outcome unknown)", e.addr, e.cause)
	}
	return fmt.Sprintf("drive %s: %v", e.addr, e.cause)
}

func (e *driveError) Unwrap() error { return e.cause }

func (e *driveError) Is(target error) bool {
	switch target {
	case errOutcomeUnknown:
		return e.unknown
	case ErrBusy:
		return errors.Is(e.cause, kinetic.ErrQueueFull) || e.endedWith(target)
	case ErrDenied, ErrLocked:
		return e.endedWith(target)
	case ErrInvalid:
		return errors.Is(e.cause, kinetic.ErrUnsendable)
	case ErrWrongDrive:
		return errors.Is(e.cause, kinetic.ErrWrongDrive)
	case ErrClosed:
		return errors.Is(e.cause, kinetic.ErrClosed)
	}
	return false
}

// endedWith reports whether the drive hung up with a status of the given kind.
// Only kinds that hold for a whole connection may be asked about.
func (e *driveError) endedWith(kind error) bool {
	var fatal *kinetic.FatalError
	return errors.As(e.cause, &fatal) && errors.Is(statusKinds[fatal.Code], kind)
}

func (d *Drive) failed(cause error, unknown bool) error {
	return &driveError{addr: d.cfg.Addr, cause: cause, unknown: unknown}
}

// partly marks an error from a job that had already changed the drive.
func (d *Drive) partly(err error) error {
	if e := (*driveError)(nil); errors.As(err, &e) {
		err = e.cause
	}
	return d.failed(err, true)
}

// check returns the error, if any, of a call that ended with reply or err.
func (d *Drive) check(call *kinetic.Call, reply *kinetic.Reply, err error) error {
	mutates := call.Command.Header.Type.Mutates()
	if err != nil {
		return d.failed(err, mutates && errors.Is(err, kinetic.ErrUnanswered))
	}
	switch code := reply.Status.Outcome(); code {
	case kinetic.StatusSuccess:
		return nil
	case kinetic.StatusVersionFailure:
		return d.failed(&ClusterVersionError{Drive: reply.Header.ClusterVersion.V}, false)
	default:
		return d.failed(&statusError{code, reply.Status.Message}, mutates && !isRefusal(code))
	}
}

// statusError is a status other than SUCCESS.
type statusError struct {
	code    kinetic.StatusCode
	message string
}

func (e *statusError) Error() string {
	status := kinetic.DescribeStatus(e.code, e.message)
	if kind := e.Unwrap(); kind != nil {
		return kind.Error() + ": " + status
	}
	return status
}

func (e *statusError) Unwrap() error { return statusKinds[e.code] }

var statusKinds = map[kinetic.StatusCode]error{
	kinetic.StatusNotFound:              ErrNotFound,
	kinetic.StatusVersionMismatch:       ErrVersionMismatch,
	kinetic.StatusNoSpace:               ErrNoSpace,
	kinetic.StatusServiceBusy:           ErrBusy,
	kinetic.StatusHMACFailure:           ErrDenied,
	kinetic.StatusNotAuthorized:         ErrDenied,
	kinetic.StatusDeviceLocked:          ErrLocked,
	kinetic.StatusDataError:             ErrCorrupt,
	kinetic.StatusPermDataError:         ErrCorrupt,
	kinetic.StatusInvalidRequest:        ErrInvalid,
	kinetic.StatusNoSuchHMACAlgorithm:   ErrInvalid,
	kinetic.StatusRemoteConnectionError: ErrPeerUnreachable,
}

// isRefusal reports whether a status promises that nothing was changed.
func isRefusal(code kinetic.StatusCode) bool {
	switch code {
	case kinetic.StatusNotAttempted, kinetic.StatusHMACFailure, kinetic.StatusNotAuthorized,
		kinetic.StatusVersionFailure, kinetic.StatusHeaderRequired, kinetic.StatusNotFound,
		kinetic.StatusVersionMismatch, kinetic.StatusServiceBusy, kinetic.StatusNoSpace,
		kinetic.StatusNoSuchHMACAlgorithm, kinetic.StatusInvalidRequest, kinetic.StatusDeviceLocked,
		kinetic.StatusDeviceAlreadyUnlocked, kinetic.StatusInvalidBatch, kinetic.StatusHibernate:
		return true
	}
	return false
}

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// malformed describes a well-signed reply that makes no sense.
func malformed(what string) error {
	return fmt.Errorf("%w: %s", kinetic.ErrMalformed, what)
}
