package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	// stagger is how long one server may take before the next is asked as well.
	stagger = 150 * time.Millisecond
	// maxAddresses bounds what a Caller remembers of one region.
	maxAddresses = 16
)

// Caller sends calls to whichever of a region's servers answers. It is safe for
// concurrent use.
type Caller struct {
	pool    *rpc.Pool
	cluster string

	mu    sync.Mutex
	addrs map[string][]string // by region; the last to answer comes first
}

// Login is who calls. The zero one suits a cluster without TLS.
type Login rpc.Login

// NewCaller is Login.NewCaller for a cluster without TLS.
func NewCaller(cluster string) *Caller { return Login{}.NewCaller(cluster) }

// Dial is Login.Dial for a cluster without TLS.
func Dial(ctx context.Context, cluster string, servers []string) (*Caller, HelloResult, error) {
	return Login{}.Dial(ctx, cluster, servers)
}

// NewCaller returns a Caller for one cluster, which knows no servers yet.
func (l Login) NewCaller(cluster string) *Caller {
	return &Caller{pool: rpc.Login(l).NewPool(), cluster: cluster, addrs: map[string][]string{}}
}

// Dial greets the first of the servers that answers, and learns the others from
// it. An empty cluster takes whichever they belong to.
func (l Login) Dial(ctx context.Context, cluster string, servers []string) (*Caller, HelloResult, error) {
	c := l.NewCaller(cluster)
	hello, err := race(ctx, servers, func(ctx context.Context, addr string) (HelloResult, error) {
		hello, err := At(ctx, c, addr, Hello, Header{})
		if err == nil {
			c.prefer(hello.Region, addr)
		}
		return hello, err
	})
	if err != nil {
		c.Close()
		return nil, hello, err
	}
	// The race's losers may still be reading c.cluster, so this is another Caller.
	known := &Caller{pool: c.pool, cluster: hello.Cluster, addrs: map[string][]string{hello.Region: c.servers(hello.Region)}}
	known.Learn(hello.Regions...)
	return known, hello, nil
}

// Close ends the connections.
func (c *Caller) Close() { c.pool.Close() }

// Learn adds the regions' servers to those that are tried.
func (c *Caller) Learn(regions ...fsm.Region) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, region := range regions {
		// The last to answer stays first. Addresses that are no longer named go last, and
		// so are the ones to be forgotten.
		old := c.addrs[region.Name]
		addrs := slices.Clone(old[:min(len(old), 1)])
		add := func(addr string) {
			if len(addrs) < maxAddresses && !slices.Contains(addrs, addr) {
				addrs = append(addrs, addr)
			}
		}
		for _, server := range region.Servers {
			add(server.Addr)
		}
		for _, addr := range old {
			add(addr)
		}
		c.addrs[region.Name] = addrs
	}
}

func (c *Caller) servers(region string) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.addrs[region])
}

func (c *Caller) prefer(region, addr string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	others := slices.DeleteFunc(c.addrs[region], func(a string) bool { return a == addr })
	c.addrs[region] = slices.Insert(others, 0, addr)
}

// At calls one server.
func At[A, R any, P Headed[A]](ctx context.Context, c *Caller, addr string, method Method[A, R], args A) (R, error) {
	P(&args).Head().Cluster = c.cluster
	return rpc.Call[R](ctx, c.pool, addr, string(method), args)
}

// Ask calls a method that is safe to repeat. A slow server is not waited for.
func Ask[A, R any, P Headed[A]](ctx context.Context, c *Caller, region string, method Method[A, R], args A) (R, error) {
	P(&args).Head().Region = region
	result, err := race(ctx, c.servers(region), func(ctx context.Context, addr string) (R, error) {
		result, err := At[A, R, P](ctx, c, addr, method, args)
		if err == nil {
			c.prefer(region, addr)
		}
		return result, err
	})
	if err != nil && !final(err) {
		err = fmt.Errorf("region %s: %w", region, err)
	}
	return result, err
}

// Tell calls a method at most once, on a server that has just been seen to answer.
// It fails with outcome_unknown if the reply is lost.
func Tell[A, R any, P Headed[A]](ctx context.Context, c *Caller, region string, method Method[A, R], args A) (R, error) {
	if _, err := Ask(ctx, c, region, Hello, Header{}); err != nil {
		var none R
		return none, err
	}
	P(&args).Head().Region = region
	result, err := At[A, R, P](ctx, c, c.servers(region)[0], method, args)
	return result, Classify(err)
}

// Classify gives a transport error the code that says whether the call may have run.
func Classify(err error) error {
	switch {
	case err == nil, rpc.CodeOf(err) != "":
		return err
	case errors.Is(err, rpc.ErrNotSent):
		return rpc.Errorf(rpc.CodeUnavailable, "%v", err)
	}
	return rpc.Errorf(rpc.CodeOutcomeUnknown, "%v", err)
}

// final reports whether every other server would give the same refusal.
func final(err error) bool {
	switch rpc.CodeOf(err) {
	case "", rpc.CodeUnavailable, rpc.CodeOutcomeUnknown, rpc.CodeBusy, rpc.CodeDenied, rpc.CodeInternal:
		return false
	}
	return true
}

// race tries the addresses in order, starting the next when one fails or is slow.
func race[R any](ctx context.Context, addrs []string, call func(context.Context, string) (R, error)) (R, error) {
	type answer struct {
		result R
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer, len(addrs))
	var failures []error
	for next := 0; len(failures) < len(addrs); {
		var slow <-chan time.Time
		if next < len(addrs) {
			addr := addrs[next]
			go func() {
				result, err := call(ctx, addr)
				answers <- answer{result, err}
			}()
			next, slow = next+1, time.After(stagger)
		}
		select {
		case a := <-answers:
			if a.err == nil || final(a.err) {
				return a.result, a.err
			}
			failures = append(failures, a.err)
		case <-slow:
		}
	}
	var none R
	return none, summarise(failures)
}

// maxCauses bounds how many servers' failures an error spells out.
const maxCauses = 3

// summarise prefers what servers said to the silence of others.
func summarise(failures []error) error {
	code := rpc.CodeUnavailable
	var causes []string
	slices.SortStableFunc(failures, func(a, b error) int { return cmp.Compare(rpc.CodeOf(b), rpc.CodeOf(a)) })
	for _, err := range failures {
		if !slices.Contains(causes, err.Error()) && len(causes) < maxCauses {
			causes = append(causes, err.Error())
		}
	}
	if len(failures) == 0 {
		return rpc.Errorf(code, "no server is known")
	}
	if refusal, ok := errors.AsType[*rpc.Error](failures[0]); ok && refusal.Code == rpc.CodeDenied {
		return refusal
	}
	return rpc.Errorf(code, "no server could answer: %s", strings.Join(causes, "; "))
}
