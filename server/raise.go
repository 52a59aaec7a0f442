package server

import (
	"context"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file finishes a write that a read-only client found half done.

func (s *Server) ownFleet() *fleet.Fleet {
	access := s.driveAccess()
	return fleet.New(fleet.Config{
		Identity: fleet.ClientIdentity, Key: access.Secret.DriveKey(fleet.ClientIdentity), TLS: access.TLS, Timeout: callTimeout, Dial: access.Dial,
		Distance: func(name string) float64 {
			there, _ := s.findRegion(name)
			return placement.GreatCircle(s.region.Latitude, s.region.Longitude, there.Latitude, there.Longitude)
		},
	})
}

func (s *Server) registerRaise() {
	answer := routed(s, api.Raise, s.raise)
	rpc.Handle(s.rpc, string(api.Raise), func(ctx context.Context, args api.RaiseArgs) (api.RaiseResult, error) {
		if err := s.permitTable(ctx, args.Table, false); err != nil {
			return api.RaiseResult{}, err
		}
		return answer(ctx, args)
	})
}

func (s *Server) raise(ctx context.Context, args api.RaiseArgs) (api.RaiseResult, error) {
	store := replica.Store{Env: s.data.drives, Router: ownRows{s}, Table: replica.TableID(args.Table)}
	record, err := store.ReadRecord(ctx, args.Key)
	return api.RaiseResult{Value: record.Value, Version: record.Version}, err
}

// ownRows is a replica.Router that tries once: the caller has its own retries.
type ownRows struct{ s *Server }

func (r ownRows) Route(_ context.Context, p rangetable.Position) (*rangetable.Row, error) {
	if row := r.s.machine.State().Table.Lookup(p); row != nil {
		return row, nil
	}
	return nil, rpc.Errorf(rpc.CodeUnavailable, "server %s has no row for that key", r.s.cfg.Name)
}

// Rules has any table read as a chain, which suits every mode that writes back.
func (ownRows) Rules() replica.Rules { return replica.Rules{Mode: replica.Chain} }

func (ownRows) Outdated(rangetable.Position, *rangetable.Row) {}

func (ownRows) Recover(_ context.Context, _ rangetable.Position, failure *replica.QuorumError, _ int) error {
	return failure
}
