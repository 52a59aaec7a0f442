package server

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	// maxHops is to another region, to its leader, and once more for an election.
	maxHops = 3
	// callTimeout bounds the work for one call, other than the data methods.
	callTimeout = 15 * time.Second
)

// register puts every method on the port.
func (s *Server) register() {
	rpc.Handle(s.rpc, string(api.Hello), func(ctx context.Context, args api.Header) (api.HelloResult, error) {
		hello, err := routed(s, api.Hello, s.hello)(ctx, args)
		if err != nil {
			return hello, err
		}
		return s.introduce(ctx, hello)
	})
	anyNode(s, api.Lookup, s.lookup)
	anyNode(s, api.Status, s.status)
	anyNode(s, api.Ranges, s.ranges)
	anyNode(s, api.Jobs, s.jobs)
	anyNode(s, api.PeerProbe, s.probe)
	anyNode(s, api.RaftState, s.raftState)
	anyNode(s, api.RaftJoin, s.join)

	onLeader(s, api.Report, (*leader.Leader).Count)
	onLeader(s, api.Pressure, (*leader.Leader).Pressure)
	onLeader(s, api.FenceCatalogue, s.fenceCatalogue)
	onLeader(s, api.PeerSync, (*leader.Leader).Sync)
	onLeader(s, api.PeerBorrow, (*leader.Leader).Lend)
	onLeader(s, api.PeerEvict, (*leader.Leader).Canvass)
	onLeader(s, api.PeerSurvey, s.survey)
	onLeader(s, api.JobControl, (*leader.Leader).Control)
	onLeader(s, api.DriveAdd, (*leader.Leader).AddDrive)
	onLeader(s, api.DriveDrain, (*leader.Leader).Drain)
	onLeader(s, api.RegionRetire, (*leader.Leader).Retire)
	onLeader(s, api.RegionEvict, (*leader.Leader).Evict)
	s.onOwner(api.RangeSplit, fsm.Split)
	s.onOwner(api.RangeScrub, fsm.Scrub)
	s.onOwner(api.RangeHand, fsm.Handover)

	s.registerCredentials()
	s.registerHealth()
	s.registerMembership()
	s.registerData()
}

// anyNode registers a method that any of the region's nodes can answer. A call
// for another region is passed on.
func anyNode[A, R any, P api.Headed[A]](s *Server, method api.Method[A, R], answer func(context.Context, A) (R, error)) {
	handle := rpc.Handle[A, R]
	if method.BetweenServers() {
		handle = rpc.HandleLenient[A, R]
	}
	handle(s.rpc, string(method), routed[A, R, P](s, method, answer))
}

func routed[A, R any, P api.Headed[A]](s *Server, method api.Method[A, R], answer func(context.Context, A) (R, error)) func(context.Context, A) (R, error) {
	return func(ctx context.Context, args A) (result R, err error) {
		if err := s.permit(ctx, string(method), method.BetweenServers()); err != nil {
			return result, err
		}
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		switch head := P(&args).Head(); {
		case head.Cluster != "" && head.Cluster != s.cfg.Cluster.ID:
			s.port.warn("refused a call meant for another cluster", "cluster", head.Cluster)
			return result, rpc.Errorf(rpc.CodeDenied, "server %s belongs to cluster %s, not %q", s.cfg.Name, s.cfg.Cluster.ID, head.Cluster)
		case head.Region != "" && head.Region != s.region.Name:
			return toRegion[A, R, P](ctx, s, head.Region, method, args)
		}
		result, err = answer(ctx, args)
		return result, coded(err)
	}
}

// onLeader registers a method that only the leader can answer.
func onLeader[A, R any, P api.Headed[A]](s *Server, method api.Method[A, R], answer func(*leader.Leader, context.Context, A) (R, error)) {
	anyNode[A, R, P](s, method, func(ctx context.Context, args A) (R, error) {
		if term := s.term(); term != nil {
			return answer(term, ctx, args)
		}
		return toLeader[A, R, P](ctx, s, method, args)
	})
}

// onOwner registers an operator's order, which goes to the region that owns its key.
func (s *Server) onOwner(method api.Method[api.RangeArgs, api.Plan], kind fsm.Kind) {
	onLeader(s, method, func(term *leader.Leader, ctx context.Context, args api.RangeArgs) (api.Plan, error) {
		if owner := s.ownerOf(args.Key); owner != "" && owner != s.region.Name {
			return toRegion(ctx, s, owner, method, args)
		}
		return term.Order(ctx, kind, args)
	})
}

func hop(head *api.Header) error {
	if head.Hops++; head.Hops > maxHops || head.Hops < 1 {
		return rpc.Errorf(rpc.CodeUnavailable, "the call was passed on %d times without reaching a leader", maxHops)
	}
	return nil
}

func toRegion[A, R any, P api.Headed[A]](ctx context.Context, s *Server, region string, method api.Method[A, R], args A) (result R, err error) {
	if _, known := s.findRegion(region); !known {
		return result, rpc.Errorf(rpc.CodeInvalid, "no region is named %q", region)
	}
	if err := hop(P(&args).Head()); err != nil {
		return result, err
	}
	if string(method) == string(api.Hello) {
		return api.Ask[A, R, P](ctx, s.caller, region, method, args) // Tell would send another
	}
	return api.Tell[A, R, P](ctx, s.caller, region, method, args)
}

func toLeader[A, R any, P api.Headed[A]](ctx context.Context, s *Server, method api.Method[A, R], args A) (result R, err error) {
	name := ""
	if g := s.group.Load(); g != nil {
		_, id := g.raft.LeaderWithID()
		name = string(id)
	}
	if fault := s.disk.fault(s.stallLimit()); fault != nil && (name == "" || name == s.cfg.Name) {
		return result, rpc.Errorf(rpc.CodeUnavailable, "server %s: %v", s.cfg.Name, fault)
	}
	if name == "" || name == s.cfg.Name {
		return result, rpc.Errorf(rpc.CodeUnavailable, "region %s has no leader at the moment", s.region.Name)
	}
	if err := hop(P(&args).Head()); err != nil {
		return result, err
	}
	P(&args).Head().Region = s.region.Name
	result, err = api.At[A, R, P](ctx, s.caller, s.addrOf(name), method, args)
	return result, api.Classify(err)
}

// coded gives an error the code that callers branch on.
func coded(err error) error {
	code := rpc.CodeUnavailable
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fsm.ErrNoSpare):
		code = rpc.CodeNoSpace
	case errors.Is(err, fsm.ErrInvalid):
		code = rpc.CodeInvalid
	case errors.Is(err, fsm.ErrStale):
		code = rpc.CodeConflict
	case errors.Is(err, leader.ErrNotFound):
		code = rpc.CodeNotFound
	case rpc.CodeOf(err) != "":
		code = rpc.CodeOf(err)
	}
	// The code says what these prefixes do.
	message := strings.TrimPrefix(strings.TrimPrefix(err.Error(), fsm.ErrStale.Error()+": "), fsm.ErrInvalid.Error()+": ")
	return rpc.Errorf(code, "%s", message)
}
