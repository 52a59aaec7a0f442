package server

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// nearbyRows is how many rows on each side of the wanted one a lookup adds.
	nearbyRows = 32
	// leaderPatience is how long a lookup waits for the leader before the follower's
	// own row will do.
	leaderPatience = 300 * time.Millisecond
)

func (s *Server) hello(context.Context, api.Header) (api.HelloResult, error) {
	latency, err := s.latency().Read()
	return api.HelloResult{
		Cluster: s.cfg.Cluster.ID, Region: s.region.Name, Server: s.cfg.Name, KeyLimit: s.cfg.Cluster.KeyLimit, Regions: s.regions(), Latency: latency,
	}, err
}

// lookup answers from this node's own state when that may do, so that routes can
// be had from a region that has lost its quorum.
func (s *Server) lookup(ctx context.Context, args api.LookupArgs) (api.LookupResult, error) {
	leading := s.term() != nil
	if args.Current && !leading {
		return toLeader(ctx, s, api.Lookup, args)
	}
	if args.Current {
		if err := s.group.Load().confirm(ctx); err != nil {
			return api.LookupResult{}, err
		}
	}
	result := s.lookupHere(s.machine.State(), args)
	if !leading && (result.Row == nil || result.Row.Epoch <= args.NewerThan) {
		ctx, cancel := context.WithTimeout(ctx, leaderPatience)
		defer cancel()
		if fresher, err := toLeader(ctx, s, api.Lookup, args); err == nil {
			return fresher, nil
		}
	}
	if why, held := s.withheld(args.Position); held && result.Row == nil {
		return result, rpc.Errorf(rpc.CodeUnavailable, "region %s was restored, and holds this range back: %s", s.region.Name, why)
	}
	if result.Row == nil && !leading && s.machine.State().Cluster == "" {
		// Another of the region's nodes may know more.
		return result, rpc.Errorf(rpc.CodeUnavailable, "server %s has not caught up with region %s", s.cfg.Name, s.region.Name)
	}
	return result, nil
}

func (s *Server) withheld(p rangetable.Position) (why string, held bool) {
	if r := s.machine.State().Recovery; r != nil {
		if i := slices.IndexFunc(r.Unsettled, func(u fsm.Unsettled) bool { return p.In(u.Span) }); i >= 0 {
			return r.Unsettled[i].Why, true
		}
	}
	return "", false
}

// lookupHere finds an original here, a backup here, or else whom to ask.
func (s *Server) lookupHere(state *fsm.State, args api.LookupArgs) api.LookupResult {
	row := state.Table.Lookup(args.Position)
	if row == nil {
		result := api.LookupResult{Kind: api.Referral}
		if owner, ok := s.findRegion(s.claimant(args.Position)); ok {
			result.Owner = &owner
		}
		return result
	}
	result := api.LookupResult{Kind: api.Backup, Row: forClient(row)}
	if row.Owner == state.Region {
		result.Kind = api.Original
		if args.Current {
			result.Notes = &api.Notes{Why: state.Notes(row.Span.Start).Why, Demand: state.Demand(row.Span.Start)}
		}
	}
	rows := state.Table.Rows()
	at := len(rows) - len(state.Table.Overlapping(rangetable.Span{Start: row.Span.Start}))
	for _, near := range rows[max(at-nearbyRows, 0):min(at+1+nearbyRows, len(rows))] {
		if near != row && !near.Sealed {
			near = forClient(near)
			near.Sweep = nil // which only a swap in flight needs
			result.Nearby = append(result.Nearby, near)
		}
	}
	return result
}

// forClient leaves out a purge's list of keys, which is large and only for servers.
func forClient(row *rangetable.Row) *rangetable.Row {
	slim := *row
	slim.Sweep = row.Sweep.Brief()
	return &slim
}

// claimant is the region that gossip, or else the founding division, gives a key to.
func (s *Server) claimant(p rangetable.Position) string {
	key := string(p.Key)
	if p.Before {
		key = justBelow(key)
	}
	if region, ok := s.gossip.Owner(key); ok && s.machine.State().Standing(region) != fsm.Evicted {
		return region
	}
	for _, region := range s.cfg.Cluster.Regions {
		if slices.ContainsFunc(region.Spans, p.In) {
			return cmp.Or(s.machine.State().HeirOf(region.Name), region.Name)
		}
	}
	return ""
}

// justBelow is near enough to a key's predecessor for a hint.
func justBelow(key string) string {
	const top = "\xff\xff\xff\xff\xff\xff\xff\xff"
	switch last := len(key) - 1; {
	case last < 0:
		return top
	case key[last] == 0:
		return key[:last]
	default:
		return key[:last] + string([]byte{key[last] - 1}) + top
	}
}

func (s *Server) ownerOf(key rangetable.Key) string {
	p := rangetable.Position{Key: key}
	if row := s.machine.State().Table.Lookup(p); row != nil {
		return row.Owner
	}
	return s.claimant(p)
}

func (s *Server) findRegion(name string) (fsm.Region, bool) {
	regions := s.regions()
	if i := slices.IndexFunc(regions, func(r fsm.Region) bool { return r.Name == name }); i >= 0 {
		return regions[i], true
	}
	return fsm.Region{}, false
}
