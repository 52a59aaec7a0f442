package dev

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/drivehttp"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/wan"
	"github.com/kinetickv/kinetickv/server"
)

// embed runs a member in this process, as its argv would in another.
func embed(m *member, l layout, plan *topology.Cluster, logFile io.Writer) (*run, error) {
	log := slog.New(slog.NewTextHandler(logFile, nil))
	files := m.info.TLS
	if m.seat.Kind == Server {
		return embedServer(server.Config{
			Name: m.seat.Name, Dir: m.info.Dir, Cluster: plan.ForServer(), Policy: server.Policy(plan.Policy), Fast: true, Logger: log,
			HTTPListen: m.info.HTTP, TLSCA: files.CA, TLSCert: files.Cert, TLSKey: files.Key, LatencyFile: l.latencyFile,
		})
	}
	var login api.Login
	web := drivehttp.Config{Listen: m.info.HTTP, Logger: log}
	if l.Secure {
		keys, err := pki.Load(files)
		if err != nil {
			return nil, err
		}
		login.TLS, web.TLS = keys.Client(pki.Server), keys.Server()
	}
	d, err := drive.Open(drive.Config{
		Dir: m.info.Dir, Listen: m.info.Addr, Capacity: l.Capacity, Memory: driveMemory, Standard: l.Standard, Logger: log,
		TLSCA: files.CA, TLSCert: files.Cert, TLSKey: files.Key, Latency: wan.File(l.latencyFile), Storage: l.storage(m.seat.Region),
	})
	if err != nil {
		return nil, err
	}
	web.Drives = []*drive.Drive{d}
	port, err := drivehttp.Start(web)
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	var joining sync.WaitGroup
	if s := m.seat; s.Joins {
		joining.Go(func() {
			topology.Announce(ctx, login, plan.ForClient(s.Region).Servers, s.Region, fsm.Slot{Name: s.Name, Addr: m.info.Addr}, log)
		})
	}
	r := &run{pid: os.Getpid(), done: make(chan struct{})}
	r.stop = func(bool) error {
		defer close(r.done)
		cancel()
		joining.Wait()
		return errors.Join(port.Close(), d.Close())
	}
	return r, nil
}

func embedServer(cfg server.Config) (*run, error) {
	s, err := server.Start(cfg)
	if err != nil {
		return nil, err
	}
	r := &run{pid: os.Getpid(), done: make(chan struct{})}
	quit := make(chan struct{})
	var closeErr error
	go func() {
		defer close(r.done)
		select {
		case <-quit:
		case <-s.Done():
			r.err = s.Err()
			cfg.Logger.Error("stopped", "err", r.err)
		}
		closeErr = s.Close()
	}()
	r.stop = func(bool) error {
		close(quit)
		<-r.done
		return closeErr
	}
	return r, nil
}
