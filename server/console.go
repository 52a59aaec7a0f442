package server

import (
	"context"
	"net/http"

	"github.com/kinetickv/kinetickv/internal/console"
	"github.com/kinetickv/kinetickv/internal/status"
)

// console returns the web console. Its viewers share surveys, so mount only one.
func (s *Server) console() http.Handler {
	return console.New(func(ctx context.Context) console.Snapshot {
		census := status.Take(ctx, s.caller, s.regions())
		return console.Snapshot{
			Server: s.cfg.Name, Status: census.Status(s.cfg.Cluster.ID, s.serverInfo),
			Ranges: census.Ranges().Ranges, Jobs: census.Jobs(), View: census.View(), Demand: census.Demand(),
		}
	})
}
