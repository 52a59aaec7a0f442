package main

import (
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/config"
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

// usageError formats an error that makes kkv exit with the code for wrong usage.
func usageError(format string, args ...any) error {
	return exitError{exitUsage, fmt.Errorf(format, args...)}
}

func exitCode(err error) int {
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	if _, ok := errors.AsType[*config.Error](err); ok {
		return exitUsage
	}
	return exitFailed
}
