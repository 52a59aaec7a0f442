package main

import (
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// Exit codes. Scripts depend on them.
const (
	exitOK = iota
	exitFailed
	exitUsage
	exitNotFound
	exitConflict
	exitUnknown
)

// exitError is an error with the exit code that it calls for.
type exitError struct {
	code int
	error
}

func (e exitError) Unwrap() error { return e.error }

func exitWith(code int, format string, args ...any) error {
	return exitError{code, fmt.Errorf(format, args...)}
}

// usageError formats an error that makes kkv exit with the code for wrong usage.
func usageError(format string, args ...any) error { return exitWith(exitUsage, format, args...) }

func exitCode(err error) int {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	_, inConfig := errors.AsType[*config.Error](err)
	switch code := rpc.CodeOf(err); {
	case errors.Is(err, client.ErrOutcomeUnknown), code == rpc.CodeOutcomeUnknown:
		return exitUnknown
	case errors.Is(err, client.ErrNotFound), errors.Is(err, client.ErrNoTable), code == rpc.CodeNotFound:
		return exitNotFound
	case errors.Is(err, client.ErrConflict), code == rpc.CodeConflict:
		return exitConflict
	case errors.Is(err, client.ErrInvalid), code == rpc.CodeInvalid, inConfig:
		return exitUsage
	}
	return exitFailed
}
