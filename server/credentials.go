package server

import (
	"context"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// digestTimeout is how long a server may take to say which credentials it has.
const digestTimeout = time.Second

var credentialName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@-]{0,62}$`)

func (s *Server) registerCredentials() {
	onLeader(s, api.CredentialCreate, s.createCredential)
	onLeader(s, api.CredentialList, s.listCredentials)
	onLeader(s, api.CredentialRevoke, (*leader.Leader).RevokeCredential)
	onLeader(s, api.PeerCredentials, (*leader.Leader).TradeCredentials)
	anyNode(s, api.PeerCredentialsDigest, func(context.Context, api.Header) (api.DigestResult, error) {
		return api.DigestResult{Digest: s.machine.State().CredentialsDigest()}, nil
	})
}

func (s *Server) needsTLS() error {
	if s.secure() {
		return nil
	}
	return rpc.Errorf(rpc.CodeInvalid, "cluster %s runs without TLS, so it takes no login and has no credentials", s.cfg.Cluster.ID)
}

func (s *Server) createCredential(term *leader.Leader, ctx context.Context, args api.CredentialCreateArgs) (result api.CredentialCreateResult, err error) { //nolint:revive // shaped like a method of Leader
	if err := s.needsTLS(); err != nil {
		return result, err
	}
	if !credentialName.MatchString(args.Name) {
		return result, rpc.Errorf(rpc.CodeInvalid, "the name %q must be 1 to 63 letters, digits, '_', '.', '@' or '-', and start with a letter or digit", args.Name)
	}
	c := fsm.Credential{Name: args.Name, Role: args.Role}
	if c.Tables, err = s.tableRefs(ctx, args.Tables); err != nil {
		return result, err
	}
	if c, err = term.CreateCredential(ctx, c); err != nil {
		return result, err
	}
	s.log.Info("credential created", "name", c.Name, "role", c.Role)
	return api.CredentialCreateResult{Credential: c, Token: s.secret().Token(c.ID)}, nil
}

func (s *Server) tableRefs(ctx context.Context, names []string) (refs []fsm.TableRef, err error) {
	if len(names) == 0 {
		return nil, nil
	}
	c, err := s.dataClient(ctx)
	if err != nil {
		return nil, err
	}
	tables, err := c.Tables(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		i := slices.IndexFunc(tables, func(t client.TableInfo) bool { return t.Name == name && !t.Dropping })
		if i < 0 {
			return nil, rpc.Errorf(rpc.CodeNoTable, "no table is named %q; create it first", name)
		}
		refs = append(refs, fsm.TableRef{ID: tables[i].ID, Name: name})
	}
	return refs, nil
}

// listCredentials also asks the followers, each of which judges its own callers.
func (s *Server) listCredentials(term *leader.Leader, ctx context.Context, _ api.Header) (api.CredentialsResult, error) { //nolint:revive // shaped like a method of Leader
	if err := s.needsTLS(); err != nil {
		return api.CredentialsResult{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, digestTimeout)
	defer cancel()
	result, digest, servers := term.Credentials(), term.State().CredentialsDigest(), s.groupInfo()
	behind := make([]string, len(servers))
	var asking sync.WaitGroup
	for i, server := range servers {
		if server.Name == s.cfg.Name {
			continue
		}
		asking.Go(func() {
			if has, err := api.At(ctx, s.caller, s.addrOf(server.Name), api.PeerCredentialsDigest, api.Header{}); err != nil || has.Digest != digest {
				behind[i] = "server " + server.Name
			}
		})
	}
	asking.Wait()
	result.Behind = append(result.Behind, slices.DeleteFunc(behind, func(name string) bool { return name == "" })...)
	return result, nil
}
