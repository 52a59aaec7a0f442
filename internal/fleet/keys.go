package fleet

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strconv"

	"github.com/kinetickv/kinetickv/kineticctl"
)

// The identities on an enrolled drive. Admin takes the factory identity's number,
// because some drives merge ACLs and would otherwise keep the factory key.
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

// DriveKey is the HMAC key of an identity.
func (s Secret) DriveKey(identity int64) []byte {
	return s.text("drive/" + strconv.FormatInt(identity, 10))
}

// ACLs returns every identity of an enrolled drive. Clients cannot fence, push or
// physically delete. Each of pushers may copy records between drives.
func (s Secret) ACLs(pushers ...int64) []kineticctl.ACL {
	grant := func(identity int64, permissions ...kineticctl.Permission) kineticctl.ACL {
		return kineticctl.ACL{Identity: identity, Key: s.DriveKey(identity), Scopes: []kineticctl.Scope{{Permissions: permissions}}}
	}
	acls := []kineticctl.ACL{
		grant(AdminIdentity, kineticctl.AllPermissions()...),
		grant(ClientIdentity, kineticctl.PermRead, kineticctl.PermWrite, kineticctl.PermRange),
	}
	for _, identity := range pushers {
		acls = append(acls, grant(identity, kineticctl.PermRead, kineticctl.PermWrite, kineticctl.PermP2P))
	}
	return acls
}
