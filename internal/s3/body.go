package s3

import (
	"bytes"
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/internal/s3/sigv4"
	"github.com/kinetickv/kinetickv/object"
)

const (
	// maxBody is S3's limit for one PUT.
	maxBody = 5 << 30

	// A document has room for 10,000 parts, or 1,000 escaped keys.
	maxDocument     = 8 << 20
	maxDocumentTags = 128 << 10
	// A short element decodes to a struct many times its size.
	documentGrowth  = 32
	maxDocumentCost = 40 << 20
)

// body is a request's payload. It returns io.EOF only once its length, signatures,
// SHA-256 and checksum have all proved right, so a write that reads to the end before
// it commits stores nothing else. Content-MD5 is left to checkMD5.
type body struct {
	in     io.Reader
	chunks *sigv4.Chunks // nil unless it is chunked

	declared    int64 // or -1
	read, limit int64
	tooLarge    fault.Code

	sha256           hash.Hash
	wantSHA, wantMD5 string // in hexadecimal

	claim claim
	sum   hash.Hash // by claim.algorithm
	err   error
}

// openBody checks what the headers say of the body, and reads none of it.
func (c *call) openBody(claim claim, limit int64, tooLarge fault.Code) (*body, error) {
	b := &body{in: &c.wire, declared: c.r.ContentLength, limit: limit, tooLarge: tooLarge, claim: claim}
	if claim.algorithm != nil {
		b.sum = claim.algorithm.New()
	}
	if values, ok := c.r.Header["Content-Md5"]; ok {
		sum, err := base64.StdEncoding.DecodeString(values[0])
		if err != nil || len(sum) != md5.Size {
			return nil, fault.InvalidDigest.Errorf("Content-MD5 must be 16 bytes in base64.")
		}
		b.wantMD5 = hex.EncodeToString(sum)
	}
	if err := cmp.Or(b.frame(c), b.checkSize(b.declared)); err != nil {
		return nil, err
	}
	return b, nil
}

// frame settles how the body is encoded and signed.
func (b *body) frame(c *call) error {
	switch payload := c.signature.Payload; {
	case c.signature.Chunked():
		size, err := strconv.ParseUint(c.header("X-Amz-Decoded-Content-Length"), 10, 63)
		if b.declared = int64(size); c.header("X-Amz-Decoded-Content-Length") == "" {
			b.declared = -1 // the last chunk marks the end
		} else if err != nil {
			return fault.InvalidArgument.Errorf("x-amz-decoded-content-length is not a size.")
		}
		b.chunks = c.signature.Chunks(b.in)
		b.in = b.chunks
	case strings.HasPrefix(payload, "STREAMING-"):
		return fault.NotImplemented.Errorf("The payload %.80q is not implemented.", payload)
	case b.claim.trailing || strings.Contains(c.header("Content-Encoding"), "aws-chunked"):
		return fault.InvalidRequest.Errorf("A chunked body or a trailer needs a STREAMING- value in x-amz-content-sha256.")
	case payload != sigv4.UnsignedPayload:
		if sum, err := hex.DecodeString(payload); err != nil || len(sum) != sha256.Size {
			return fault.InvalidArgument.Errorf("x-amz-content-sha256 must be a SHA-256 in hexadecimal, %s or a STREAMING- value.", sigv4.UnsignedPayload)
		}
		b.sha256, b.wantSHA = sha256.New(), strings.ToLower(payload)
	}
	return nil
}

func (b *body) checkSize(size int64) error {
	if size > b.limit {
		return b.tooLarge.Errorf("The body is larger than %d bytes.", b.limit)
	}
	return nil
}

// most returns how large the body can be.
func (b *body) most() int64 {
	if b.declared < 0 {
		return b.limit
	}
	return b.declared
}

func (b *body) Read(p []byte) (int, error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err := b.in.Read(p)
	if b.read += int64(n); b.sha256 != nil {
		b.sha256.Write(p[:n])
	}
	if b.sum != nil {
		b.sum.Write(p[:n])
	}
	switch {
	case b.read > b.most():
		err = cmp.Or(b.checkSize(b.read), fault.IncompleteBody.Errorf("The body is longer than the %d bytes that were declared.", b.declared))
	case errors.Is(err, io.EOF):
		err = cmp.Or(b.verify(), io.EOF)
	}
	b.err = err
	return n, err
}

func (b *body) verify() error {
	switch {
	case b.read < b.declared:
		return fault.IncompleteBody.Errorf("The body has %d of the %d bytes that were declared.", b.read, b.declared)
	case b.sha256 != nil && hex.EncodeToString(b.sha256.Sum(nil)) != b.wantSHA:
		return fault.ContentSHA256Mismatch.Errorf("The body does not match x-amz-content-sha256.")
	case b.chunks != nil:
		if err := b.claim.takeTrailer(b.chunks.Trailer); err != nil {
			return err
		}
	}
	if b.claim.value == "" {
		return nil
	}
	return b.claim.check(b.sum.Sum(nil))
}

func (b *body) checkMD5(sum string) error {
	if b.wantMD5 != "" && sum != b.wantMD5 {
		return fault.BadDigest.Errorf("The body does not match Content-MD5.")
	}
	return nil
}

// finish is the last step before an object or a part is committed.
func (b *body) finish(_ int64, etag string, a *object.Attributes) error {
	if b.sum != nil {
		a.Checksums = map[string]string{b.claim.algorithm.Name: checksum.Encode(b.sum.Sum(nil))}
	}
	return b.checkMD5(etag)
}

// openData opens the body of an object or a part.
func (c *call) openData(claim claim) (*body, error) {
	if c.r.ContentLength == 0 && c.header("Content-Length") == "" {
		return nil, fault.MissingContentLength.Errorf("The request needs a Content-Length.")
	}
	return c.openBody(claim, maxBody, fault.EntityTooLarge)
}

// readXML decodes the body, whose root must have this name.
func (c *call) readXML(root string, document any) error {
	claim, err := c.claim()
	if err != nil {
		return err
	}
	return c.readClaimedXML(claim, root, document)
}

func (c *call) readClaimedXML(claim claim, root string, document any) error {
	b, err := c.openBody(claim, maxDocument, fault.MaxMessageLengthExceeded)
	if err != nil {
		return err
	}
	if err := c.reserve(min(b.most()*documentGrowth, maxDocumentCost)); err != nil {
		return err
	}
	data, err := io.ReadAll(b)
	sum := md5.Sum(data)
	if err := cmp.Or(err, b.checkMD5(hex.EncodeToString(sum[:]))); err != nil {
		return err
	}
	if bytes.Count(data, []byte("<")) > maxDocumentTags {
		return fault.MalformedXML.Errorf("The document has too many elements.")
	}
	for decoder := xml.NewDecoder(bytes.NewReader(data)); ; {
		token, err := decoder.Token()
		start, found := token.(xml.StartElement)
		if found && start.Name.Local == root {
			if err = decoder.DecodeElement(document, &start); err == nil {
				return nil
			}
		}
		if err != nil {
			return fault.MalformedXML.Errorf("The body is not a well-formed %s: %.200v.", root, err)
		} else if found {
			return fault.MalformedXML.Errorf("The document's root must be %s.", root)
		}
	}
}
