package kinetic

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/binary"
	"hash"
)

// The identity and key that a new or erased drive accepts.
const (
	FactoryIdentity = 1
	FactoryKey      = "asdfasdf"
)

// maxKeptScratch bounds what one large command leaves allocated in a Signer.
const maxKeptScratch = 64 << 10

// Signer signs and verifies frames for one identity without allocating. It is
// not safe for concurrent use: give a connection's reader and writer one each.
type Signer struct {
	identity int64
	mac      hash.Hash
	length   [4]byte
	digest   [sha1.Size]byte
	scratch  []byte
}

// NewSigner returns a Signer for an identity and its key.
func NewSigner(identity int64, key []byte) *Signer {
	return &Signer{identity: identity, mac: hmac.New(sha1.New, key)}
}

// Sum returns the HMAC of an encoded command, valid until the Signer's next use.
func (s *Signer) Sum(command []byte) []byte {
	s.mac.Reset()
	if len(command) > 0 { // an empty command has no length prefix
		binary.BigEndian.PutUint32(s.length[:], uint32(len(command)))
		s.mac.Write(s.length[:])
		s.mac.Write(command)
	}
	return s.mac.Sum(s.digest[:0])
}

// Verify reports whether f was signed by this identity with this key.
func (s *Signer) Verify(f *Frame) bool {
	return f.Auth == AuthHMAC && f.Identity == s.identity && hmac.Equal(s.Sum(f.Command), f.HMAC)
}

// Sign returns the signed frame for c and value, valid until the Signer's next
// use. Write it with [Frame.Append] or [Frame.AppendHead].
func (s *Signer) Sign(c *Command, value []byte) Frame {
	command := c.Append(s.scratch[:0])
	if cap(command) <= maxKeptScratch {
		s.scratch = command
	}
	return Frame{Auth: AuthHMAC, Identity: s.identity, HMAC: s.Sum(command), Command: command, Value: value}
}
