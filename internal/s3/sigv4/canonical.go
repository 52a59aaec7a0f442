package sigv4

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

// maxParameters is far more than any operation takes.
const maxParameters = 128

// Query is a request's parameters, decoded. One without a value has the empty one.
type Query map[string]string

// Has reports whether the parameter is there.
func (q Query) Has(name string) bool {
	_, ok := q[name]
	return ok
}

// ParseQuery differs from url.ParseQuery in that a semicolon is text, and in that it
// refuses a repeated name, of which the signer and we might heed different values.
func ParseQuery(raw string) (Query, error) {
	if raw == "" {
		return nil, nil
	}
	q := Query{}
	for pair := range strings.SplitSeq(raw, "&") {
		if pair == "" {
			continue
		}
		name, value, _ := strings.Cut(pair, "=")
		name, badName := url.QueryUnescape(name)
		value, badValue := url.QueryUnescape(value)
		switch {
		case badName != nil || badValue != nil:
			return nil, fault.InvalidURI.Errorf("The query has a bad escape in %.80q.", pair)
		case q.Has(name):
			return nil, fault.InvalidArgument.Errorf("The query has %.80q twice.", name)
		case len(q) == maxParameters:
			return nil, fault.InvalidArgument.Errorf("The query has more than %d parameters.", maxParameters)
		}
		q[name] = value
	}
	return q, nil
}

// EscapePath percent-encodes all but RFC 3986's unreserved characters and slashes.
func EscapePath(s string) string { return strings.ReplaceAll(escape(s), "%2F", "/") }

func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

func (s *Signature) canonicalRequest(r *http.Request, path string, query Query) []byte {
	b := make([]byte, 0, 512)
	b = appendLines(b, r.Method, path)
	b = append(appendQuery(b, query), '\n')
	for _, name := range s.headers {
		b = append(append(b, name...), ':')
		b = append(appendValues(b, headerValues(r, name)), '\n')
	}
	b = appendLines(b, "", strings.Join(s.headers, ";"))
	return append(b, s.Payload...)
}

func appendLines(b []byte, lines ...string) []byte {
	for _, line := range lines {
		b = append(append(b, line...), '\n')
	}
	return b
}

func appendQuery(b []byte, query Query) []byte {
	var pairs [][2]string
	for name, value := range query {
		if name != signatureParameter {
			pairs = append(pairs, [2]string{escape(name), escape(value)})
		}
	}
	slices.SortFunc(pairs, func(a, b [2]string) int { return cmp.Compare(a[0], b[0]) })
	for i, pair := range pairs {
		if i > 0 {
			b = append(b, '&')
		}
		b = append(append(append(b, pair[0]...), '='), pair[1]...)
	}
	return b
}

// headerValues also finds the headers that net/http takes out of the map.
func headerValues(r *http.Request, name string) []string {
	switch name {
	case "host":
		return []string{r.Host}
	case "transfer-encoding":
		return r.TransferEncoding
	}
	return r.Header.Values(name)
}

// appendValues joins values with commas, and turns each run of blanks into one space.
func appendValues(b []byte, values []string) []byte {
	for i, value := range values {
		if i > 0 {
			b = append(b, ',')
		}
		start := len(b)
		for word := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ' ' || r == '\t' }) {
			if len(b) > start {
				b = append(b, ' ')
			}
			b = append(b, word...)
		}
	}
	return b
}
