package s3

import (
	"context"
	"crypto/sha256"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/web"
)

const (
	probeTimeout = 2 * time.Second
	// verdictLife is how long the servers' word on a token is taken without asking again.
	verdictLife = 5 * time.Second
)

var (
	reservedBytes = web.Gauge("kkv_s3_reserved_bytes", "Memory that requests have reserved for their bodies.")
	budgetBytes   = web.Gauge("kkv_s3_budget_bytes", "The most memory that requests may reserve.")
	certExpiry    = web.Gauge("kkv_s3_certificate_expiry_timestamp_seconds", "When the gateway's certificate ends, if it has one.")
)

type metrics struct {
	requests                        *prometheus.CounterVec
	seconds                         *prometheus.HistogramVec
	running                         prometheus.Gauge
	received, sent, refused, broken prometheus.Counter
}

func newMetrics() *metrics {
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	return &metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "kkv_s3_requests_total", Help: "Requests that have ended, by the HTTP status of their outcome.",
		}, []string{"operation", "status"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "kkv_s3_request_seconds", Help: "How long requests took, bodies included.", Buckets: prometheus.ExponentialBuckets(0.0005, 3, 13),
		}, []string{"operation"}),
		running:  prometheus.NewGauge(prometheus.GaugeOpts{Name: "kkv_s3_requests_running", Help: "Requests under way."}),
		received: counter("kkv_s3_received_bytes_total", "Bytes of requests' bodies."),
		sent:     counter("kkv_s3_sent_bytes_total", "Bytes of responses' bodies."),
		refused:  counter("kkv_s3_refused_connections_total", "Connections beyond the limit."),
		broken:   counter("kkv_s3_broken_downloads_total", "Downloads that were cut because the store failed after their first byte."),
	}
}

func (m *metrics) observe(operation string, status int, took time.Duration) {
	m.requests.WithLabelValues(operation, strconv.Itoa(status)).Inc()
	m.seconds.WithLabelValues(operation).Observe(took.Seconds())
}

func (g *Gateway) startMonitor() (*web.Server, error) {
	m := g.metrics
	cfg := web.Config{Listen: g.cfg.HTTPListen, Ready: g.ready, Logger: g.cfg.Logger, Collectors: []prometheus.Collector{
		m.requests, m.seconds, m.running, m.received, m.sent, m.refused, m.broken,
		web.Collector(func(s web.Scrape) {
			s.Value(reservedBytes, float64(g.budget.reserved.Load()))
			s.Value(budgetBytes, float64(g.budget.size))
			s.Time(certExpiry, g.keyring.Expiry())
		}),
	}}
	if g.cfg.Client.CA != "" {
		trusted, err := pki.Load(pki.Files{CA: g.cfg.Client.CA})
		if err != nil {
			return nil, err
		}
		judge := &tokenJudge{gateway: g, trusted: trusted, verdicts: map[[sha256.Size]byte]verdict{}}
		cfg.TLS, cfg.Authenticate = g.keyring.Server(), judge.authenticate
	}
	return web.Start(cfg)
}

func (g *Gateway) ready(ctx context.Context) error {
	if g.draining.Load() {
		return errors.New("the gateway is stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return g.keys.Probe(ctx)
}

// tokenJudge asks the servers about the tokens that are shown to the HTTP port. While none
// answers it keeps to their last word, so that metrics do not vanish in an outage.
type tokenJudge struct {
	gateway *Gateway
	trusted *pki.Keyring

	mu       sync.Mutex
	verdicts map[[sha256.Size]byte]verdict // only of genuine tokens, which bounds it
}

type verdict struct {
	admin bool
	given time.Time
}

func (j *tokenJudge) authenticate(token string) (admin, ok bool) {
	if _, shaped := pki.TokenIdentity(token); !shaped {
		return false, false
	}
	id := sha256.Sum256([]byte(token))
	j.mu.Lock()
	last, known := j.verdicts[id]
	j.mu.Unlock()
	if known && time.Since(last.given) < verdictLife {
		return last.admin, true
	}
	credential, err := j.ask(token)
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case err == nil && credential != nil:
		j.verdicts[id] = verdict{credential.Role == fsm.Admin, time.Now()}
	case err == nil || rpc.CodeOf(err) == rpc.CodeDenied:
		delete(j.verdicts, id)
	}
	last, known = j.verdicts[id]
	return last.admin, known
}

func (j *tokenJudge) ask(token string) (*fsm.Credential, error) {
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	cfg := j.gateway.cfg.Client
	caller, hello, err := api.Login{TLS: j.trusted.Client(pki.Server), Token: token}.Dial(ctx, cfg.Cluster, cfg.Servers)
	if err != nil {
		return nil, err
	}
	caller.Close()
	return hello.Credential, nil
}
