package web

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kinetickv/kinetickv/internal/pki"
)

const patience = 30 * time.Second

type site struct {
	t *testing.T
	*Server
	url    string
	client *http.Client
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open starts a port. A secure one knows the tokens "root" and "guest".
func open(t *testing.T, secure bool, cfg Config) site {
	t.Helper()
	transport, scheme := &http.Transport{DisableKeepAlives: true}, "http://"
	if secure {
		ca, err := pki.NewAuthority("test")
		check(t, err)
		pair, err := ca.Issue(pki.Server, "s", []string{"127.0.0.1"}, time.Hour)
		check(t, err)
		cert, err := tls.X509KeyPair(pair.Cert, pair.Key)
		check(t, err)
		cfg.TLS, scheme = &tls.Config{Certificates: []tls.Certificate{cert}}, "https://"
		cfg.Authenticate = func(token string) (bool, bool) { return token == "root", token == "root" || token == "guest" }
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(ca.Cert)
	}
	if cfg.Listen = "127.0.0.1:0"; cfg.Ready == nil {
		cfg.Ready = func(context.Context) error { return nil }
	}
	s, err := Start(cfg)
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return site{t, s, scheme + s.Addr(), &http.Client{Transport: transport, Timeout: patience}}
}

type change func(*http.Request)

func bearer(token string) change {
	return func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+token) }
}

func (s site) get(path string, changes ...change) (status int, body string) {
	s.t.Helper()
	request, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.url+path, nil)
	check(s.t, err)
	for _, change := range changes {
		change(request)
	}
	reply, err := s.client.Do(request)
	check(s.t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	check(s.t, err)
	return reply.StatusCode, string(text)
}

func (s site) expect(status int, text, path string, changes ...change) {
	s.t.Helper()
	if got, body := s.get(path, changes...); got != status || !strings.Contains(body, text) {
		s.t.Errorf("%s gave %d %.200q, want %d and %q", path, got, body, status, text)
	}
}

func (s site) await(what string, done func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func TestEachPathNeedsItsRank(t *testing.T) {
	page := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { Text(w, http.StatusOK, "page") })
	s := open(t, true, Config{Pages: map[string]http.Handler{"/": page}})
	basic := func(r *http.Request) { r.SetBasicAuth("anyone", "guest") }
	asUser := func(r *http.Request) { r.SetBasicAuth("root", "") }
	logins := []change{func(*http.Request) {}, bearer("forged"), asUser, bearer("guest"), basic, bearer("root")}
	for path, statuses := range map[string][6]int{
		"/livez":                    {200, 200, 200, 200, 200, 200},
		"/readyz":                   {200, 200, 200, 200, 200, 200},
		"/metrics":                  {401, 401, 401, 200, 200, 200},
		"/anything":                 {401, 401, 401, 200, 200, 200},
		"/debug/pprof/":             {401, 401, 401, 403, 403, 200},
		"/debug/pprof/heap":         {401, 401, 401, 403, 403, 200},
		"/livez/../debug/pprof/":    {401, 401, 401, 403, 403, 200},
		"/debug/pprof/cmdline":      {401, 401, 401, 403, 403, 404},
		"/debug/pprof/heap?debug=x": {401, 401, 401, 403, 403, 400},
	} {
		for i, login := range logins {
			s.expect(statuses[i], "", path, login)
		}
	}
	s.expect(http.StatusOK, `kkv_http_refusals_total{reason="role"} 10`, "/metrics", basic)
	s.expect(http.StatusMethodNotAllowed, "read-only", "/", bearer("root"), func(r *http.Request) { r.Method = http.MethodPost })
}

func TestOnlyPeopleAreAskedToLogIn(t *testing.T) {
	s := open(t, true, Config{})
	for script, challenged := range map[string]bool{"": true, "fetch": false} {
		request, reply := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil), httptest.NewRecorder()
		request.Header.Set("X-Requested-With", script)
		s.http.Handler.ServeHTTP(reply, request)
		if got := reply.Header().Get("WWW-Authenticate"); reply.Code != http.StatusUnauthorized || strings.HasPrefix(got, "Basic") != challenged {
			t.Errorf("with X-Requested-With %q: %d, challenge %q", script, reply.Code, got)
		}
	}
}

