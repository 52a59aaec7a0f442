package api

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Credentials are changed in any one region, with Tell, and spread from there.
// AwaitCredential returns once the change holds everywhere.
const (
	CredentialCreate      Method[CredentialCreateArgs, CredentialCreateResult] = "credential_create"
	CredentialRevoke      Method[CredentialRevokeArgs, CredentialsResult]      = "credential_revoke"
	CredentialList        Method[Header, CredentialsResult]                    = "credential_list"
	PeerCredentials       Method[CredentialsArgs, CredentialsResult]           = "peer.credentials"
	PeerCredentialsDigest Method[Header, DigestResult]                         = "peer.credentials_digest"
	// Raise is a strong read for a client that may not write to the drives, and
	// found the copies disagreeing.
	Raise Method[RaiseArgs, RaiseResult] = "raise"
)

// CredentialCreateArgs describes a new credential. Its tables must exist.
type CredentialCreateArgs struct {
	Header
	Name   string   `msgpack:"name"`
	Role   fsm.Role `msgpack:"role"`
	Tables []string `msgpack:"tables,omitempty"`
}

// CredentialCreateResult is the only place where a token is given out.
type CredentialCreateResult struct {
	Credential fsm.Credential `msgpack:"credential"`
	Token      string         `msgpack:"token"`
}

// CredentialRevokeArgs revokes every credential of a name. It is safe to repeat.
type CredentialRevokeArgs struct {
	Header
	Name string `msgpack:"name"`
}

// CredentialsArgs is one leader's list, for another to merge.
type CredentialsArgs struct {
	Header
	Credentials []fsm.Credential `msgpack:"credentials"`
}

// CredentialsResult is a region's list, or after a revocation those that it named.
type CredentialsResult struct {
	Credentials []fsm.Credential `msgpack:"credentials"`
	// Behind names the region's drives whose ACLs are not known to match its list,
	// and its servers that may not have applied it.
	Behind []string `msgpack:"behind,omitempty"`
}

// DigestResult tells whether two servers agree.
type DigestResult struct {
	Digest uint64 `msgpack:"digest"`
}

// RaiseArgs names a record by its table's id and its routing key.
type RaiseArgs struct {
	Header
	Table uint32         `msgpack:"table_id"`
	Key   rangetable.Key `msgpack:"key"`
}

// RaiseResult is a record that a quorum holds, with its version as drives store it.
type RaiseResult struct {
	Value   []byte `msgpack:"value"`
	Version []byte `msgpack:"version"`
}

type behalfKey struct{}

// OnBehalfOf limits what a server's own client does under ctx to a caller's rights.
func OnBehalfOf(ctx context.Context, c *fsm.Credential) context.Context {
	return context.WithValue(ctx, behalfKey{}, c)
}

// Behalf returns the credential that OnBehalfOf set, or nil.
func Behalf(ctx context.Context) *fsm.Credential {
	c, _ := ctx.Value(behalfKey{}).(*fsm.Credential)
	return c
}

const (
	credentialPoll    = 50 * time.Millisecond
	credentialTimeout = 3 * time.Second
)

// AwaitCredential waits until every region, server and drive has the credential as
// given. If ctx ends first it says which have not; they get it when they are back.
// regions are those of the hello. Do not ask with a token that is being revoked.
func AwaitCredential(ctx context.Context, c *Caller, regions []fsm.Region, want fsm.Credential) (pending []string) {
	reasons := make([]string, len(regions))
	var asking sync.WaitGroup
	for i, region := range regions {
		if region.Standing == fsm.Evicted {
			continue
		}
		asking.Go(func() {
			for {
				reason := lacking(ctx, c, region.Name, want)
				if reason != "" && ctx.Err() != nil {
					reasons[i] = cmp.Or(reasons[i], reason) // the last full answer says more
					return
				}
				if reasons[i] = reason; reason == "" {
					return
				}
				time.Sleep(credentialPoll)
			}
		})
	}
	asking.Wait()
	return slices.DeleteFunc(reasons, func(reason string) bool { return reason == "" })
}

// lacking says what in a region does not have the credential yet, if anything.
func lacking(ctx context.Context, c *Caller, region string, want fsm.Credential) string {
	ctx, cancel := context.WithTimeout(ctx, credentialTimeout)
	defer cancel()
	list, err := Ask(ctx, c, region, CredentialList, Header{})
	has := func(c fsm.Credential) bool { return c.ID == want.ID && (c.Revoked || !want.Revoked) }
	switch {
	case err != nil:
		return err.Error()
	case !slices.ContainsFunc(list.Credentials, has):
		return fmt.Sprintf("region %s has not heard of it", region)
	case len(list.Behind) > 0:
		return fmt.Sprintf("in region %s: %s", region, strings.Join(list.Behind, ", "))
	}
	return ""
}
