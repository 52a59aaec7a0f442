package rpc

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/lobby"
)

const (
	// pingMethod is answered by every server. A pool uses it to tell a slow
	// handler from a silent peer.
	pingMethod = "rpc.ping"
	// maxMessage bounds the text of an error.
	maxMessage = 4 << 10
)

// handler decodes its arguments from d and runs a method.
type handler func(ctx context.Context, d *decoder) (any, error)

// Server answers requests on the connections handed to it. Requests run
// concurrently, even those of one connection.
type Server struct {
	log      *slog.Logger
	limits   serverLimits
	requests gauge
	bytes    gauge
	reserve  struct{ requests, bytes gauge } // for privileged connections
	busy     atomic.Uint64
	guard    Guard
	observe  func(method, code string, took time.Duration)
	ctx      context.Context
	stop     context.CancelFunc
	serving  sync.WaitGroup

	// surplus has the connections beyond the limit. Any may turn out to be privileged,
	// so each gets a hearing, however many are being turned away.
	surplus lobby.Lobby

	mu       sync.RWMutex
	handlers map[string]handler
	conns    int
	reserved int
}

// NewServer returns a server with no methods of the caller's. A nil logger
// discards.
func NewServer(log *slog.Logger) *Server { return newServer(log, defaultServerLimits) }

func newServer(log *slog.Logger, limits serverLimits) *Server {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	s := &Server{log: log, limits: limits, handlers: map[string]handler{}}
	s.surplus.Room = limits.refusals
	s.requests.limit, s.bytes.limit = limits.requests, limits.bytes
	s.reserve.requests.limit, s.reserve.bytes.limit = limits.requests, limits.bytes
	s.guard.Check = func(ctx context.Context, _ net.Conn, _ string) (context.Context, bool, error) { return ctx, false, nil }
	s.ctx, s.stop = context.WithCancel(context.Background())
	HandleLenient(s, pingMethod, func(context.Context, struct{}) (struct{}, error) { return struct{}{}, nil })
	Handle(s, LoginMethod, func(context.Context, LoginArgs) (struct{}, error) {
		return struct{}{}, Errorf(CodeInvalid, "%s must be a connection's first request", LoginMethod)
	})
	return s
}

// Handle registers a public method. An unknown argument name is invalid, so
// that a misspelt condition is never ignored. ctx ends when the connection does.
// An error without an *Error in its chain, or a panic, goes out as internal.
// Registering a name twice panics.
func Handle[A, R any](s *Server, method string, h func(ctx context.Context, args A) (R, error)) {
	register(s, method, true, h)
}

// HandleLenient is Handle, but skips unknown argument names. It suits methods
// that different versions of this program call on each other.
func HandleLenient[A, R any](s *Server, method string, h func(ctx context.Context, args A) (R, error)) {
	register(s, method, false, h)
}

func register[A, R any](s *Server, method string, strict bool, h func(context.Context, A) (R, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.handlers[method] != nil {
		panic("rpc: method registered twice: " + method)
	}
	s.handlers[method] = func(ctx context.Context, d *decoder) (any, error) {
		var args A
		d.strict = strict
		if err := d.into(&args); errors.Is(err, errNoRoom) {
			s.busy.Add(1)
			return nil, Errorf(CodeBusy, "server busy: %v", errNoRoom)
		} else if err != nil {
			return nil, Errorf(CodeInvalid, "arguments of %s: %v", method, err)
		}
		return h(ctx, args)
	}
}

// ServeConn serves conn until it ends and its handlers have returned, and
// closes it. If conn has a CloseWrite method, a peer that is refused sees the
// end of the stream at once and not after a pause.
func (s *Server) ServeConn(conn net.Conn) {
	defer conn.Close()
	c := newServerConn(s, conn)
	defer c.cancel()
	if !s.admit(c) {
		return
	}
	defer s.serving.Done()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		c.leave()
	}()
	c.serve()
}

// promote moves a connection to the privileged ones, if there is room.
func (s *Server) promote(c *serverConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reserved >= s.limits.reserved {
		return false
	}
	c.leave()
	s.reserved++
	c.surplus, c.leave = false, func() { s.reserved-- }
	return true
}

// admit gives a new connection its place, unless the server has closed.
func (s *Server) admit(c *serverConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.ctx.Err() != nil:
		return false
	case s.conns < s.limits.conns:
		s.conns++
		c.leave = func() { s.conns-- }
	default:
		c.surplus, c.leave = true, s.surplus.Enter(c.conn)
	}
	s.serving.Add(1)
	return true
}

// Close ends every connection and waits for their handlers to return.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.serving.Wait()
}

// answer runs a request, given from its method on, and encodes the reply.
func (s *Server) answer(ctx context.Context, id uint64, request cursor, l *lease) (reply []byte) {
	method, args, err := parseCall(request)
	if err != nil {
		return errorFrame(&id, err)
	}
	s.mu.RLock()
	h := s.handlers[string(method)]
	s.mu.RUnlock()
	if h == nil {
		return errorFrame(&id, Errorf(CodeInvalid, "unknown method %.64q", method))
	}
	defer func() {
		if p := recover(); p != nil {
			s.log.Error("RPC handler panicked", "method", string(method), "panic", p, "stack", string(debug.Stack()))
			reply = errorFrame(&id, Errorf(CodeInternal, "%s failed unexpectedly; see the server's log", method))
		}
	}()
	allowance := min(requestBase+requestExpansion*uint64(len(args)), requestCeiling)
	began := time.Now()
	result, err := h(ctx, &decoder{cursor: args, allowance: allowance, lease: l})
	if s.observe != nil {
		code := Code("ok")
		if err != nil {
			code = cmp.Or(CodeOf(err), CodeInternal)
		}
		s.observe(string(method), string(code), time.Since(began))
	}
	if err != nil {
		return errorFrame(&id, err)
	}
	if reply, err = encodeFrame([...]any{typeResponse, id, nil, result}); err != nil {
		return errorFrame(&id, Errorf(CodeInternal, "result of %s: %v", method, err))
	}
	return reply
}

// parseCall splits a request's last two fields into a name and one value.
func parseCall(c cursor) (method []byte, args cursor, err error) {
	const emptyMap = 0x80
	t, method := c.next()
	if !t.isBytes() {
		return nil, nil, Errorf(CodeInvalid, "the method must be a string, not %s", t.kind)
	}
	switch params, _ := c.next(); {
	case params.kind != kindArray || params.n > 1:
		return nil, nil, Errorf(CodeInvalid, "the parameters must be an array of one map: [{name: value}]")
	case params.n == 0:
		return method, cursor{emptyMap}, nil
	}
	return method, c, nil
}

// errorFrame encodes a failure. id is nil if the request's was unreadable.
func errorFrame(id *uint64, err error) []byte {
	text := err.Error()
	e := Error{Code: CodeOf(err), Message: strings.ToValidUTF8(text[:min(len(text), maxMessage)], "\uFFFD")}
	if e.Code == "" {
		e.Code = CodeInternal
	}
	frame, _ := encodeFrame([...]any{typeResponse, id, e, nil}) // cannot fail: two short strings
	return frame
}
