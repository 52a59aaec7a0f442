package web

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"runtime/debug"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

func (s *Server) routes(registry *prometheus.Registry) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/livez", func(w http.ResponseWriter, _ *http.Request) { Text(w, http.StatusOK, "ok") })
	mux.HandleFunc("/readyz", s.readyz)
	mux.Handle("/metrics", s.require(member, s.metricsHandler(registry)))
	mux.Handle("/debug/pprof/", s.require(admin, profiles()))
	for pattern, page := range s.cfg.Pages {
		mux.Handle(pattern, s.require(member, page))
	}
	return mux
}

// Text answers with lines of plain text, which cannot steer a terminal or a browser.
func Text(w http.ResponseWriter, status int, lines ...string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.WriteHeader(status)
	for _, line := range lines {
		fmt.Fprintln(w, show.Line(line))
	}
}

func (s *Server) readyz(w http.ResponseWriter, r *http.Request) {
	switch err := s.cfg.Ready(r.Context()); {
	case err == nil:
		Text(w, http.StatusOK, "ok")
	case s.rankOf(r) == stranger:
		Text(w, http.StatusServiceUnavailable, "not ready")
	default:
		Text(w, http.StatusServiceUnavailable, "not ready", err.Error())
	}
}

// guard applies what holds for every path.
func (s *Server) guard(next http.Handler) http.Handler {
	// Without a login, only the Host header keeps out a web page whose name has been
	// pointed at this machine.
	localOnly := s.cfg.TLS == nil && s.listener.loopback()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer s.logPanic(r)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		switch {
		case localOnly && !loopbackHost(r.Host):
			s.refusals.WithLabelValues(refusedHost).Inc()
			Text(w, http.StatusForbidden, "this port has no login, so it answers only to localhost or a loopback address")
		case r.Method != http.MethodGet && r.Method != http.MethodHead:
			w.Header().Set("Allow", "GET, HEAD")
			Text(w, http.StatusMethodNotAllowed, "this port is read-only")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// logPanic reports a handler's bug as an error; net/http's own log is only for debugging.
func (s *Server) logPanic(r *http.Request) {
	p := recover()
	if p == nil {
		return
	}
	if p != http.ErrAbortHandler { //nolint:errorlint // a panic's value, compared as net/http does
		s.cfg.Logger.Error("HTTP handler panicked", "path", r.URL.Path, "panic", p, "stack", string(debug.Stack()))
	}
	panic(http.ErrAbortHandler)
}

func loopbackHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	if ip, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return ip.IsLoopback()
	}
	// No browser leaves the header out; some load balancers' probes do.
	return host == "" || strings.EqualFold(strings.TrimSuffix(host, "."), "localhost")
}

// rank is what a request's credential allows.
type rank int

const (
	stranger rank = iota
	member
	admin
)

func (s *Server) rankOf(r *http.Request) rank {
	if s.cfg.TLS == nil {
		return admin
	}
	token := tokenOf(r)
	if token == "" {
		return stranger
	}
	switch isAdmin, ok := s.cfg.Authenticate(token); {
	case !ok:
		return stranger
	case isAdmin:
		return admin
	}
	return member
}

// tokenOf takes a bearer token, or the password that a browser has asked for.
func tokenOf(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return strings.TrimSpace(password)
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

func (s *Server) require(least rank, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch rank := s.rankOf(r); {
		case rank >= least:
			next.ServeHTTP(w, r)
		case rank == stranger:
			s.refusals.WithLabelValues(refusedLogin).Inc()
			// The console's polls must not keep opening a login box once a credential is revoked.
			if r.Header.Get("X-Requested-With") == "" {
				w.Header().Set("WWW-Authenticate", `Basic realm="kkv", charset="UTF-8"`)
			}
			Text(w, http.StatusUnauthorized, "log in with a token of this cluster: as a bearer token, or as the password of any user name")
		default:
			s.refusals.WithLabelValues(refusedRole).Inc()
			Text(w, http.StatusForbidden, "this needs an admin's token")
		}
	})
}
