package integration

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const securePatience = time.Minute

// secureRig is a secure cluster with its first admin.
type secureRig struct {
	*dev.Cluster
	admin   *client.Client
	caller  *api.Caller
	regions []fsm.Region
	trust   *pki.Keyring // has the CA, and no certificate
	secret  fleet.Secret
	gossip  map[string]string // addresses, by server
}

func sure(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSecureRig(t *testing.T, o dev.Options) *secureRig {
	t.Helper()
	o.Secure, o.Ranges = true, 1
	r := &secureRig{Cluster: testutil.Cluster(t, o)}
	cfg := r.ClientConfig("")
	caller, hello, err := r.Login().Dial(t.Context(), cfg.Cluster, cfg.Servers)
	sure(t, err)
	t.Cleanup(caller.Close)
	r.admin, r.caller, r.regions = testutil.Client(t, r.Cluster, ""), caller, hello.Regions
	r.trust, err = pki.Load(pki.Files{CA: cfg.CA})
	sure(t, err)
	plan, err := topology.Existing(r.Dir())
	sure(t, err)
	r.secret, r.gossip = plan.ForServer().Secret, map[string]string{}
	for _, member := range plan.ForServer().Regions[0].Servers {
		r.gossip[member.Name] = member.Gossip
	}
	return r
}

// spread returns what has not taken a change within the time.
func (r *secureRig) spread(t *testing.T, c fsm.Credential, within time.Duration) []string {
	ctx, cancel := context.WithTimeout(t.Context(), within)
	defer cancel()
	return api.AwaitCredential(ctx, r.caller, r.regions, c)
}

// grant returns a new credential's token, once it works everywhere.
func (r *secureRig) grant(t *testing.T, name string, role fsm.Role, tables ...string) string {
	t.Helper()
	made, err := api.Tell(t.Context(), r.caller, euWest, api.CredentialCreate, api.CredentialCreateArgs{Name: name, Role: role, Tables: tables})
	sure(t, err)
	if pending := r.spread(t, made.Credential, securePatience); len(pending) > 0 {
		t.Fatal(pending)
	}
	return made.Token
}

func (r *secureRig) revoke(t *testing.T, name string) fsm.Credential {
	t.Helper()
	revoked, err := api.Tell(t.Context(), r.caller, apSouth, api.CredentialRevoke, api.CredentialRevokeArgs{Name: name})
	sure(t, err)
	return revoked.Credentials[0]
}

func (r *secureRig) open(t *testing.T, token string) *client.Client {
	t.Helper()
	cfg := r.ClientConfig("")
	cfg.Token = token
	kv, err := client.Open(t.Context(), cfg)
	sure(t, err)
	t.Cleanup(func() { _ = kv.Close() })
	return kv
}

func (r *secureRig) pool(t *testing.T, token string) *rpc.Pool {
	pool := rpc.Login{TLS: r.trust.Client(pki.Server), Token: token}.NewPool()
	t.Cleanup(pool.Close)
	return pool
}

func (r *secureRig) of(kind string) []dev.Member {
	return slices.DeleteFunc(r.Members(), func(m dev.Member) bool { return m.Kind != kind })
}

func (r *secureRig) row(t *testing.T, key string) *rangetable.Row {
	t.Helper()
	found, err := api.Ask(t.Context(), r.caller, usEast, api.Lookup, api.LookupArgs{Position: rangetable.Position{Key: rangetable.Key(key)}})
	sure(t, err)
	return found.Row
}

// drive opens a drive as a token's holder would, or with none as the factory identity.
func (r *secureRig) drive(t *testing.T, addr, token string) *kineticctl.Drive {
	cfg := kineticctl.Config{Addr: addr, TLS: r.trust.Client(pki.Drive), Timeout: securePatience}
	if token != "" {
		cfg.Identity, _ = pki.TokenIdentity(token)
		cfg.Key = pki.DriveKey(token)
	}
	d := kineticctl.New(cfg)
	t.Cleanup(func() { _ = d.Close() })
	return d
}

// onDrive makes a request at whatever epoch the drive is, as an intruder would.
func onDrive(ctx context.Context, d *kineticctl.Drive, req kineticctl.Request) (kineticctl.Result, error) {
	for {
		result, err := d.Do(ctx, req)
		fenced, ok := errors.AsType[*kineticctl.ClusterVersionError](err)
		if !ok {
			return result, err
		}
		req.ClusterVersion = fenced.Drive
	}
}

func driveKey(table uint32, key string) []byte {
	return append(append(replica.TableID(table).Prefix(), 0), key...)
}

func (r *secureRig) httpStatus(t *testing.T, m dev.Member, path, token string) int {
	t.Helper()
	role := map[string]pki.Role{dev.Server: pki.Server, dev.Drive: pki.Drive}[m.Kind]
	web := http.Client{Timeout: securePatience, Transport: &http.Transport{TLSClientConfig: r.trust.Client(role), DisableKeepAlives: true}}
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, fmt.Sprintf("https://%s%s", m.HTTP, path), nil)
	sure(t, err)
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	reply, err := web.Do(req)
	sure(t, err)
	sure(t, reply.Body.Close())
	return reply.StatusCode
}

// unchecked is the TLS of a caller that does not care whom it reaches.
func unchecked() *tls.Config { return &tls.Config{InsecureSkipVerify: true} }
