package kineticctl

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// pushKeyOverhead is room for an operation's framing and, in the reply, which
// may echo its key, for its status and message.
const pushKeyOverhead = 256

// Push asks a drive to copy records straight to a peer, as the same identity.
//
// A standard push only creates: a key that the peer has fails with
// ErrVersionMismatch. The peer must be at cluster version 0, and firmware leaves
// the copies for the caller to flush.
type Push struct {
	// Addr is the peer's host and port, as the pushing drive sees it.
	Addr string
	// TLS says that Addr is a TLS port.
	TLS bool
	// WWN, if set, is the peer's expected name. For a standard push this client
	// checks it beforehand, so it too must be able to reach Addr.
	WWN  string
	Keys [][]byte

	// Extended uses the push extension, or fails with ErrUnsupported. The peer
	// must be at PeerClusterVersion and keeps the higher version of each
	// record, durably.
	Extended           bool
	PeerClusterVersion int64
}

// Push copies records to a peer. It is bounded by ctx, not Config.Timeout, and
// sends a long list in parts.
//
// It returns an error or nil for each key, by position: ErrNotFound if this
// drive lacks the key, ErrPeerClusterVersion, or whatever else the peer said.
// If the push as a whole fails, the keys that have no status of their own get
// that error too.
func (d *Drive) Push(ctx context.Context, clusterVersion int64, p Push) ([]error, error) {
	statuses := make([]error, 0, len(p.Keys))
	err := d.aside(ctx, func(conn *kinetic.Conn, h *kinetic.Handshake) error {
		request, err := p.wire(h)
		if err == nil && !p.Extended && p.WWN != "" && len(p.Keys) > 0 {
			err = d.checkPeer(ctx, &p)
		}
		if err != nil {
			return d.failed(err, false)
		}
		for len(statuses) < len(p.Keys) {
			part := *request
			part.Operations = pushOperations(p.Keys[len(statuses):], commandRoom(h))
			call := newCall(kinetic.TypePush, clusterVersion, kinetic.Body{P2P: &part})
			call.Command.Header.Timeout = pushTimeout(ctx, h)
			got, err := d.pushPart(ctx, conn, call)
			if statuses = append(statuses, got...); err != nil {
				return err
			}
		}
		return nil
	})
	answered := len(statuses)
	for len(statuses) < len(p.Keys) {
		statuses = append(statuses, err)
	}
	if err != nil && answered > 0 {
		err = d.partly(err)
	}
	return statuses, err
}

// wire checks the push against the drive, and returns it without operations.
func (p *Push) wire(h *kinetic.Handshake) (*kinetic.P2POperation, error) {
	host, portText, err := net.SplitHostPort(p.Addr)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || host == "" || port == 0 {
		return nil, invalid("peer address %q is not host:port", p.Addr)
	}
	for _, key := range p.Keys {
		if len(key) == 0 || len(key) > maxKeySize(h) {
			return nil, invalid("key of %d bytes, the drive takes 1 to %d", len(key), maxKeySize(h))
		}
	}
	request := &kinetic.P2POperation{Peer: &kinetic.Peer{Hostname: host, Port: int32(port), TLS: p.TLS}}
	if !p.Extended {
		return request, nil
	}
	if !h.Supports(kinetic.ExtPush) {
		return nil, fmt.Errorf("%w: extended push", ErrUnsupported)
	}
	request.PeerClusterVersion, request.KeepHigher = kinetic.Some(p.PeerClusterVersion), true
	if p.WWN != "" {
		request.PeerWWN = []byte(p.WWN)
	}
	return request, nil
}

// checkPeer reads the peer's name, since a standard drive pushes to whoever
// has the address.
func (d *Drive) checkPeer(ctx context.Context, p *Push) error {
	cfg := kinetic.ConnConfig{Addr: p.Addr, WWN: p.WWN, Timeout: d.cfg.Timeout, Dial: d.cfg.Dial}
	if p.TLS {
		cfg.TLS = cmp.Or(d.cfg.TLS, unverifiedTLS())
	}
	conn, err := kinetic.Dial(ctx, cfg)
	if err != nil {
		return fmt.Errorf("%w: %s: %w", ErrPeerUnreachable, p.Addr, err)
	}
	conn.Close()
	return nil
}

// pushOperations returns operations for as many keys as fit room, at least one.
func pushOperations(keys [][]byte, room int) (ops []kinetic.Operation) {
	for _, key := range keys {
		if room -= len(key) + pushKeyOverhead; room < 0 && len(ops) > 0 {
			break
		}
		// Without an explicit empty version the simulator overwrites.
		ops = append(ops, kinetic.Operation{Key: key, Version: []byte{}})
	}
	return ops
}

// pushTimeout returns the time left, in the unit that the drive reads it in:
// milliseconds by the specification, but seconds in Seagate's firmware.
func pushTimeout(ctx context.Context, h *kinetic.Handshake) int64 {
	left, unit := maxJobTime, time.Millisecond
	if deadline, ok := ctx.Deadline(); ok {
		left = min(left, time.Until(deadline))
	}
	if strings.HasPrefix(strings.ToLower(h.Configuration.Vendor), "seagate") {
		unit = time.Second
	}
	return max(int64((left+unit-1)/unit), 1)
}

// pushPart returns a status for every operation of the call, or for none.
// Neither the overall status nor the all-succeeded flag can be trusted to say
// that a key was copied.
func (d *Drive) pushPart(ctx context.Context, conn *kinetic.Conn, call *kinetic.Call) ([]error, error) {
	reply, err := d.ask(ctx, conn.Do, call)
	got := reply.Body.P2P
	if got == nil || len(got.Operations) != len(call.Command.Body.P2P.Operations) {
		if err == nil {
			err = d.failed(malformed("a push's reply lacks a status for each key"), true)
		}
		return nil, err
	}
	if reply.Status.Outcome() == kinetic.StatusNestedOperationErrors {
		err = nil
	}
	statuses := make([]error, len(got.Operations))
	for i := range got.Operations {
		status := &got.Operations[i].Status
		switch code := status.Outcome(); code {
		case kinetic.StatusSuccess:
		case kinetic.StatusVersionFailure:
			statuses[i] = d.failed(ErrPeerClusterVersion, false)
		default:
			statuses[i] = d.failed(&statusError{code, status.Message}, !isRefusal(code))
		}
	}
	return statuses, err
}
