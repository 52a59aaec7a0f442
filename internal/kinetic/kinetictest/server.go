// Package kinetictest is a scripted Kinetic drive on loopback, for testing
// clients against behaviour that a sound drive would not show.
package kinetictest

import (
	"bufio"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// WWN is the world wide name in the default greeting.
const WWN = "scripted-drive"

// Script says how a Server behaves.
type Script struct {
	// Greet, unless nil, may change the handshake before it is sent.
	Greet func(*kinetic.Command)
	// Handle gets each connection's requests, one at a time and in order.
	Handle func(*Session, *Request)
	TLS    *tls.Config
}

// Request is a decoded frame, not verified.
type Request struct {
	kinetic.Command
	Frame kinetic.Frame
}

// Server runs a Script until its test ends.
type Server struct {
	Addr string
	Port int
	// Accepted and Open count connections, and Requests the frames read.
	Accepted, Open, Requests atomic.Int64
}

// Session is the drive's end of one connection, safe for concurrent use.
type Session struct {
	ID   int64
	conn net.Conn
}

// Serve starts a Server.
func Serve(t testing.TB, script Script) *Server {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := &Server{Addr: listener.Addr().String(), Port: listener.Addr().(*net.TCPAddr).Port}
	if script.TLS != nil {
		listener = tls.NewListener(listener, script.TLS)
	}
	var conns []net.Conn
	var accepting, serving sync.WaitGroup
	accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			conns = append(conns, conn)
			s.Open.Add(1)
			session := &Session{ID: 1000 + s.Accepted.Add(1), conn: conn}
			serving.Go(func() { s.serve(session, script) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		accepting.Wait()
		for _, conn := range conns {
			conn.Close()
		}
		serving.Wait()
	})
	return s
}

func (s *Server) serve(session *Session, script Script) {
	defer s.Open.Add(-1)
	defer session.Close()
	greeting := kinetic.Command{
		Header: kinetic.Header{ConnectionID: kinetic.Some(session.ID), ClusterVersion: kinetic.Some[int64](0)},
		Body: kinetic.Body{GetLog: &kinetic.GetLog{
			Configuration: &kinetic.Configuration{WorldWideName: []byte(WWN)},
			Limits:        &kinetic.Limits{},
		}},
		Status: kinetic.NewStatus(kinetic.StatusSuccess, ""),
	}
	if script.Greet != nil {
		script.Greet(&greeting)
	}
	session.Send(kinetic.Frame{Auth: kinetic.AuthUnsolicited, Command: greeting.Append(nil)})
	for r := bufio.NewReader(session.conn); ; {
		var req Request
		var err error
		if req.Frame, err = kinetic.ReadFrame(r); err != nil || req.Decode(req.Frame.Command) != nil {
			return
		}
		s.Requests.Add(1)
		script.Handle(session, &req)
	}
}

// Reply returns the reply to r with the given status and no body.
func (r *Request) Reply(code kinetic.StatusCode) kinetic.Command {
	return kinetic.Command{
		Header: kinetic.Header{
			ConnectionID: r.Header.ConnectionID, AckSequence: r.Header.Sequence, Type: r.Header.Type.Response(),
		},
		Status: kinetic.NewStatus(code, ""),
	}
}

// Answer sends a reply signed with the factory key.
func (s *Session) Answer(reply kinetic.Command, value []byte) {
	s.Send(kinetic.NewSigner(kinetic.FactoryIdentity, []byte(kinetic.FactoryKey)).Sign(&reply, value))
}

// Fatal sends an unsolicited status and hangs up.
func (s *Session) Fatal(code kinetic.StatusCode) {
	cmd := kinetic.Command{Status: kinetic.NewStatus(code, "")}
	s.Send(kinetic.Frame{Auth: kinetic.AuthUnsolicited, Command: cmd.Append(nil)})
	s.Close()
}

// Send writes a frame, and hangs up if it cannot.
func (s *Session) Send(f kinetic.Frame) {
	b, err := f.Append(nil)
	if err != nil {
		s.Close()
		return
	}
	s.Write(b)
}

// Write writes any bytes, and hangs up if it cannot.
func (s *Session) Write(b []byte) {
	if _, err := s.conn.Write(b); err != nil {
		s.Close()
	}
}

// Close hangs up.
func (s *Session) Close() { s.conn.Close() }
