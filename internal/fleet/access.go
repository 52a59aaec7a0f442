package fleet

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
)

// Access is what a server opens drives with.
type Access struct {
	Secret Secret
	// TLS is nil in a cluster without it, which has no credentials either.
	TLS *tls.Config
	// Dial may be nil.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
}

// Admin returns the config for administering the drive at addr. wwn may be empty.
func (a Access) Admin(addr, wwn string) kineticctl.Config {
	return kineticctl.Config{Addr: addr, WWN: wwn, TLS: a.TLS, Dial: a.Dial, Identity: AdminIdentity, Key: a.Secret.DriveKey(AdminIdentity)}
}

// ACLs returns every identity of an enrolled drive. No client can fence, push, change
// an ACL or physically delete. Each of pushers may copy records between drives.
func (a Access) ACLs(credentials []fsm.Credential, pushers ...int64) []kineticctl.ACL {
	acls := []kineticctl.ACL{
		a.acl(AdminIdentity, a.scope(nil, kineticctl.AllPermissions()...)),
		a.acl(ClientIdentity, a.scope(nil, kineticctl.PermRead, kineticctl.PermWrite, kineticctl.PermRange)),
	}
	for _, identity := range pushers {
		acls = append(acls, a.acl(identity, a.scope(nil, kineticctl.PermRead, kineticctl.PermWrite, kineticctl.PermP2P)))
	}
	for _, c := range credentials {
		if a.TLS != nil && !c.Revoked {
			acls = append(acls, a.acl(c.ID, a.scopes(c)...))
		}
	}
	return acls
}

func (a Access) acl(identity int64, scopes ...kineticctl.Scope) kineticctl.ACL {
	return kineticctl.ACL{Identity: identity, Key: a.Secret.DriveKey(identity), Scopes: scopes}
}

// scope requires TLS because hardware drives also keep a plain port open.
func (a Access) scope(prefix []byte, permissions ...kineticctl.Permission) kineticctl.Scope {
	return kineticctl.Scope{Value: prefix, Permissions: permissions, TLSRequired: a.TLS != nil}
}

// scopes is Credential.MayUse in a drive's terms. A drive knows an admin by GETLOG.
func (a Access) scopes(c fsm.Credential) []kineticctl.Scope {
	rights := []kineticctl.Permission{kineticctl.PermRead, kineticctl.PermRange}
	if c.Role != fsm.ReadOnly {
		rights = append(rights, kineticctl.PermWrite)
	}
	if c.Role == fsm.Admin {
		rights = append(rights, kineticctl.PermGetLog)
	}
	if len(c.Tables) == 0 {
		return []kineticctl.Scope{a.scope(replica.LayoutPrefix(), rights...)}
	}
	scopes := []kineticctl.Scope{a.scope(replica.CatalogueTable.Prefix(), kineticctl.PermRead)}
	for _, table := range c.Tables {
		scopes = append(scopes, a.scope(replica.TableID(table.ID).Prefix(), rights...))
	}
	return scopes
}
