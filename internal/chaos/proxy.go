package chaos

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
)

const (
	dialTimeout = 5 * time.Second
	bufferSize  = 16 << 10
	// maxStreams bounds the connections of all proxies; more are closed at once.
	maxStreams = 8192
	// socketPause follows a failed accept or read, so that it cannot spin.
	socketPause = 50 * time.Millisecond
)

// Proxies is a Network that needs no privileges: every member is dialled through a
// proxy on loopback. A cut loses packets, and holds a stream's bytes until it heals,
// as TCP would. So requests can arrive long after their senders gave up.
type Proxies struct {
	ctx     context.Context
	stop    context.CancelFunc
	tasks   sync.WaitGroup
	streams atomic.Int32
	rules   atomic.Pointer[rules]
	tracer  tracer

	mu       sync.Mutex
	attached map[string]bool
	senders  map[string]string // members' names, by the addresses that they bind
}

// rules are the faults in force until replaced is closed.
type rules struct {
	links    []Link
	replaced chan struct{}
}

// between says what becomes of traffic from one host to another.
func (r *rules) between(from, to string) (delay time.Duration, cut bool) {
	for _, l := range r.links {
		// Where no sender can be traced, a fault hits all that is sent to its hosts.
		if l.covers(from, to) || (!canTrace && from == "" && len(l.To) <= len(l.From) && slices.Contains(l.To, to)) {
			delay, cut = delay+l.Delay, cut || l.Delay == 0
		}
	}
	return delay, cut
}

// NewProxies returns a network without faults.
func NewProxies() *Proxies {
	p := &Proxies{attached: map[string]bool{}, senders: map[string]string{}}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.rules.Store(&rules{replaced: make(chan struct{})})
	return p
}

// Shape implements Network.
func (p *Proxies) Shape(o *dev.Options, processes func() map[int]string) {
	o.Proxied, p.tracer.processes = true, processes
}

// Supports implements Network.
func (p *Proxies) Supports(kind Kind) bool {
	return canTrace || (kind != CutOneWay && kind != CutPair)
}

// Apply implements Network.
func (p *Proxies) Apply(links []Link) error {
	close(p.rules.Swap(&rules{links: slices.Clone(links), replaced: make(chan struct{})}).replaced)
	return nil
}

// Close ends every proxy and connection.
func (p *Proxies) Close() error {
	p.stop()
	p.tasks.Wait()
	return nil
}

// Attach implements Network. A member's proxies outlive its process.
func (p *Proxies) Attach(host dev.Member) ([]string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.attached[host.Name] {
		return host.Argv, nil
	}
	for _, route := range host.Routes {
		if err := p.open(host.Name, route); err != nil {
			return nil, err
		}
		p.senders[route.To] = host.Name
	}
	p.attached[host.Name] = true
	return host.Argv, nil
}

func (p *Proxies) open(name string, route dev.Route) error {
	listener, err := net.Listen("tcp", route.From)
	if err != nil {
		return err
	}
	context.AfterFunc(p.ctx, func() { listener.Close() })
	p.tasks.Go(func() { p.accept(listener, name, route.To) })
	if !route.Packets {
		return nil
	}
	to, err := net.ResolveUDPAddr("udp", route.To)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", route.From)
	if err != nil {
		return err
	}
	context.AfterFunc(p.ctx, func() { _ = socket.Close() })
	p.tasks.Go(func() { p.forwardPackets(socket, name, to) })
	return nil
}

// forwardPackets needs no way back: gossip answers a sender's advertised address.
func (p *Proxies) forwardPackets(socket net.PacketConn, name string, to net.Addr) {
	buffer := make([]byte, bufferSize)
	for p.ctx.Err() == nil {
		n, from, err := socket.ReadFrom(buffer)
		if err != nil {
			Sleep(p.ctx, socketPause)
			continue
		}
		p.mu.Lock()
		sender := p.senders[from.String()]
		p.mu.Unlock()
		if delay, cut := p.rules.Load().between(sender, name); !cut {
			packet := slices.Clone(buffer[:n])
			time.AfterFunc(delay, func() { _, _ = socket.WriteTo(packet, to) })
		}
	}
}

func (p *Proxies) accept(listener net.Listener, name, to string) {
	for p.ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			Sleep(p.ctx, socketPause)
			continue
		}
		p.tasks.Go(func() {
			defer conn.Close()
			defer p.streams.Add(-1)
			if p.streams.Add(1) <= maxStreams {
				s := &stream{p: p, outer: conn.(*net.TCPConn), member: name, opened: time.Now()}
				s.serve(to)
			}
		})
	}
}

// stream is one connection to a member.
type stream struct {
	p      *Proxies
	outer  *net.TCPConn
	member string
	opened time.Time
	dialer atomic.Pointer[string] // once it is known
}

func (s *stream) serve(to string) {
	ctx, cancel := context.WithCancel(s.p.ctx)
	defer cancel()
	if !s.pass(ctx, true) {
		return
	}
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", to)
	if err != nil {
		return
	}
	inner := conn.(*net.TCPConn)
	context.AfterFunc(ctx, func() { _ = errors.Join(inner.Close(), s.outer.Close()) })
	var pumps sync.WaitGroup
	pumps.Go(func() { s.pump(ctx, s.outer, inner, false) })
	s.pump(ctx, inner, s.outer, true)
	pumps.Wait()
}

// pump copies one direction. Even the end of the stream does not cross a cut.
func (s *stream) pump(ctx context.Context, to, from *net.TCPConn, inbound bool) {
	buffer := make([]byte, bufferSize)
	for {
		n, err := from.Read(buffer)
		if !s.pass(ctx, inbound) {
			return
		}
		if n > 0 {
			if _, err := to.Write(buffer[:n]); err != nil {
				_ = from.Close()
				return
			}
		}
		if errors.Is(err, io.EOF) {
			_ = to.CloseWrite()
			return
		} else if err != nil {
			_ = to.Close()
			return
		}
	}
}

// pass waits until bytes may cross. Bytes behind them wait too, which makes a
// delay jitter up to twice its length.
func (s *stream) pass(ctx context.Context, inbound bool) bool {
	for {
		r := s.p.rules.Load()
		if len(r.links) == 0 {
			return true
		}
		from, to := s.source(), s.member
		if !inbound {
			from, to = to, from
		}
		if delay, cut := r.between(from, to); !cut {
			return delay == 0 || Sleep(ctx, delay)
		}
		select {
		case <-r.replaced:
		case <-ctx.Done():
			return false
		}
	}
}

func (s *stream) source() string {
	if name := s.dialer.Load(); name != nil {
		return *name
	}
	ends := ports{s.outer.RemoteAddr().(*net.TCPAddr).Port, s.outer.LocalAddr().(*net.TCPAddr).Port}
	name := s.p.tracer.find(ends, s.opened)
	if name != "" {
		s.dialer.Store(&name)
	}
	return name
}

// Sleep reports whether d passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}
