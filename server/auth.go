package server

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"net"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/wan"
)

// A connection is known by an identity: a credential's id, or one of these.
const (
	// serverIdentity may do anything. In a cluster without TLS everyone has it.
	serverIdentity int64 = fleet.ClientIdentity
	// driveIdentity is a software drive, with a certificate and no token.
	driveIdentity int64 = -1
)

type callerKey struct{}

var (
	// clientMethods are open to every credential. Data methods and raise check the
	// table. All others need an admin, or if they are between servers, a server.
	clientMethods = []string{
		string(api.Hello), string(api.Lookup), string(api.Report), string(api.Pressure), string(api.Raise),
		string(api.Status), string(api.Ranges), string(api.Jobs), string(api.SafeToStop), string(api.Ready),
	}
	driveMethods = []string{string(api.Hello), string(api.DriveAdd)}
)

func (s *Server) secure() bool { return s.keyring != nil }

// httpTLS is nil in a cluster without TLS.
func (s *Server) httpTLS() *tls.Config { return s.keyring.Server() }

// login is how this server's own calls say who they are.
func (s *Server) login() api.Login {
	return api.Login{TLS: s.keyring.Client(pki.Server), Token: s.secret().Token(serverIdentity), Connect: s.latency().Dialer(s.cfg.Advertise)}
}

// driveAccess is how this server reaches drives.
func (s *Server) driveAccess() fleet.Access {
	return fleet.Access{Secret: s.secret(), TLS: s.keyring.Client(pki.Drive), Dial: s.latency().Dialer(s.cfg.Advertise)}
}

func (s *Server) latency() wan.File { return wan.File(s.cfg.LatencyFile) }

// admit is the port's rpc.Guard.
func (s *Server) admit(ctx context.Context, conn net.Conn, token string) (context.Context, bool, error) {
	identity, genuine := s.identify(token)
	privileged := genuine && identity == serverIdentity
	switch {
	case !s.secure():
		return ctx, privileged, nil
	case token == "" && peerRole(conn) == pki.Drive:
		identity = driveIdentity
	case token == "":
		return nil, false, rpc.Errorf(rpc.CodeDenied, "cluster %s needs a credential's token", s.cfg.Cluster.ID)
	case !genuine:
		s.port.warn("refused a token that this cluster did not issue", "from", conn.RemoteAddr().String())
		return nil, false, rpc.Errorf(rpc.CodeDenied, "the token was not issued by cluster %s", s.cfg.Cluster.ID)
	}
	ctx = context.WithValue(ctx, callerKey{}, identity)
	_, err := s.rights(ctx)
	return ctx, privileged, err
}

func (s *Server) identify(token string) (identity int64, genuine bool) {
	identity, ok := pki.TokenIdentity(token)
	return identity, ok && subtle.ConstantTimeCompare([]byte(token), []byte(s.secret().Token(identity))) == 1
}

// authenticate judges the token of an HTTP request.
func (s *Server) authenticate(token string) (role fsm.Role, ok bool) {
	identity, genuine := s.identify(token)
	if !genuine && s.secure() {
		return "", false
	}
	credential, err := s.rights(context.WithValue(s.ctx, callerKey{}, identity))
	return credential.Role, err == nil
}

// rights returns the credential behind a call. It is looked up for every call, so a
// revocation reaches connections that are open.
func (s *Server) rights(ctx context.Context) (fsm.Credential, error) {
	identity, _ := ctx.Value(callerKey{}).(int64)
	switch {
	case !s.secure() || identity == serverIdentity:
		return fsm.Credential{ID: serverIdentity, Role: fsm.Admin}, nil
	case identity == driveIdentity:
		return fsm.Credential{ID: driveIdentity, Name: "drive", Revoked: true}, nil // which leaves it no table
	}
	state := s.machine.State()
	credential, known := state.Credential(identity)
	switch {
	case credential.Revoked:
		return credential, rpc.Errorf(rpc.CodeDenied, "the credential %q has been revoked", credential.Name)
	case state.Cluster == "":
		return credential, rpc.Errorf(rpc.CodeUnavailable, "server %s cannot check credentials until it has joined region %s; see its log", s.cfg.Name, s.region.Name)
	case !known:
		return credential, rpc.Errorf(rpc.CodeUnavailable, "server %s has not heard of this credential", s.cfg.Name)
	}
	return credential, nil
}

// permit refuses a call that its caller may not make. It comes before the call is
// passed on, since the next server sees only this one.
func (s *Server) permit(ctx context.Context, method string, betweenServers bool) error {
	c, err := s.rights(ctx)
	switch {
	case err != nil || c.ID == serverIdentity:
		return err
	case betweenServers:
		return rpc.Errorf(rpc.CodeDenied, "only servers may call %s", method)
	case c.ID == driveIdentity && !slices.Contains(driveMethods, method):
		return rpc.Errorf(rpc.CodeDenied, "a drive may not call %s", method)
	case method == string(api.FenceCatalogue): // for whoever may drop a table
		return s.permitTable(ctx, uint32(replica.CatalogueTable), true)
	case c.ID != driveIdentity && c.Role != fsm.Admin && !slices.Contains(clientMethods, method):
		return rpc.Errorf(rpc.CodeDenied, "%s needs an admin, and the credential %q is %s", method, c.Name, c.Role)
	}
	return nil
}

// permitTable refuses a table to a caller that may not read it, or write it.
func (s *Server) permitTable(ctx context.Context, table uint32, write bool) error {
	c, err := s.rights(ctx)
	if err == nil && !c.MayUse(table, write) {
		err = rpc.Errorf(rpc.CodeDenied, "%s", c.Refusal(write))
	}
	return err
}

// introduce replaces what a hello says about the caller, which may have been passed
// on, so that nobody gets a server's key to the drives.
func (s *Server) introduce(ctx context.Context, hello api.HelloResult) (api.HelloResult, error) {
	c, err := s.rights(ctx)
	hello.Credential, hello.DriveIdentity, hello.DriveKey = nil, 0, nil
	if err != nil || c.ID == driveIdentity {
		return hello, err
	}
	if hello.DriveIdentity, hello.DriveKey = c.ID, s.secret().DriveKey(c.ID); c.ID != serverIdentity {
		hello.Credential = &c
	}
	return hello, nil
}
