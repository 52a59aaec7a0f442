package kineticctl

import (
	"context"
	"math"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Info is what a drive says about itself on accepting a connection. It is not
// authenticated, and its strings may hold any bytes.
type Info struct {
	WWN, Vendor, Model               string
	Serial, Version, ProtocolVersion string
	// ClusterVersion is as of the handshake: see [Drive.ClusterVersion].
	ClusterVersion int64
	// ConnectionID changes when the connection is dialled again.
	ConnectionID int64
	TLSPort      int
	Limits       Limits
	Extensions   Extensions
}

// Limits are a drive's bounds. One that it does not announce is the most that
// this package or the protocol allows, or else math.MaxInt32.
type Limits struct {
	MaxKeySize, MaxValueSize, MaxVersionSize, MaxTagSize int
	MaxMessageSize, MaxKeyRangeCount                     int
	MaxConnections                                       int
	MaxOutstandingReads, MaxOutstandingWrites            int
	MaxIdentities, MaxPINSize                            int
	MaxBatchOperations, MaxBatchDeletes, MaxBatchSize    int
}

// Extensions says what a drive offers beyond the standard protocol.
type Extensions struct {
	KeepHigher   bool // Request.KeepHigher
	Push         bool // Push.Extended
	ListVersions bool // Request.Versions in one round trip
	ListValues   bool // Request.ValuesFor
	DeleteRange  bool // DeleteRange in one round trip
}

// Info returns the handshake of the live connection, dialling if there is none.
func (d *Drive) Info(ctx context.Context) (Info, error) {
	conn, err := d.shared.live()
	if err != nil {
		return Info{}, d.failed(err, false)
	}
	h, err := conn.Handshake(ctx)
	if err != nil {
		return Info{}, d.failed(err, false)
	}
	c := &h.Configuration
	return Info{
		WWN: string(c.WorldWideName), Vendor: c.Vendor, Model: c.Model,
		Serial: string(c.SerialNumber), Version: c.Version, ProtocolVersion: c.ProtocolVersion,
		ClusterVersion: h.ClusterVersion, ConnectionID: h.ConnectionID, TLSPort: int(c.TLSPort),
		Limits: limitsOf(h),
		Extensions: Extensions{
			KeepHigher:   h.Supports(kinetic.ExtKeepHigher),
			Push:         h.Supports(kinetic.ExtPush),
			ListVersions: h.Supports(kinetic.ExtListVersions),
			ListValues:   h.Supports(kinetic.ExtListValues),
			DeleteRange:  h.Supports(kinetic.ExtDeleteRange),
		},
	}, nil
}

func limitsOf(h *kinetic.Handshake) Limits {
	l := &h.Limits
	open := func(announced uint32) int { return kinetic.Bound(announced, math.MaxInt32) }
	return Limits{
		MaxKeySize:           maxKeySize(h),
		MaxValueSize:         kinetic.Bound(l.MaxValueSize, kinetic.MaxValueSize),
		MaxVersionSize:       open(l.MaxVersionSize),
		MaxTagSize:           open(l.MaxTagSize),
		MaxMessageSize:       kinetic.Bound(l.MaxMessageSize, kinetic.MaxEnvelopeSize),
		MaxKeyRangeCount:     kinetic.Bound(l.MaxKeyRangeCount, pageCeiling),
		MaxConnections:       open(l.MaxConnections),
		MaxOutstandingReads:  open(l.MaxOutstandingReads),
		MaxOutstandingWrites: open(l.MaxOutstandingWrites),
		MaxIdentities:        open(l.MaxIdentityCount),
		MaxPINSize:           open(l.MaxPinSize),
		MaxBatchOperations:   open(l.MaxOperationsPerBatch),
		MaxBatchDeletes:      open(l.MaxDeletesPerBatch),
		MaxBatchSize:         open(l.MaxBatchSize),
	}
}
