package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
)

// streamHeaderBytes has room for an object's name, metadata and tags, all escaped.
const streamHeaderBytes = 32 << 10

// StreamConfig describes a port for data, whose requests may take any time.
type StreamConfig struct {
	Listen string
	TLS    *tls.Config // nil means plain HTTP
	// Handler gets every request, with its path as it was sent. It does its own login,
	// and must set deadlines for bodies and replies.
	Handler  http.Handler
	MaxConns int
	// Refused is called for each connection beyond MaxConns.
	Refused func()
	Logger  *slog.Logger // nil discards
}

// StartStream opens a port for data, and serves until Drain or Close.
func StartStream(cfg StreamConfig) (*Server, error) {
	socket, err := net.Listen("tcp", cfg.Listen)
	if err != nil {
		return nil, err
	}
	log := cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{cfg: Config{Logger: log}, listener: newListener(socket, cfg.TLS, cfg.MaxConns, cfg.Refused), cancel: cancel}
	s.http = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer s.logPanic(r)
			cfg.Handler.ServeHTTP(w, r)
		}),
		ReadHeaderTimeout:            readTimeout,
		IdleTimeout:                  idleTimeout,
		MaxHeaderBytes:               streamHeaderBytes,
		Protocols:                    new(http.Protocols),
		BaseContext:                  func(net.Listener) context.Context { return ctx },
		ConnState:                    s.track,
		ErrorLog:                     slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		DisableGeneralOptionsHandler: true, // it would read a body with no deadline
	}
	s.http.Protocols.SetHTTP1(true)
	s.serving.Go(func() {
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the port stopped", "addr", cfg.Listen, "error", err)
		}
	})
	return s, nil
}

// Drain takes no more requests, and waits until those under way have ended or ctx does.
// Close must still follow.
func (s *Server) Drain(ctx context.Context) { _ = s.http.Shutdown(ctx) }
