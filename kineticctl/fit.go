package kineticctl

import (
	"bytes"
	"math"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const (
	// keySizeCeiling and pageCeiling apply where a drive announces more, or nothing.
	keySizeCeiling = 4096
	pageCeiling    = 16 << 10
	// replyOverhead is room for a reply's signature, header and status.
	replyOverhead = 1024
	// fieldOverhead is the most that a key's tag and length take.
	fieldOverhead = 4
)

// highestKey, cut to a drive's key size, is the last key that it can hold.
var highestKey = bytes.Repeat([]byte{0xff}, keySizeCeiling)

// fit adapts a call to the drive that is about to get it, or refuses it. It
// runs only then because the drive behind an address can change between dials.
func fit(call *kinetic.Call, h *kinetic.Handshake) error {
	for i := range call.Members {
		m := &call.Members[i]
		if err := fitRecord(m.Command.Body.KeyValue, m.Value, h); err != nil {
			return err
		}
	}
	body := &call.Command.Body
	if body.Range != nil {
		fitRange(body.Range, h)
	}
	if body.KeyValue != nil {
		return fitRecord(body.KeyValue, call.Value, h)
	}
	return nil
}

func fitRecord(kv *kinetic.KeyValue, value []byte, h *kinetic.Handshake) error {
	kv.KeepHigher = kv.KeepHigher && h.Supports(kinetic.ExtKeepHigher)
	l := &h.Limits
	for _, field := range [...]struct {
		name        string
		size, limit int
	}{
		{"key", len(kv.Key), maxKeySize(h)},
		{"value", len(value), kinetic.Bound(l.MaxValueSize, kinetic.MaxValueSize)},
		{"version", max(len(kv.NewVersion), len(kv.DBVersion)), kinetic.Bound(l.MaxVersionSize, math.MaxInt32)},
		{"tag", len(kv.Tag), kinetic.Bound(l.MaxTagSize, math.MaxInt32)},
	} {
		if field.size > field.limit {
			return invalid("%s of %d bytes, the drive's limit is %d", field.name, field.size, field.limit)
		}
	}
	return nil
}

// fitRange restates a range so that every drive reads it alike. The simulator
// takes an empty end literally, and no drive accepts a bound longer than a key.
func fitRange(r *kinetic.Range, h *kinetic.Handshake) {
	keySize := maxKeySize(h)
	if len(r.StartKey) > keySize {
		r.StartKey, r.StartInclusive = r.StartKey[:keySize], false
	}
	if len(r.EndKey) == 0 {
		r.EndKey, r.EndInclusive = highestKey[:keySize], true
	} else if len(r.EndKey) > keySize {
		r.EndKey, r.EndInclusive = r.EndKey[:keySize], true
	}
	r.WithVersions = r.WithVersions && h.Supports(kinetic.ExtListVersions)
	if !r.WithVersions || !h.Supports(kinetic.ExtListValues) {
		r.ValuesFor = 0
	}
	limit := kinetic.Bound(h.Limits.MaxKeyRangeCount, pageCeiling)
	if !r.WithVersions {
		// Without the extension a reply cannot be cut short, so the longest keys
		// must fit, beside an echo of both bounds.
		limit = min(limit, max(commandRoom(h)/(keySize+fieldOverhead)-2, 1))
	}
	if r.WithVersions && r.MaxReturned.V > 0 {
		limit = max(limit, kinetic.MaxListedVersions)
	}
	if r.MaxReturned.V == 0 || int(r.MaxReturned.V) > limit {
		r.MaxReturned.V = int32(limit)
	}
}

func maxKeySize(h *kinetic.Handshake) int {
	return kinetic.Bound(h.Limits.MaxKeySize, keySizeCeiling)
}

// commandRoom is how many bytes the body of a request or reply may take.
func commandRoom(h *kinetic.Handshake) int {
	return kinetic.Bound(h.Limits.MaxMessageSize, kinetic.MaxEnvelopeSize) - replyOverhead
}
