package sigv4

import (
	"bufio"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

const (
	// EmptySHA256 is the hash of no bytes.
	EmptySHA256 = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"

	maxLine         = 4 << 10
	maxTrailerLines = 8
)

// Chunked reports whether the body is in the aws-chunked encoding.
func (s *Signature) Chunked() bool {
	return s.Payload == signedChunks || s.Payload == signedWithTrailer || s.Payload == unsignedWithTrailer
}

// Chunks decodes an aws-chunked body. It buffers no chunk, so its bytes are proved only
// once it returns io.EOF.
type Chunks struct {
	// Trailer has the trailing headers, by their names in lower case, after io.EOF.
	Trailer map[string]string

	in        *bufio.Reader
	signature *Signature
	sum       hash.Hash // of this chunk; nil if chunks are not signed
	// Each signature covers the one before it, so chunks cannot be moved or dropped.
	previous, claimed string
	left              uint64 // of this chunk
	begun             bool
	err               error
}

// Chunks decodes the body of a request that was verified.
func (s *Signature) Chunks(body io.Reader) *Chunks {
	c := &Chunks{in: bufio.NewReaderSize(body, maxLine), signature: s, previous: s.value}
	if s.Payload != unsignedWithTrailer {
		c.sum = sha256.New()
	}
	return c
}

func (c *Chunks) Read(p []byte) (int, error) {
	if c.err == nil && c.left == 0 {
		c.err = c.advance()
	}
	if c.err != nil {
		return 0, c.err
	}
	n, err := c.in.Read(p[:min(uint64(len(p)), c.left)])
	if c.left -= uint64(n); c.sum != nil {
		c.sum.Write(p[:n])
	}
	c.err = early(err)
	return n, c.err
}

func early(err error) error {
	if errors.Is(err, io.EOF) {
		return fault.IncompleteBody.Errorf("The chunked body ends before its last chunk.")
	}
	return err
}

// advance closes a chunk and opens the next. After the last it returns io.EOF.
func (c *Chunks) advance() error {
	if c.begun {
		if rest, err := c.line(); err != nil {
			return early(err)
		} else if rest != "" {
			return fault.IncompleteBody.Errorf("A chunk is longer than its header says.")
		}
		if err := c.verifyChunk(); err != nil {
			return err
		}
	}
	c.begun = true
	header, err := c.line()
	if err != nil {
		return early(err)
	}
	size, extension, _ := strings.Cut(header, ";")
	if c.left, err = strconv.ParseUint(size, 16, 63); err != nil {
		return fault.IncompleteBody.Errorf("%.40q is not the size of a chunk.", size)
	}
	if c.claimed = strings.TrimPrefix(extension, "chunk-signature="); c.left > 0 {
		return nil
	}
	if err := c.verifyChunk(); err != nil {
		return err
	}
	return c.finish()
}

func (c *Chunks) line() (string, error) {
	line, err := c.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return "", fault.IncompleteBody.Errorf("A line of the chunked body is longer than %d bytes.", maxLine)
	}
	return strings.TrimSuffix(strings.TrimSuffix(string(line), "\n"), "\r"), err
}

func (c *Chunks) verifyChunk() error {
	if c.sum == nil {
		return nil
	}
	if s := c.signature; !s.matches(c.claimed, c.sum.Sum(nil), algorithm+"-PAYLOAD", s.stamp, s.scope, c.previous, EmptySHA256) {
		return fault.SignatureDoesNotMatch.Errorf("The signature of a chunk does not match it.")
	}
	c.previous = c.claimed
	c.sum.Reset()
	return nil
}

// finish reads the trailer to the end of the body. Clients differ in its empty lines.
func (c *Chunks) finish() error {
	c.Trailer = map[string]string{}
	var signed []byte
	var claimed string
	for range maxTrailerLines {
		line, err := c.line()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		name, value, paired := strings.Cut(line, ":")
		name, value = strings.ToLower(name), strings.TrimSpace(value)
		switch _, repeated := c.Trailer[name]; {
		case line == "":
		case !paired || repeated || c.signature.Payload == signedChunks:
			return fault.MalformedTrailer.Errorf("The line %.80q does not belong after the last chunk.", line)
		case name == "x-amz-trailer-signature":
			claimed = value
		default:
			c.Trailer[name], signed = value, appendLines(signed, name+":"+value)
		}
		if err != nil {
			return c.verifyTrailer(signed, claimed)
		}
	}
	return fault.MalformedTrailer.Errorf("The trailer has more than %d lines.", maxTrailerLines)
}

func (c *Chunks) verifyTrailer(signed []byte, claimed string) error {
	s, sum := c.signature, sha256.Sum256(signed)
	if s.Payload == signedWithTrailer && !s.matches(claimed, sum[:], algorithm+"-TRAILER", s.stamp, s.scope, c.previous) {
		return fault.SignatureDoesNotMatch.Errorf("The signature of the trailer does not match it.")
	}
	return io.EOF
}
