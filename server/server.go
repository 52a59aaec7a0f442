// Package server is one metadata node: a member of its region's Raft group, a
// member of the cluster's gossip, and the msgpack port. Any node takes any
// request, and passes on what only a leader can answer. While it leads, it looks
// after the region's drives and ranges.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/gossip"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// Server is a running metadata node.
type Server struct {
	cfg      Config
	region   Region
	settings jobs.Settings
	log      *slog.Logger

	keyring *pki.Keyring // nil without TLS
	storage *storage
	disk    *disk
	machine *machine
	port    *port
	gossip  *gossip.Node
	rpc     *rpc.Server
	caller  *api.Caller
	data    gateway
	http    httpState

	// group is nil until the node has a place in its region's Raft group, and
	// leader is nil unless it leads.
	group  atomic.Pointer[group]
	leader atomic.Pointer[leader.Leader]
	// seated is set a little before leader: a founder admits the others first.
	seated atomic.Bool

	ctx     context.Context
	cancel  context.CancelCauseFunc
	work    sync.WaitGroup
	closing func() error
}

var errClosed = errors.New("the server was closed")

// Start opens the data directory and the ports, and returns. The node then finds
// its peers by itself; a new region forms once all its servers are up.
func Start(cfg Config) (*Server, error) {
	return start(cfg, func(store raftStore) raftStore { return store })
}

// start lets a test put a failing disk under Raft.
func start(cfg Config, wrap func(raftStore) raftStore) (*Server, error) {
	region, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	s := &Server{cfg: cfg, region: region, log: cfg.Logger.With("server", cfg.Name)}
	if s.settings, err = cfg.Policy.settings(cfg.Fast); err != nil {
		return nil, err
	}
	if s.keyring, err = cfg.keyring(s.log); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.closing = sync.OnceValue(s.close)
	s.machine, s.rpc, s.caller = newMachine(s.fail), rpc.NewServer(s.log), s.login().NewCaller(cfg.Cluster.ID)
	s.rpc.Protect(rpc.Guard{Required: s.secure(), Check: s.admit}, cfg.MaxConnections)
	s.data.drives = s.ownFleet()
	s.caller.Learn(cfg.Cluster.regions()...)
	if err := s.open(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.disk = newDisk(wrap(s.storage.log), s.port.stopped)
	s.register()
	if err := s.startHTTP(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.work.Go(s.watchDisk)
	s.work.Go(func() { s.port.serve(s.rpc) })
	s.work.Go(s.runGroup)
	s.work.Go(s.runGossip)
	return s, nil
}

func (s *Server) open() (err error) {
	if s.storage, err = openStorage(s.cfg, s.region.Name, s.log); err != nil {
		return err
	}
	if err := s.storage.checkWhole(); err != nil {
		return fmt.Errorf("data directory %s: %w", s.cfg.Dir, err)
	}
	listener, err := net.Listen("tcp", s.cfg.Listen)
	if err != nil {
		return fmt.Errorf("opening the server's port: %w", err)
	}
	s.port = newPort(listener, s.cfg, s.region.Name, s.keyring, s.log)
	var seeds []string
	for _, region := range s.cfg.Cluster.Regions {
		for _, member := range region.Servers {
			seeds = append(seeds, member.Gossip)
		}
	}
	s.gossip, err = gossip.Start(gossip.Config{
		Cluster: s.cfg.Cluster.ID, Key: s.secret().GossipKey(), Listen: s.cfg.GossipListen, Advertise: s.cfg.GossipAdvertise,
		Self:  gossip.Member{Name: s.cfg.Name, Region: s.region.Name, Latitude: s.region.Latitude, Longitude: s.region.Longitude, Addr: s.cfg.Advertise},
		Seeds: seeds, Fast: s.cfg.Fast, Logger: s.log,
	})
	return err
}

func (s *Server) secret() fleet.Secret { return s.cfg.Cluster.Secret }

// Done is closed when the server stops, by Close or because it cannot go on.
func (s *Server) Done() <-chan struct{} { return s.ctx.Done() }

// Err returns why the server cannot go on, or nil. Call Close in either case.
func (s *Server) Err() error {
	if err := context.Cause(s.ctx); !errors.Is(err, errClosed) {
		return err
	}
	return nil
}

func (s *Server) fail(err error) {
	s.log.Error("stopping", "error", err)
	s.cancel(err)
}

// Close stops the server and releases its directory and ports.
func (s *Server) Close() error { return s.closing() }

func (s *Server) close() error {
	s.handOff()
	s.cancel(errClosed)
	s.stopHTTP()
	var errs []error
	if s.port != nil {
		s.port.stop()
	}
	s.caller.Close()
	s.rpc.Close()
	s.work.Wait()
	s.data.close()
	if s.gossip != nil {
		errs = append(errs, s.gossip.Close())
	}
	if s.storage != nil {
		errs = append(errs, s.storage.close())
	}
	return errors.Join(errs...)
}
