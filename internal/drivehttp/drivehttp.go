// Package drivehttp is the HTTP port that a process's drives share: their metrics,
// their readiness, and the process's profiles.
package drivehttp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/web"
)

// Config describes the port.
type Config struct {
	Listen string
	// TLS nil means plain HTTP, and no login.
	TLS    *tls.Config
	Drives []*drive.Drive
	Logger *slog.Logger // nil discards
}

// Server is an open port.
type Server = web.Server

// Start opens the port, and serves until Close, which should come before the drives'.
func Start(cfg Config) (*Server, error) {
	drives := shelf(cfg.Drives)
	return web.Start(web.Config{
		Listen: cfg.Listen, TLS: cfg.TLS, Logger: cfg.Logger,
		Authenticate: drives.authenticate, Ready: drives.ready,
		Collectors: []prometheus.Collector{web.Collector(drives.collect)},
	})
}

// shelf is the drives of one process.
type shelf []*drive.Drive

// authenticate takes any drive's word, since one that is not enrolled knows nobody.
func (s shelf) authenticate(token string) (admin, ok bool) {
	for _, d := range s {
		if admin, ok = d.Authenticate(token); ok {
			break
		}
	}
	return admin, ok
}

func (s shelf) ready(context.Context) error {
	var faults []error
	for _, d := range s {
		if err := d.Ready(); err != nil {
			faults = append(faults, fmt.Errorf("drive at %s: %w", d.Addr(), err))
		}
	}
	return errors.Join(faults...)
}
