// Package s3test is a small S3 client for tests and benchmarks. Its signer shares no
// code with the gateway's verifier.
package s3test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// What a request may declare of its body, in place of its SHA-256.
const (
	Unsigned        = "UNSIGNED-PAYLOAD"
	SignedChunks    = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
	SignedTrailer   = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"
	UnsignedTrailer = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"

	chunkSize = 64 << 10
)

// Client signs and sends requests.
type Client struct {
	Endpoint, AccessKey, Secret string
	HTTP                        *http.Client // nil means the default
}

// Request is one call.
type Request struct {
	Method string
	// Path is not escaped. Query is, as in a URL.
	Path, Query string
	Host        string // if not the endpoint's
	Header      map[string]string
	Body        []byte
	// Payload is how the body is signed. The default is by its SHA-256.
	Payload string
	// Trailer is a line such as "x-amz-checksum-crc32:AAAAAA==", for a chunked body.
	Trailer string
}

// Reply is a whole response.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// Do sends a request, and reads the response.
func (c Client) Do(ctx context.Context, call Request) (Reply, error) {
	r, err := c.Sign(ctx, call)
	if err != nil {
		return Reply{}, err
	}
	return c.Send(r)
}

// Send is Do for a request that is signed already.
func (c Client) Send(r *http.Request) (Reply, error) {
	response, err := cmp.Or(c.HTTP, http.DefaultClient).Do(r)
	if err != nil {
		return Reply{}, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	return Reply{response.StatusCode, response.Header, body}, err
}

// Sign builds a request that is signed in its header. With an Unsigned payload, the
// caller may then give it any body.
func (c Client) Sign(ctx context.Context, call Request) (*http.Request, error) {
	s := c.signer()
	header := map[string]string{"x-amz-date": s.stamp, "x-amz-content-sha256": call.Payload}
	chunked := strings.HasPrefix(call.Payload, "STREAMING-")
	if chunked {
		header["content-encoding"], header["x-amz-decoded-content-length"] = "aws-chunked", strconv.Itoa(len(call.Body))
	} else if call.Payload == "" {
		header["x-amz-content-sha256"] = hash(call.Body)
	}
	if name, _, ok := strings.Cut(call.Trailer, ":"); ok {
		header["x-amz-trailer"] = name
	}
	for name, value := range call.Header {
		header[strings.ToLower(name)] = value
	}
	header["host"] = cmp.Or(call.Host, c.host())
	names, signature := s.request(call, header, header["x-amz-content-sha256"])
	if chunked {
		call.Body = s.chunks(call, signature)
	}
	r, err := http.NewRequestWithContext(ctx, call.Method, c.url(call), bytes.NewReader(call.Body))
	if err != nil {
		return nil, err
	}
	for name, value := range header {
		r.Header.Set(name, value)
	}
	r.Host = header["host"]
	r.Header.Set("Accept-Encoding", "identity")
	r.Header.Set("Authorization", "AWS4-HMAC-SHA256 Credential="+c.AccessKey+"/"+s.scope+", SignedHeaders="+names+", Signature="+signature)
	return r, nil
}

// Presign returns a URL that makes the request.
func (c Client) Presign(call Request, lifetime time.Duration) string {
	s := c.signer()
	call.Query = strings.TrimPrefix(call.Query+"&"+url.Values{
		"X-Amz-Algorithm": {"AWS4-HMAC-SHA256"}, "X-Amz-Credential": {c.AccessKey + "/" + s.scope}, "X-Amz-Date": {s.stamp},
		"X-Amz-Expires": {strconv.Itoa(int(lifetime.Seconds()))}, "X-Amz-SignedHeaders": {"host"},
	}.Encode(), "&")
	_, signature := s.request(call, map[string]string{"host": c.host()}, Unsigned)
	return c.url(call) + "&X-Amz-Signature=" + signature
}

func (c Client) host() string {
	_, host, _ := strings.Cut(c.Endpoint, "://")
	return host
}

func (c Client) url(call Request) string {
	return strings.TrimSuffix(c.Endpoint+Escape(call.Path)+"?"+call.Query, "?")
}

// Escape spells a path, or the source of a copy.
func Escape(path string) string {
	return strings.ReplaceAll(strings.ReplaceAll(url.QueryEscape(path), "+", "%20"), "%2F", "/")
}

type signer struct {
	stamp, scope string
	key          []byte
}

func (c Client) signer() signer {
	s := signer{stamp: time.Now().UTC().Format("20060102T150405Z"), key: []byte("AWS4" + c.Secret)}
	s.scope = s.stamp[:8] + "/us-east-1/s3/aws4_request"
	for step := range strings.SplitSeq(s.scope, "/") {
		s.key = s.mac(step)
	}
	return s
}

func (s signer) mac(message string) []byte {
	h := hmac.New(sha256.New, s.key)
	h.Write([]byte(message))
	return h.Sum(nil)
}

func (s signer) sign(kind string, lines ...string) string {
	return fmt.Sprintf("%x", s.mac("AWS4-HMAC-SHA256"+kind+"\n"+s.stamp+"\n"+s.scope+"\n"+strings.Join(lines, "\n")))
}

func hash(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

func (s signer) request(call Request, header map[string]string, payload string) (names, signature string) {
	query, _ := url.ParseQuery(call.Query)
	lines := []string{call.Method, Escape(call.Path), strings.ReplaceAll(query.Encode(), "+", "%20")}
	sorted := slices.Sorted(maps.Keys(header))
	for _, name := range sorted {
		lines = append(lines, name+":"+strings.Join(strings.Fields(header[name]), " "))
	}
	names = strings.Join(sorted, ";")
	return names, s.sign("", hash([]byte(strings.Join(append(lines, "", names, payload), "\n"))))
}

func (s signer) chunks(call Request, signature string) (body []byte) {
	for _, chunk := range append(slices.Collect(slices.Chunk(call.Body, chunkSize)), nil) {
		if body = fmt.Appendf(body, "%x", len(chunk)); call.Payload != UnsignedTrailer {
			signature = s.sign("-PAYLOAD", signature, hash(nil), hash(chunk))
			body = append(body, ";chunk-signature="+signature...)
		}
		if body = append(body, "\r\n"...); chunk != nil {
			body = append(append(body, chunk...), "\r\n"...)
		}
	}
	if call.Trailer != "" {
		body = append(body, call.Trailer+"\r\n"...)
	}
	if call.Payload == SignedTrailer {
		body = append(body, "x-amz-trailer-signature:"+s.sign("-TRAILER", signature, hash([]byte(call.Trailer+"\n")))+"\r\n"...)
	}
	return append(body, "\r\n"...)
}
