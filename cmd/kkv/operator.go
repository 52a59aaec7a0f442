package main

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
)

// operator is a connection for the servers' administrative methods.
type operator struct {
	*api.Caller
	// regions starts with the one that answered last.
	regions []string
	// standings are the regions as the hello gave them.
	standings []fsm.Region
	token     string
}

// dial connects an operator.
func (s *session) dial(ctx context.Context) (*operator, error) {
	login, err := s.login()
	if err != nil {
		return nil, err
	}
	caller, hello, err := login.Dial(ctx, s.cluster, s.servers)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, caller.Close)
	op := &operator{Caller: caller, regions: []string{hello.Region}, standings: hello.Regions, token: login.Token}
	for _, region := range hello.Regions {
		if region.Name != hello.Region {
			op.regions = append(op.regions, region.Name)
		}
	}
	if s.region = cmp.Or(s.region, hello.Region); !slices.Contains(op.regions, s.region) {
		return nil, op.noRegion(exitUsage, s.region)
	}
	return op, nil
}

// checkRegions fails unless the cluster has all these regions.
func (op *operator) checkRegions(names ...string) error {
	for _, name := range names {
		if !slices.Contains(op.regions, name) {
			return op.noRegion(exitNotFound, name)
		}
	}
	return nil
}

func (op *operator) noRegion(code int, name string) error {
	return exitWith(code, "no region is named %q; the cluster has %s", name, strings.Join(slices.Sorted(slices.Values(op.regions)), ", "))
}

// survey asks a question about the whole cluster, which any region can answer. Each
// region but the last gets three quarters of the time that is left, so that one that has
// frozen does not take it all.
func survey[R any](ctx context.Context, op *operator, method api.Method[api.Header, R]) (result R, first error) {
	deadline, _ := ctx.Deadline()
	for i, region := range op.regions {
		patience := time.Until(deadline)
		if i < len(op.regions)-1 {
			patience -= patience / 4
		}
		ask, cancel := context.WithTimeout(ctx, patience)
		result, err := api.Ask(ask, op.Caller, region, method, api.Header{})
		if cancel(); err == nil {
			op.regions[0], op.regions[i] = region, op.regions[0]
			return result, nil
		}
		if first = cmp.Or(first, err); ctx.Err() != nil {
			break
		}
	}
	return result, first
}

// dialAndSurvey is for commands that have just one question.
func dialAndSurvey[R any](ctx context.Context, s *session, method api.Method[api.Header, R]) (result R, err error) {
	op, err := s.dial(ctx)
	if err != nil {
		return result, err
	}
	return survey(ctx, op, method)
}
