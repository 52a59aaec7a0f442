// Package rpc is MessagePack-RPC over TCP: a server, a pool of multiplexed
// client connections, and a codec that is safe on untrusted bytes.
//
// A request [0, id, method, [args]] is answered by [1, id, error, result], in
// any order. args is a map, and an error is {code, message}.
package rpc

import (
	"errors"
	"fmt"
)

// Code is the stable class of an error. Callers branch on it, never on text.
type Code string

// The codes of the protocol.
const (
	CodeNotFound       Code = "not_found"
	CodeConflict       Code = "conflict"
	CodeOutcomeUnknown Code = "outcome_unknown"
	CodeUnavailable    Code = "unavailable"
	CodeInvalid        Code = "invalid"
	CodeDenied         Code = "denied"
	CodeBusy           Code = "busy"
	CodeNoSpace        Code = "no_space"
	CodeNoTable        Code = "no_table"
	CodeCorrupt        Code = "corrupt"
	CodeInternal       Code = "internal"
)

// ErrNotSent marks a failed call that the peer certainly did not run. After
// any other transport error the outcome is unknown.
var ErrNotSent = errors.New("request not sent")

// Error is an error as it crosses the wire.
type Error struct {
	Code    Code   `msgpack:"code"`
	Message string `msgpack:"message"`
}

// Error returns the message, or the code if there is none.
func (e *Error) Error() string {
	if e.Message == "" {
		return string(e.Code)
	}
	return e.Message
}

// Errorf formats an Error. It accepts %w, but keeps only the text.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Errorf(format, args...).Error()}
}

// CodeOf returns the code of the first *Error in err's chain, or "".
func CodeOf(err error) Code {
	var e *Error
	if errors.As(err, &e) && e != nil {
		return e.Code
	}
	return ""
}
