// Package wan makes connections on one machine as slow as they would be between
// regions, for `kkv dev --latency`. Whoever dials delays both directions.
package wan

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/internal/placement"
)

const (
	format = 1
	// roundTripPerKM is light in a straight fibre, there and back.
	roundTripPerKM = 10 * time.Microsecond
)

// dialTCP is replaced by tests.
var dialTCP = new(net.Dialer).DialContext

// Place is where something is supposed to be.
type Place struct {
	Addr      string  `json:"addr" msgpack:"addr"`
	Latitude  float64 `json:"latitude" msgpack:"latitude"`
	Longitude float64 `json:"longitude" msgpack:"longitude"`
}

// RoundTrip returns the time to another place and back.
func (p Place) RoundTrip(to Place) time.Duration {
	return time.Duration(placement.GreatCircle(p.Latitude, p.Longitude, to.Latitude, to.Longitude)) * roundTripPerKM
}

// Map has a place for each member of a cluster.
type Map []Place

// Find returns the place of an address.
func (m Map) Find(addr string) (Place, bool) {
	if i := slices.IndexFunc(m, func(p Place) bool { return p.Addr == addr }); i >= 0 {
		return m[i], true
	}
	return Place{}, false
}

// Dial connects from a place. An address that is not on the map is not delayed.
func (m Map) Dial(ctx context.Context, from Place, addr string) (net.Conn, error) {
	to, known := m.Find(addr)
	roundTrip := from.RoundTrip(to)
	if !known || roundTrip == 0 {
		return dialTCP(ctx, "tcp", addr)
	}
	select {
	case <-time.After(roundTrip): // TCP's handshake
	case <-ctx.Done():
		return nil, fmt.Errorf("dial %s: %w", addr, ctx.Err())
	}
	conn, err := dialTCP(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return delay(conn, roundTrip/2), nil
}

type document struct {
	Format int `json:"format"`
	Places Map `json:"places"`
}

// Encode returns the map as a File holds it.
func (m Map) Encode() ([]byte, error) { return json.MarshalIndent(document{format, m}, "", "  ") }

// File names a stored map. It is read at each use, since members come and go. The
// empty name stands for no map.
type File string

// Read returns the map.
func (f File) Read() (Map, error) {
	if f == "" {
		return nil, nil
	}
	text, err := os.ReadFile(string(f))
	if err != nil {
		return nil, err
	}
	var d document
	if err := json.Unmarshal(text, &d); err != nil || d.Format != format {
		return nil, fmt.Errorf("%s is not a latency file of format %d", f, format)
	}
	return d.Places, nil
}

// Dialer returns how the member at self connects, or nil if there is no map.
func (f File) Dialer(self string) func(ctx context.Context, addr string) (net.Conn, error) {
	if f == "" {
		return nil
	}
	return func(ctx context.Context, addr string) (net.Conn, error) {
		m, err := f.Read()
		if err != nil {
			return nil, err
		}
		from, known := m.Find(self)
		if !known {
			return nil, fmt.Errorf("%s has no place for %s", f, self)
		}
		return m.Dial(ctx, from, addr)
	}
}
