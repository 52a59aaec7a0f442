// Package fault holds the errors of the S3 protocol.
package fault

import (
	"fmt"
	"net/http"
)

// Code is an S3 error code, with its HTTP status.
type Code struct {
	Name   string
	Status int
}

// The codes that a gateway answers with.
var (
	AccessDenied                      = Code{"AccessDenied", http.StatusForbidden}
	AuthorizationHeaderMalformed      = Code{"AuthorizationHeaderMalformed", http.StatusBadRequest}
	AuthorizationQueryParametersError = Code{"AuthorizationQueryParametersError", http.StatusBadRequest}
	BadDigest                         = Code{"BadDigest", http.StatusBadRequest}
	BucketAlreadyOwnedByYou           = Code{"BucketAlreadyOwnedByYou", http.StatusConflict}
	BucketNotEmpty                    = Code{"BucketNotEmpty", http.StatusConflict}
	ConditionalRequestConflict        = Code{"ConditionalRequestConflict", http.StatusConflict}
	ContentSHA256Mismatch             = Code{"XAmzContentSHA256Mismatch", http.StatusBadRequest}
	EntityTooLarge                    = Code{"EntityTooLarge", http.StatusBadRequest}
	EntityTooSmall                    = Code{"EntityTooSmall", http.StatusBadRequest}
	IncompleteBody                    = Code{"IncompleteBody", http.StatusBadRequest}
	InsufficientStorage               = Code{"InsufficientStorage", http.StatusInsufficientStorage}
	InternalError                     = Code{"InternalError", http.StatusInternalServerError}
	InvalidAccessKeyID                = Code{"InvalidAccessKeyId", http.StatusForbidden}
	InvalidArgument                   = Code{"InvalidArgument", http.StatusBadRequest}
	InvalidBucketName                 = Code{"InvalidBucketName", http.StatusBadRequest}
	InvalidDigest                     = Code{"InvalidDigest", http.StatusBadRequest}
	InvalidPart                       = Code{"InvalidPart", http.StatusBadRequest}
	InvalidPartNumber                 = Code{"InvalidPartNumber", http.StatusRequestedRangeNotSatisfiable}
	InvalidPartOrder                  = Code{"InvalidPartOrder", http.StatusBadRequest}
	InvalidRange                      = Code{"InvalidRange", http.StatusRequestedRangeNotSatisfiable}
	InvalidRequest                    = Code{"InvalidRequest", http.StatusBadRequest}
	InvalidTag                        = Code{"InvalidTag", http.StatusBadRequest}
	InvalidURI                        = Code{"InvalidURI", http.StatusBadRequest}
	KeyTooLong                        = Code{"KeyTooLongError", http.StatusBadRequest}
	MalformedTrailer                  = Code{"MalformedTrailerError", http.StatusBadRequest}
	MalformedXML                      = Code{"MalformedXML", http.StatusBadRequest}
	MaxMessageLengthExceeded          = Code{"MaxMessageLengthExceeded", http.StatusBadRequest}
	MetadataTooLarge                  = Code{"MetadataTooLarge", http.StatusBadRequest}
	MissingContentLength              = Code{"MissingContentLength", http.StatusLengthRequired}
	NoSuchBucket                      = Code{"NoSuchBucket", http.StatusNotFound}
	NoSuchKey                         = Code{"NoSuchKey", http.StatusNotFound}
	NoSuchUpload                      = Code{"NoSuchUpload", http.StatusNotFound}
	NotImplemented                    = Code{"NotImplemented", http.StatusNotImplemented}
	PreconditionFailed                = Code{"PreconditionFailed", http.StatusPreconditionFailed}
	RequestTimeTooSkewed              = Code{"RequestTimeTooSkewed", http.StatusForbidden}
	RequestTimeout                    = Code{"RequestTimeout", http.StatusBadRequest}
	ServiceUnavailable                = Code{"ServiceUnavailable", http.StatusServiceUnavailable}
	SignatureDoesNotMatch             = Code{"SignatureDoesNotMatch", http.StatusForbidden}
	SlowDown                          = Code{"SlowDown", http.StatusServiceUnavailable}
)

// Error is what a client is told.
type Error struct {
	Code
	Message string
}

func (e *Error) Error() string { return e.Name + ": " + e.Message }

// Errorf returns an *Error with this code.
func (c Code) Errorf(format string, args ...any) error {
	return &Error{c, fmt.Sprintf(format, args...)}
}
