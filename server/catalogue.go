package server

import (
	"context"
	"slices"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file is what a leader needs from the table catalogue, which it reads as any
// client does.

func (s *Server) readCatalogue(ctx context.Context) (client.Catalogue, error) {
	c, err := s.dataClient(ctx)
	if err != nil {
		return client.Catalogue{}, err
	}
	return c.Catalogue(ctx)
}

func (s *Server) tableIDs(ctx context.Context) (map[replica.TableID]jobs.Table, error) {
	latest, err := s.readCatalogue(ctx)
	ids := map[replica.TableID]jobs.Table{}
	for _, info := range latest.Tables {
		ids[replica.TableID(info.ID)] = jobs.Table{Dropping: info.Dropping, Loose: replica.Mode(info.Mode).Weak()}
	}
	return ids, err
}

func needsOf(tables []client.TableInfo) (needs rangetable.Needs) {
	for _, info := range tables {
		own := replica.Rules{Mode: replica.Mode(info.Mode), Next: replica.Mode(info.NextMode)}.Needs()
		if info.Name == client.DefaultTable && (own != 0 || info.TTL != 0) {
			own |= rangetable.NeedCatalogue
		}
		// A table that is being dropped keeps its promises to clients that are not fenced yet.
		needs |= own
	}
	return needs
}

// fenceCatalogue refuses a generation that the catalogue has not reached. No client
// could ever use a row that carried it, and a generation never falls.
func (s *Server) fenceCatalogue(term *leader.Leader, ctx context.Context, args api.CatalogueArgs) (api.CatalogueResult, error) { //nolint:revive // shaped like a method of Leader
	var raise fsm.RaiseCatalogue
	if args.Generation > term.State().Catalogue {
		latest, err := s.readCatalogue(ctx)
		if err == nil && args.Generation > latest.Generation {
			err = rpc.Errorf(rpc.CodeInvalid, "the catalogue is only at generation %d", latest.Generation)
		}
		if err != nil {
			return api.CatalogueResult{}, err
		}
		raise = fsm.RaiseCatalogue{Generation: latest.Generation, Needs: needsOf(latest.Tables)}
		raise.NoDrops = !slices.ContainsFunc(latest.Tables, func(t client.TableInfo) bool { return t.Dropping })
	}
	return term.FenceCatalogue(ctx, args, raise)
}
