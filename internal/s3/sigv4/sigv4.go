// Package sigv4 checks AWS Signature Version 4 as S3 uses it: in a header, in a
// presigned URL, and along a chunked body. Its errors are of type *fault.Error.
package sigv4

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

const (
	algorithm          = "AWS4-HMAC-SHA256"
	timeLayout         = "20060102T150405Z"
	signatureParameter = "X-Amz-Signature"
	payloadHeader      = "X-Amz-Content-Sha256"

	// These two are S3's.
	maxSkew     = 15 * time.Minute
	maxLifetime = 7 * 24 * time.Hour
)

// What a request may declare of its body, in place of a SHA-256.
const (
	UnsignedPayload     = "UNSIGNED-PAYLOAD"
	signedChunks        = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	signedWithTrailer   = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
	unsignedWithTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
)

// Parameters are those of a query that make up a presigned URL's signature.
var Parameters = []string{"X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", signatureParameter}

// Signature is what a request claims. None of it is proved until Verify succeeds.
type Signature struct {
	AccessKey string
	// Payload is the body's SHA-256 in hexadecimal, UnsignedPayload, or a kind of chunked body.
	Payload string

	scope, stamp, value string
	headers             []string
	key                 []byte // set by Verify
}

// Parse finds a request's signature, and checks its form and its time.
func Parse(r *http.Request, query Query, now time.Time) (*Signature, error) {
	header, presigned := r.Header.Get("Authorization"), query.Has("X-Amz-Algorithm")
	switch {
	case header != "" && presigned:
		return nil, fault.InvalidArgument.Errorf("A request is signed in its Authorization header or in its query, not in both.")
	case presigned:
		return parsePresigned(r, query, now)
	case strings.HasPrefix(header, algorithm+" "):
		return parseHeader(r, header[len(algorithm):], now)
	case header != "" || query.Has("AWSAccessKeyId"):
		// Clients look for these very words, and then switch.
		return nil, fault.InvalidRequest.Errorf("The authorization mechanism you have provided is not supported. Please use %s.", algorithm)
	}
	return nil, fault.AccessDenied.Errorf("The request is not signed, and there is no anonymous access.")
}

func parseHeader(r *http.Request, fields string, now time.Time) (*Signature, error) {
	s := &Signature{Payload: r.Header.Get(payloadHeader), stamp: r.Header.Get("X-Amz-Date")}
	var credential, headers string
	for field := range strings.SplitSeq(fields, ",") {
		switch name, value, _ := strings.Cut(strings.TrimSpace(field), "="); name {
		case "Credential":
			credential = value
		case "SignedHeaders":
			headers = value
		case "Signature":
			s.value = value
		}
	}
	signed, err := time.Parse(timeLayout, cmp.Or(s.stamp, r.Header.Get("Date")))
	if err != nil && s.stamp == "" {
		signed, err = http.ParseTime(r.Header.Get("Date"))
	}
	if err != nil {
		return nil, fault.AccessDenied.Errorf("A signed request needs a valid X-Amz-Date or Date header.")
	}
	if s.stamp == "" {
		s.stamp = signed.UTC().Format(timeLayout)
	}
	switch err := s.complete(r, credential, headers, fault.AuthorizationHeaderMalformed); {
	case err != nil:
		return nil, err
	case now.Sub(signed).Abs() > maxSkew:
		return nil, fault.RequestTimeTooSkewed.Errorf("The request was signed at %s, and it is now %s.", s.stamp, now.UTC().Format(timeLayout))
	case s.Payload == "":
		return nil, fault.InvalidRequest.Errorf("The request lacks the header x-amz-content-sha256.")
	}
	return s, nil
}

