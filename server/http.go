package server

import (
	"context"
	"net/http"
	"net/url"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/singleflight"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/web"
)

// httpState is what the HTTP port and the health checks keep.
type httpState struct {
	port *web.Server // nil without Config.HTTPListen
	// readiness makes probes share one check, since anyone may send them.
	readiness singleflight.Group
}

// startHTTP must run before the msgpack port serves, whose calls it measures.
func (s *Server) startHTTP() (err error) {
	if s.cfg.HTTPListen == "" {
		return nil
	}
	calls := newCallMetrics()
	s.rpc.Observe(calls.observe)
	s.http.port, err = web.Start(web.Config{
		Listen: s.cfg.HTTPListen, TLS: s.httpTLS(), Logger: s.log, Ready: s.ready,
		Authenticate: func(token string) (admin, ok bool) {
			role, ok := s.authenticate(token)
			return role == fsm.Admin, ok
		},
		Collectors: []prometheus.Collector{calls.outcomes, calls.durations, web.Collector(s.collect)},
		Pages:      map[string]http.Handler{"/": s.console(), "/safe-to-stop": http.HandlerFunc(s.serveSafeToStop)},
	})
	return err
}

func (s *Server) stopHTTP() {
	if s.http.port == nil {
		return
	}
	if err := s.http.port.Close(); err != nil {
		s.log.Warn("the HTTP port did not close cleanly", "error", err)
	}
}

// serveSafeToStop judges the servers and drives in ?name=, or else this server.
func (s *Server) serveSafeToStop(w http.ResponseWriter, r *http.Request) {
	names, ok := namesIn(r)
	if !ok {
		// A misspelt parameter must not get this server's answer in place of another's.
		web.Text(w, http.StatusBadRequest, "the only parameter is name, once for each server or drive: ?name=A&name=B")
		return
	}
	if len(names) == 0 {
		names = []string{s.cfg.Name}
	}
	ctx, cancel := context.WithTimeout(r.Context(), callTimeout)
	defer cancel()
	switch verdict, err := s.safeToStop(ctx, api.CheckArgs{Names: names}); {
	case rpc.CodeOf(err) == rpc.CodeNotFound:
		web.Text(w, http.StatusNotFound, err.Error())
	case err != nil:
		web.Text(w, http.StatusBadRequest, err.Error())
	case verdict.OK:
		web.Text(w, http.StatusOK, "safe to stop")
	default:
		web.Text(w, http.StatusServiceUnavailable, slices.Concat([]string{"not safe to stop"}, verdict.Reasons)...)
	}
}

func namesIn(r *http.Request) (names []string, ok bool) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	names = query["name"]
	delete(query, "name")
	return names, err == nil && len(query) == 0
}
