// Package web is the HTTP port of a server or of a process's drives: limits,
// login, health probes, metrics and profiles.
package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

const (
	defaultMaxConns = 256
	maxHeaderBytes  = 16 << 10

	// headerTimeout also bounds the TLS handshake.
	defaultHeaderTimeout = 5 * time.Second
	readTimeout          = 10 * time.Second
	writeTimeout         = 30 * time.Second
	// idleTimeout lets a scraper that calls every minute keep its connection.
	idleTimeout = 75 * time.Second
)

// Config describes a port.
type Config struct {
	Listen string
	// TLS nil means plain HTTP, and no login.
	TLS *tls.Config
	// Authenticate judges a token. It is required with TLS.
	Authenticate func(token string) (admin, ok bool)
	// Ready answers /readyz. Anyone can ask, so the reason goes only to those logged in.
	Ready func(context.Context) error
	// Collectors join the process's own metrics on /metrics.
	Collectors []prometheus.Collector
	// Pages are further handlers by ServeMux pattern, open to any credential.
	Pages  map[string]http.Handler
	Logger *slog.Logger // nil discards

	// Tests replace these.
	maxConns      int
	headerTimeout time.Duration
}

// Server is an open port.
type Server struct {
	cfg      Config
	listener *listener
	http     *http.Server
	refusals *prometheus.CounterVec

	cancel context.CancelFunc
	// serving counts the accepting goroutine and each connection, handler included.
	serving sync.WaitGroup
}

// Start opens the port, and serves until Close.
func Start(cfg Config) (*Server, error) {
	if cfg.TLS != nil && cfg.Authenticate == nil {
		return nil, errors.New("an HTTP port with TLS needs a way to check tokens")
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Server{cfg: cfg, refusals: newRefusals()}
	registry, err := s.newRegistry()
	if err != nil {
		return nil, fmt.Errorf("registering metrics: %w", err)
	}
	socket, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return nil, fmt.Errorf("opening the HTTP port: %w", err)
	}
	s.listener = newListener(socket, cfg.TLS, cmp.Or(cfg.maxConns, defaultMaxConns), s.refusals.WithLabelValues(refusedBusy).Inc)
	ctx, cancel := context.WithCancel(context.Background())
	s.cancel = cancel
	s.http = &http.Server{
		Handler:           s.guard(s.routes(registry)),
		ReadHeaderTimeout: cmp.Or(cfg.headerTimeout, defaultHeaderTimeout),
		ReadTimeout:       readTimeout,
		WriteTimeout:      writeTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		Protocols:         new(http.Protocols),
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState:         s.track,
		// Strangers cause most of these, and must not be able to fill the log.
		ErrorLog: slog.NewLogLogger(cfg.Logger.Handler(), slog.LevelDebug),
	}
	s.http.Protocols.SetHTTP1(true) // alone, so that the limit on connections bounds requests too
	s.serving.Go(func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			cfg.Logger.Error("the HTTP port stopped", "error", err)
		}
	})
	return s, nil
}

func (s *Server) track(_ net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		s.serving.Add(1)
	case http.StateClosed, http.StateHijacked:
		s.listener.release()
		s.serving.Done()
	default:
	}
}

// Addr returns the address that the port is bound to.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Close cuts every connection, and waits for the handlers to return.
func (s *Server) Close() error {
	s.cancel()
	err := s.http.Close()
	s.serving.Wait()
	s.listener.refusing.Wait()
	return err
}