func parsePresigned(r *http.Request, query Query, now time.Time) (*Signature, error) {
	malformed := fault.AuthorizationQueryParametersError
	s := &Signature{Payload: cmp.Or(query[payloadHeader], UnsignedPayload), stamp: query["X-Amz-Date"], value: query[signatureParameter]}
	signed, badTime := time.Parse(timeLayout, s.stamp)
	seconds, badLifetime := strconv.ParseUint(query["X-Amz-Expires"], 10, 32)
	lifetime := time.Duration(seconds) * time.Second
	switch {
	case query["X-Amz-Algorithm"] != algorithm:
		return nil, malformed.Errorf("X-Amz-Algorithm must be %s.", algorithm)
	case badTime != nil:
		return nil, malformed.Errorf("X-Amz-Date must have the form %s.", timeLayout)
	case badLifetime != nil || lifetime > maxLifetime:
		return nil, malformed.Errorf("X-Amz-Expires must be from 0 to %.0f seconds.", maxLifetime.Seconds())
	}
	switch err := s.complete(r, query["X-Amz-Credential"], query["X-Amz-SignedHeaders"], malformed); {
	case err != nil:
		return nil, err
	case signed.Sub(now) > maxSkew:
		return nil, fault.AccessDenied.Errorf("Request is not valid yet")
	case now.Sub(signed) > lifetime:
		return nil, fault.AccessDenied.Errorf("Request has expired")
	}
	if slices.Contains(s.headers, "x-amz-content-sha256") {
		s.Payload = r.Header.Get(payloadHeader)
	}
	return s, nil
}

// complete takes what both forms have in common. Any region will do, as buckets have none.
func (s *Signature) complete(r *http.Request, credential, headers string, malformed fault.Code) error {
	s.AccessKey, s.scope, _ = strings.Cut(credential, "/")
	s.headers = strings.Split(headers, ";")
	switch scope := strings.Split(s.scope, "/"); {
	case len(scope) != 4 || scope[2] != "s3" || scope[3] != "aws4_request":
		return malformed.Errorf("The credential must have the form KEY/DATE/REGION/s3/aws4_request.")
	case scope[0] != s.stamp[:len("20060102")]:
		return malformed.Errorf("The credential's date is not that of the request.")
	case s.value == "":
		return malformed.Errorf("The signature is missing.")
	case !slices.Contains(s.headers, "host"):
		return malformed.Errorf("The signed headers must include host.")
	}
	// Or else whoever holds a presigned PUT could turn it into a copy of any object.
	for name := range r.Header {
		signed := func(header string) bool { return strings.EqualFold(header, name) }
		if strings.HasPrefix(name, "X-Amz-") && name != payloadHeader && !slices.ContainsFunc(s.headers, signed) {
			return fault.AccessDenied.Errorf("The header %.80s is not signed.", strings.ToLower(name))
		}
	}
	return nil
}

// Secret is a secret access key. It remembers the last signing key that it proved, as
// deriving one costs four HMACs. It is safe for concurrent use.
type Secret struct {
	text string
	last atomic.Pointer[signingKey]
}

type signingKey struct {
	scope string
	key   []byte
}

// NewSecret wraps a secret access key.
func NewSecret(text string) *Secret { return &Secret{text: text} }

func (s *Secret) derive(scope string) *signingKey {
	if last := s.last.Load(); last != nil && last.scope == scope {
		return last
	}
	key := []byte("AWS4" + s.text)
	for step := range strings.SplitSeq(scope, "/") {
		key = mac(key, []byte(step))
	}
	return &signingKey{scope, key}
}

func mac(key, message []byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(message)
	return h.Sum(nil)
}

// Verify checks the signature of the request's line and headers.
func (s *Signature) Verify(r *http.Request, query Query, secret *Secret) error {
	derived := secret.derive(s.scope)
	s.key = derived.key
	signs := func(path string) bool {
		sum := sha256.Sum256(s.canonicalRequest(r, path, query))
		return s.matches(s.value, sum[:], algorithm, s.stamp, s.scope)
	}
	// Some clients sign the path as they spelt it. Both spellings name the same object.
	if !signs(EscapePath(r.URL.Path)) && (r.URL.RawPath == "" || !signs(r.URL.RawPath)) && !signs(r.URL.EscapedPath()) {
		return fault.SignatureDoesNotMatch.Errorf("The signature does not match the request. Check the secret key, and that no proxy changes the Host header.")
	}
	secret.last.Store(derived)
	return nil
}

// matches reports whether claimed is the signature of some lines and then a hash.
func (s *Signature) matches(claimed string, sum []byte, lines ...string) bool {
	message := hex.AppendEncode(appendLines(make([]byte, 0, 320), lines...), sum)
	return hmac.Equal([]byte(claimed), hex.AppendEncode(message[len(message):], mac(s.key, message)))
}