func TestReadyzTellsStrangersNothing(t *testing.T) {
	s := open(t, true, Config{Ready: func(context.Context) error { return errors.New("secret\x1b[2J\nmore") }})
	if status, body := s.get("/readyz"); status != http.StatusServiceUnavailable || body != "not ready\n" {
		t.Errorf("a stranger got %d %q", status, body)
	}
	s.expect(http.StatusServiceUnavailable, `secret\x1b[2J\n`, "/readyz", bearer("guest"))
	s.expect(http.StatusOK, "ok", "/livez")
}

func TestPlainLoopbackRefusesOtherHosts(t *testing.T) {
	s := open(t, false, Config{})
	for host, status := range map[string]int{
		"localhost:80": 200, "LOCALHOST.": 200, "127.0.0.2": 200, "[::1]:9": 200, "[::1]": 200,
		"rebound.example": 403, "localhost.rebound.example:80": 403, "127.0.0.1.example": 403, "192.0.2.1:80": 403,
	} {
		s.expect(status, "", "/metrics", func(r *http.Request) { r.Host = host }) // only the header; it dials the port
	}
}

func TestConnectionsBeyondTheLimitAreToldBusy(t *testing.T) {
	for _, secure := range []bool{false, true} {
		s := open(t, secure, Config{maxConns: 2, headerTimeout: time.Hour})
		var held []net.Conn
		for range 2 {
			conn, err := net.DialTimeout("tcp", s.Addr(), patience)
			check(t, err)
			held = append(held, conn)
		}
		// A refusal has only a second, which a busy machine may miss.
		s.await("a busy reply", func() bool {
			reply, err := s.client.Get(s.url + "/livez")
			if err != nil {
				return false
			}
			defer reply.Body.Close()
			if body, _ := io.ReadAll(reply.Body); reply.StatusCode != http.StatusServiceUnavailable || string(body) != "busy\n" {
				t.Fatalf("got %s %q", reply.Status, body)
			}
			return true
		})
		for _, conn := range held {
			conn.Close()
		}
		s.await("room", func() bool { return s.listener.open.Load() == 0 })
		s.expect(http.StatusOK, "ok", "/livez")
	}
}

func TestASilentClientIsCutOff(t *testing.T) {
	s := open(t, false, Config{headerTimeout: 50 * time.Millisecond})
	conn, err := net.DialTimeout("tcp", s.Addr(), patience)
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.ReadAll(conn)
	check(t, err)
}

func TestEachPortHasItsOwnMetrics(t *testing.T) {
	gauge, histogram := Gauge("kkv_test", "A test.", "name"), Histogram("kkv_test_seconds", "A test.")
	with := func(name string) Config {
		return Config{Collectors: []prometheus.Collector{Collector(func(out Scrape) {
			out.Count(gauge, 7, name)
			out.Buckets(histogram, []time.Duration{time.Second, time.Minute}, []uint64{1, 2, 4}, time.Hour)
		})}}
	}
	a, b := open(t, false, with("a\"\n\xff")), open(t, false, with("b"))
	a.expect(http.StatusOK, "kkv_test{name=\"a\\\"\\n\uFFFD\"} 7", "/metrics")
	b.expect(http.StatusOK, "le=\"60\"} 3\nkkv_test_seconds_bucket{le=\"+Inf\"} 7\nkkv_test_seconds_sum 3600", "/metrics")
	if _, body := b.get("/metrics"); strings.Count(body, "kkv_test{") != 1 || !strings.Contains(body, "kkv_build_info{") {
		t.Errorf("the second port serves:\n%s", body)
	}
}

func TestProfiles(t *testing.T) {
	s := open(t, false, Config{})
	s.expect(http.StatusOK, "TestProfiles", "/debug/pprof/goroutine?debug=1")
	s.expect(http.StatusOK, "\x1f\x8b", "/debug/pprof/profile?seconds=1") // gzip
	s.expect(http.StatusBadRequest, "from 1 to 300", "/debug/pprof/profile?seconds=301")
}

func TestCloseEndsHandlersAndWaitsForThem(t *testing.T) {
	entered, left := make(chan struct{}), new(atomic.Bool)
	s := open(t, false, Config{Pages: map[string]http.Handler{"/": http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		close(entered)
		<-r.Context().Done()
		left.Store(true)
	})}})
	conn, err := net.DialTimeout("tcp", s.Addr(), patience)
	check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n")
	check(t, err)
	<-entered
	if check(t, s.Close()); !left.Load() {
		t.Error("Close returned before the handler")
	}
}
