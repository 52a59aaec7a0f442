package web

import (
	"cmp"
	"log/slog"
	"net/http"
	"runtime"
	"runtime/debug"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// maxScrapes bounds the scrapes at work.
const maxScrapes = 8

// Version is the release that kkv_build_info names. A program sets it before it
// opens a port; the default is the main module's version.
var Version string

// The reasons for refusing a request.
const (
	refusedBusy  = "busy"
	refusedHost  = "host"
	refusedLogin = "login"
	refusedRole  = "role"
)

func newRefusals() *prometheus.CounterVec {
	refusals := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "kkv_http_refusals_total", Help: "Requests and connections that the HTTP port turned away.",
	}, []string{"reason"})
	for _, reason := range []string{refusedBusy, refusedHost, refusedLogin, refusedRole} {
		refusals.WithLabelValues(reason)
	}
	return refusals
}

// newRegistry makes the port's own, since many servers may share a process.
func (s *Server) newRegistry() (*prometheus.Registry, error) {
	registry := prometheus.NewRegistry()
	own := []prometheus.Collector{
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), buildInfo(), s.refusals,
	}
	for _, collector := range append(own, s.cfg.Collectors...) {
		if err := registry.Register(collector); err != nil {
			return nil, err
		}
	}
	return registry, nil
}

func buildInfo() prometheus.Collector {
	version := Version
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(version, info.Main.Version)
	}
	gauge := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "kkv_build_info", Help: "Always 1; the labels name the build.",
		ConstLabels: prometheus.Labels{"version": cmp.Or(version, "(devel)"), "goversion": runtime.Version()},
	})
	gauge.Set(1)
	return gauge
}

func (s *Server) metricsHandler(registry *prometheus.Registry) http.Handler {
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: maxScrapes,
		ErrorHandling:       promhttp.ContinueOnError, // one bad series must not hide the rest
		ErrorLog:            slog.NewLogLogger(s.cfg.Logger.Handler(), slog.LevelWarn),
	})
}

// Metric describes a family of series whose values are read at each scrape.
type Metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// Gauge describes a value that can go up and down.
func Gauge(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(name, help, labels, nil), prometheus.GaugeValue}
}

// Counter describes a value that only grows while its process runs.
func Counter(name, help string, labels ...string) Metric {
	return Metric{prometheus.NewDesc(name, help, labels, nil), prometheus.CounterValue}
}

// Histogram describes a distribution, for Scrape.Buckets.
func Histogram(name, help string, labels ...string) Metric {
	return Metric{desc: prometheus.NewDesc(name, help, labels, nil)}
}

// Scrape takes the values of one scrape.
type Scrape struct{ out chan<- prometheus.Metric }

// Value reports one series.
func (s Scrape) Value(m Metric, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(m.desc, m.kind, value, validLabels(labels)...)
	s.send(m, metric, err)
}

// Count reports a number of things.
func (s Scrape) Count(m Metric, n int, labels ...string) { s.Value(m, float64(n), labels...) }

// Flag reports 1 or 0.
func (s Scrape) Flag(m Metric, set bool, labels ...string) {
	value := 0.0
	if set {
		value = 1
	}
	s.Value(m, value, labels...)
}

// Time reports a moment in Unix seconds, or nothing for the zero time.
func (s Scrape) Time(m Metric, t time.Time, labels ...string) {
	if !t.IsZero() {
		s.Value(m, float64(t.Unix()), labels...)
	}
}

// Buckets reports a histogram of durations. counts are not cumulative, and have one
// more than bounds, for what is longer than them all.
func (s Scrape) Buckets(m Metric, bounds []time.Duration, counts []uint64, sum time.Duration, labels ...string) {
	buckets, total := make(map[float64]uint64, len(bounds)), uint64(0)
	for i, count := range counts {
		if total += count; i < len(bounds) {
			buckets[bounds[i].Seconds()] = total
		}
	}
	metric, err := prometheus.NewConstHistogram(m.desc, total, sum.Seconds(), buckets, validLabels(labels)...)
	s.send(m, metric, err)
}

func (s Scrape) send(m Metric, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(m.desc, err)
	}
	s.out <- metric
}

func validLabels(labels []string) []string {
	valid := make([]string, len(labels))
	for i, label := range labels {
		valid[i] = strings.ToValidUTF8(label, "\uFFFD")
	}
	return valid
}

// Collector reads values at each scrape. It must not wait for the network.
type Collector func(Scrape)

// Describe implements prometheus.Collector. It promises nothing, since what a
// process reports depends on its role at the time.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) { c(Scrape{out}) }
