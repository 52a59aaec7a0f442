package server

import (
	"context"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// This file is what a leader needs from the table catalogue, which it reads as any
// client does.

// tableIDs gives every table's id, and whether it is being dropped.
func (s *Server) tableIDs(ctx context.Context) (map[replica.TableID]bool, error) {
	c, err := s.dataClient(ctx)
	if err != nil {
		return nil, err
	}
	tables, err := c.Tables(ctx)
	ids := map[replica.TableID]bool{}
	for _, info := range tables {
		ids[replica.TableID(info.ID)] = info.Dropping
	}
	return ids, err
}

// fenceCatalogue refuses a generation that the catalogue has not reached. No client
// could ever use a row that carried it, and a generation never falls.
func (s *Server) fenceCatalogue(term *leader.Leader, ctx context.Context, args api.CatalogueArgs) (api.CatalogueResult, error) { //nolint:revive // shaped like a method of Leader
	if args.Generation > term.State().Catalogue {
		c, err := s.dataClient(ctx)
		if err != nil {
			return api.CatalogueResult{}, err
		}
		latest, err := c.CatalogueGeneration(ctx)
		if err == nil && args.Generation > latest {
			err = rpc.Errorf(rpc.CodeInvalid, "the catalogue is only at generation %d", latest)
		}
		if err != nil {
			return api.CatalogueResult{}, err
		}
	}
	return term.FenceCatalogue(ctx, args)
}
