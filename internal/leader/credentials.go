package leader

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// ACLs cannot be read back, and another region's job may write a drive's from a list
// that is behind. So they are written again once such a write must have ended, and
// then now and again.
const (
	aclsAgainAfter = driveTimeout + callTimeout
	aclsEvery      = 10 * time.Minute
)

// grant is what this term last wrote to a drive's ACLs.
type grant struct {
	credentials uint64 // their digest
	connection  int64
	again       time.Time // zero if it has written nothing since the drive was seeded
}

// aclsStale spares a drive that a job is seeding unless the credentials may have changed.
// Writing its ACLs drops a standard push's identity, and the leader must then relay.
func (l *Leader) aclsStale(d *fsm.Drive, w watch, credentials uint64) bool {
	unwritten := w.acls.again.IsZero() && d.Use != fsm.Reserved
	return l.cfg.Access.TLS != nil && !l.State().Unsurveyed() && (unwritten || w.acls.credentials != credentials)
}

// refreshACLs writes the current credentials to a drive that may not have them.
func (l *Leader) refreshACLs(ctx context.Context, d *fsm.Drive, ref *rangetable.Drive, at rangetable.Epoch) error {
	// A restored list may lack revocations until the other regions have been heard.
	if l.cfg.Access.TLS == nil || l.State().Unsurveyed() {
		return nil
	}
	if d.Use == fsm.Reserved {
		// Its job may fence it meanwhile, so a failure says nothing of its health.
		now := grant{credentials: l.State().CredentialsDigest()}
		if !l.aclsStale(d, l.watched(d.ID), now.credentials) || l.Admin(ref).Grant(ctx, at) == nil {
			l.record(d.ID, func(w *watch) { w.acls = now })
		}
		return nil
	}
	info, err := l.Open(ref).Raw.Info(ctx)
	if err != nil {
		return err
	}
	w, now := l.watched(d.ID), grant{credentials: l.State().CredentialsDigest(), connection: info.ConnectionID}
	switch {
	case l.aclsStale(d, w, now.credentials) || w.acls.connection != now.connection:
		now.again = time.Now().Add(aclsAgainAfter)
	case time.Now().After(w.acls.again):
		now.again = time.Now().Add(aclsEvery)
	default:
		return nil
	}
	if l.State().Drive(d.ID) != d {
		return errOutrun
	}
	if err := l.Admin(ref).Grant(ctx, at); err != nil {
		return err
	}
	l.record(d.ID, func(w *watch) { w.acls = now })
	return nil
}

// Credentials returns the region's list, and the drives that may not have it.
func (l *Leader) Credentials() api.CredentialsResult {
	s := l.State()
	result, digest := api.CredentialsResult{Credentials: s.AllCredentials()}, s.CredentialsDigest()
	for _, d := range s.Drives {
		if d.Health < fsm.Dead && (s.Unsurveyed() || l.aclsStale(d, l.watched(d.ID), digest)) {
			result.Behind = append(result.Behind, "drive "+d.Name)
		}
	}
	return result
}

// CreateCredential gives a credential its id, and commits it.
func (l *Leader) CreateCredential(ctx context.Context, c fsm.Credential) (fsm.Credential, error) {
	l.issuing.Lock()
	defer l.issuing.Unlock()
	c.ID, c.Created = fsm.FirstAdmin+1+rand.Int64N(fsm.FirstAdmin-1), time.Now().Unix()
	all := l.State().AllCredentials()
	live := slices.DeleteFunc(slices.Clone(all), func(c fsm.Credential) bool { return c.Revoked })
	switch {
	case l.State().Unsurveyed():
		return c, fmt.Errorf("%w: the region was restored, and has yet to hear the others' revocations", fsm.ErrStale)
	case slices.ContainsFunc(live, func(other fsm.Credential) bool { return other.Name == c.Name }):
		return c, fmt.Errorf("%w: a credential named %q exists", fsm.ErrStale, c.Name)
	case len(live) >= fsm.MaxCredentials || len(all) >= fsm.MaxCredentialsEver:
		return c, fmt.Errorf("%w: a cluster has at most %d credentials, and %d with the revoked", fsm.ErrInvalid, fsm.MaxCredentials, fsm.MaxCredentialsEver)
	}
	return c, l.mergeCredentials(ctx, []fsm.Credential{c})
}

// RevokeCredential revokes all of a name: two regions may each have made one.
func (l *Leader) RevokeCredential(ctx context.Context, args api.CredentialRevokeArgs) (result api.CredentialsResult, err error) {
	l.issuing.Lock()
	defer l.issuing.Unlock()
	adminLeft := false
	for _, c := range l.State().AllCredentials() {
		if c.Name == args.Name {
			c.Revoked = true
			result.Credentials = append(result.Credentials, c)
		}
		adminLeft = adminLeft || (c.Role == fsm.Admin && !c.Revoked)
	}
	switch {
	case len(result.Credentials) == 0:
		return result, fmt.Errorf("%w: no credential is named %q", ErrNotFound, args.Name)
	case !adminLeft:
		return result, fmt.Errorf("%w: %q is the last admin; create another first", fsm.ErrInvalid, args.Name)
	}
	return result, l.mergeCredentials(ctx, result.Credentials)
}

// TradeCredentials answers another leader whose list differs.
func (l *Leader) TradeCredentials(ctx context.Context, args api.CredentialsArgs) (api.CredentialsResult, error) {
	err := l.mergeCredentials(ctx, args.Credentials)
	return api.CredentialsResult{Credentials: l.State().Credentials}, err
}

func (l *Leader) tradeCredentials(ctx context.Context, region string) error {
	theirs, err := api.Ask(ctx, l.cfg.Caller, region, api.PeerCredentials, api.CredentialsArgs{Credentials: l.State().Credentials})
	if err != nil {
		return err
	}
	return l.mergeCredentials(ctx, theirs.Credentials)
}

func (l *Leader) mergeCredentials(ctx context.Context, list []fsm.Credential) (err error) {
	if news := l.State().News(list); len(news) > 0 {
		_, err = l.Commit(ctx, fsm.Command{Credentials: &fsm.MergeCredentials{Credentials: news}})
	}
	return err
}
