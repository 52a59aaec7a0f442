package rpc

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// poolLimits bounds a pool's waiting.
type poolLimits struct {
	pending int           // calls in flight on one connection
	call    time.Duration // for a call whose context has no deadline
	dial    time.Duration
	write   time.Duration
	// A connection is checked every tick. Counting ticks, not elapsed time,
	// keeps a pause of this process from being blamed on the peer.
	tick        time.Duration
	silentTicks int // owing an answer, even to a ping, and sending nothing
	idleTicks   int // without a call
}

var defaultPoolLimits = poolLimits{
	pending:     4096,
	call:        30 * time.Second,
	dial:        5 * time.Second,
	write:       30 * time.Second,
	tick:        2 * time.Second,
	silentTicks: 5,
	idleTicks:   30,
}

// sendAttempts allows one fresh connection after finding the pooled one dead.
const sendAttempts = 2

var errPoolClosed = errors.New("the connection pool is closed")

// Pool holds one multiplexed connection for each address, dialled on demand and
// dropped when it is idle, broken or silent. It is safe for concurrent use.
type Pool struct {
	limits  poolLimits
	login   Login
	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup

	mu    sync.Mutex
	conns map[string]*clientConn
}

// NewPool returns an empty pool.
func NewPool() *Pool { return Login{}.NewPool() }

// NewPool returns an empty pool whose connections open this way.
func (l Login) NewPool() *Pool {
	p := newPool(defaultPoolLimits)
	p.login = l
	return p
}

func newPool(limits poolLimits) *Pool {
	p := &Pool{limits: limits, conns: map[string]*clientConn{}}
	p.ctx, p.stop = context.WithCancelCause(context.Background())
	return p
}

// Close ends every connection. Calls in flight, and later ones, fail.
func (p *Pool) Close() {
	p.mu.Lock()
	p.stop(errPoolClosed)
	p.mu.Unlock()
	p.running.Wait()
}

// Call runs a method at addr, and returns no later than ctx ends; a context
// without a deadline gets one of 30 s. Unknown result fields are skipped.
//
// The peer's errors are *Error. Transport errors are not, and wrap ErrNotSent
// if the peer certainly did not run the request. Arguments that cannot be sent,
// such as those over MaxFrame, give both ErrNotSent and CodeInvalid.
func Call[R, A any](ctx context.Context, p *Pool, addr, method string, args A) (R, error) {
	var result, zero R
	r, err := p.call(ctx, addr, method, args)
	if err != nil {
		return zero, fmt.Errorf("%s at %s: %w", method, addr, err)
	}
	if r.failure != nil {
		return zero, r.failure
	}
	if err := decodeValid(r.result, &result); err != nil {
		return zero, fmt.Errorf("%s at %s: result: %w", method, addr, err)
	}
	return result, nil
}

func (p *Pool) call(ctx context.Context, addr, method string, args any) (response, error) {
	if _, ok := ctx.Deadline(); !ok {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, p.limits.call)
		defer cancel()
	}
	for attempt := 1; ; attempt++ {
		if err := ctx.Err(); err != nil {
			return response{}, notSent(err)
		}
		c, fresh, err := p.conn(addr)
		if err != nil {
			return response{}, notSent(err)
		}
		r, err := c.call(ctx, method, args)
		stale := !fresh && errors.Is(err, ErrNotSent) && c.ctx.Err() != nil
		if !stale || attempt == sendAttempts {
			return r, err
		}
	}
}

func notSent(cause error) error { return fmt.Errorf("%w: %w", ErrNotSent, cause) }

// conn returns the connection to addr, which may still be dialling.
func (p *Pool) conn(addr string) (c *clientConn, fresh bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, false, errPoolClosed
	}
	if c = p.conns[addr]; c != nil && c.ctx.Err() == nil {
		return c, false, nil
	}
	c = newClientConn(p.ctx, p.limits)
	p.conns[addr] = c
	p.running.Go(func() {
		c.run(addr, p.login)
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.conns[addr] == c {
			delete(p.conns, addr)
		}
	})
	return c, true, nil
}
