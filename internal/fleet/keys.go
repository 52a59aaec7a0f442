package fleet

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strconv"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/pki"
)

// The identities on an enrolled drive. Admin takes the factory identity's number,
// because some drives merge ACLs and would otherwise keep the factory key. Client is
// for the servers' own reads and writes, and without TLS for everyone's.
const (
	AdminIdentity  = 1
	ClientIdentity = 2
)

// Secret is the cluster's one secret. Every key is derived from it, so the
// labels below are part of what is stored on drives.
type Secret []byte

func (s Secret) derive(label string) []byte {
	mac := hmac.New(sha256.New, s)
	mac.Write([]byte("kinetickv/1/" + label))
	return mac.Sum(nil)
}

// text is 32 printable bytes, the longest PIN that firmware takes.
func (s Secret) text(label string) []byte { return hex.AppendEncode(nil, s.derive(label)[:16]) }

// GossipKey encrypts gossip.
func (s Secret) GossipKey() []byte { return s.derive("gossip") }

// Fingerprint tells secrets apart without giving one away.
func (s Secret) Fingerprint() []byte { return s.derive("fingerprint")[:8] }

// ErasePIN keeps anyone who reaches a drive from erasing it.
func (s Secret) ErasePIN() []byte { return s.text("erase") }

// Token is what the holder of an identity logs in with.
func (s Secret) Token(identity int64) string {
	return pki.Token(identity, s.derive("token/"+strconv.FormatInt(identity, 10)))
}

// DriveKey is the HMAC key of an identity.
func (s Secret) DriveKey(identity int64) []byte {
	if identity >= fsm.FirstAdmin {
		return pki.DriveKey(s.Token(identity))
	}
	return s.text("drive/" + strconv.FormatInt(identity, 10))
}

// IsServerToken reports whether a token claims to be the servers' own. Without TLS
// they still send it, to get the room that is kept for them.
func IsServerToken(token string) bool {
	identity, _ := pki.TokenIdentity(token)
	return identity == ClientIdentity
}
