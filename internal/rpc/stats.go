package rpc

import "time"

// Stats is a server's load. Privileged connections are not counted.
type Stats struct {
	Connections, Requests, Bytes          int64
	MaxConnections, MaxRequests, MaxBytes int64
	// Busy counts the connections and requests that were refused for lack of room.
	Busy uint64
}

// Stats returns the load at this moment.
func (s *Server) Stats() Stats {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return Stats{
		Connections: int64(s.conns), Requests: s.requests.used.Load(), Bytes: s.bytes.used.Load(),
		MaxConnections: int64(s.limits.conns), MaxRequests: s.limits.requests, MaxBytes: s.limits.bytes, Busy: s.busy.Load(),
	}
}

// Observe has f told of every call of a known method. code is "ok" or an error's.
// Call it before serving.
func (s *Server) Observe(f func(method, code string, took time.Duration)) { s.observe = f }

// Protect sets who may connect, and unless it is 0 how many. Call it before serving.
func (s *Server) Protect(guard Guard, maxConnections int) {
	if s.guard = guard; maxConnections > 0 {
		s.limits.conns = maxConnections
	}
}
