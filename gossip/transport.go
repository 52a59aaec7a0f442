package gossip

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	maxInbound = 256 // open streams; more are closed at once
	maxPacket  = 8 << 10
	// bindAttempts allows for a free TCP port whose UDP twin is taken.
	bindAttempts = 10
	// socketPause follows a failed accept or read, so that it cannot spin.
	socketPause = 100 * time.Millisecond
)

var errUnreachable = errors.New("peer unreachable")

// transport is memberlist's network. Unlike the stock one it bounds inbound
// streams, puts a deadline on every stream, ends them all at shutdown, and does
// not allocate 64 KiB for each packet.
type transport struct {
	tcp        *net.TCPListener
	udp        *net.UDPConn
	advertised netip.AddrPort
	timeout    time.Duration
	packets    chan *memberlist.Packet
	streams    chan net.Conn
	inbound    chan struct{}
	ctx        context.Context
	stop       context.CancelFunc
	loops      sync.WaitGroup
}

func newTransport(listen, advertise netip.AddrPort, timeout time.Duration) (*transport, error) {
	t := &transport{
		advertised: advertise,
		timeout:    timeout,
		packets:    make(chan *memberlist.Packet),
		streams:    make(chan net.Conn),
		inbound:    make(chan struct{}, maxInbound),
	}
	port, err := t.bind(listen)
	for attempt := 1; err != nil && listen.Port() == 0 && attempt < bindAttempts; attempt++ {
		port, err = t.bind(listen)
	}
	if err != nil {
		return nil, err
	}
	if advertise.Port() == 0 {
		t.advertised = netip.AddrPortFrom(advertise.Addr(), port)
	}
	t.ctx, t.stop = context.WithCancel(context.Background())
	t.loops.Go(t.acceptLoop)
	t.loops.Go(t.packetLoop)
	return t, nil
}

func (t *transport) bind(addr netip.AddrPort) (port uint16, err error) {
	if t.tcp, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr)); err != nil {
		return 0, err
	}
	port = t.tcp.Addr().(*net.TCPAddr).AddrPort().Port()
	if t.udp, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr.Addr(), port))); err != nil {
		return 0, errors.Join(err, t.tcp.Close())
	}
	return port, nil
}

func (t *transport) pause() {
	select {
	case <-time.After(socketPause):
	case <-t.ctx.Done():
	}
}

func (t *transport) acceptLoop() {
	for t.ctx.Err() == nil {
		conn, err := t.tcp.Accept()
		if err != nil {
			t.pause()
			continue
		}
		select {
		case t.inbound <- struct{}{}:
		default:
			conn.Close()
			continue
		}
		select {
		case t.streams <- t.track(conn, func() { <-t.inbound }):
		case <-t.ctx.Done():
		}
	}
}

func (t *transport) packetLoop() {
	buf := make([]byte, maxPacket)
	for t.ctx.Err() == nil {
		n, from, err := t.udp.ReadFromUDP(buf)
		if err != nil {
			t.pause()
		}
		if n <= 0 {
			continue
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: bytes.Clone(buf[:n]), From: from, Timestamp: time.Now()}:
		case <-t.ctx.Done():
		}
	}
}

// stream is a connection that ends when closed, at its timeout or at shutdown.
type stream struct {
	net.Conn
	end context.CancelFunc
}

func (s stream) Close() error {
	s.end()
	return nil
}

func (t *transport) track(conn net.Conn, ended func()) net.Conn {
	ctx, end := context.WithTimeout(t.ctx, t.timeout)
	context.AfterFunc(ctx, func() {
		conn.Close()
		ended()
	})
	return stream{conn, end}
}

func (t *transport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	dialer := net.Dialer{Timeout: timeout}
	conn, err := dialer.DialContext(t.ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreachable, err)
	}
	return t.track(conn, func() {}), nil
}

func (t *transport) WriteTo(packet []byte, addr string) (time.Time, error) {
	to, err := netip.ParseAddrPort(addr)
	if err == nil {
		_, err = t.udp.WriteToUDPAddrPort(packet, to)
	}
	return time.Now(), err
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.advertised.Addr().AsSlice(), int(t.advertised.Port()), nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

func (t *transport) Shutdown() error {
	t.stop()
	err := errors.Join(t.tcp.Close(), t.udp.Close())
	t.loops.Wait()
	return err
}
