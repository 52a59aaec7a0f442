// Package api is the methods of a server's msgpack port: their names, their
// messages, and a Caller that finds a server to answer them.
//
// Messages are maps, so a later version can add fields. Names are kept for good.
package api

import (
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/wan"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Method names a call, and ties its arguments to its result.
type Method[A, R any] string

// BetweenServers reports whether only servers call the method. During an upgrade
// they differ in version, so its unknown arguments are skipped and not refused.
func (m Method[A, R]) BetweenServers() bool { return strings.Contains(string(m), ".") }

// Header is part of every call's arguments but those of the data methods.
type Header struct {
	// Cluster, if set, makes a server of another cluster refuse the call.
	Cluster string `msgpack:"cluster,omitempty"`
	// Region is the one that should answer; the default is the server's own.
	Region string `msgpack:"region,omitempty"`
	// Hops counts the servers that have passed the call on.
	Hops int `msgpack:"hops,omitempty"`
}

// Head gives access to the Header that a message embeds.
func (h *Header) Head() *Header { return h }

// Headed is a pointer to a message with a Header.
type Headed[A any] interface {
	*A
	Head() *Header
}

// Empty is a result with nothing to say.
type Empty struct{}

// What a client that talks to the drives itself needs from a server.
const (
	Hello          Method[Header, HelloResult]            = "hello"
	Lookup         Method[LookupArgs, LookupResult]       = "lookup"
	Report         Method[ReportArgs, Empty]              = "report"
	Pressure       Method[KeyArgs, PressureResult]        = "pressure"
	FenceCatalogue Method[CatalogueArgs, CatalogueResult] = "fence_catalogue"
)

// HelloResult introduces the cluster.
type HelloResult struct {
	Cluster  string       `msgpack:"cluster"`
	Region   string       `msgpack:"region"`
	Server   string       `msgpack:"server"`
	KeyLimit int          `msgpack:"key_limit"`
	Regions  []fsm.Region `msgpack:"regions"`
	// Credential is the caller's, in a cluster that has them. DriveIdentity and DriveKey
	// open the drives with the same rights.
	Credential    *fsm.Credential `msgpack:"credential,omitempty"`
	DriveIdentity int64           `msgpack:"drive_identity"`
	DriveKey      []byte          `msgpack:"drive_key"`
	// Latency is set by a development cluster that wants its connections delayed.
	Latency wan.Map `msgpack:"latency,omitempty"`
}

// LookupArgs asks for the row at a routing key. The answer is a hint, which the
// drives' fence checks, unless Current is set.
type LookupArgs struct {
	Header
	rangetable.Position
	// NewerThan makes a follower whose row is no newer ask its leader.
	NewerThan rangetable.Epoch `msgpack:"newer_than,omitempty"`
	// Current makes the call fail rather than give less than the region has committed.
	Current bool `msgpack:"current,omitempty"`
}

// The kinds of answer to a lookup.
const (
	Original = "original"
	Backup   = "backup"
	Referral = "referral"
)

// LookupResult is a row, or else the region to ask.
type LookupResult struct {
	Kind string          `msgpack:"kind"`
	Row  *rangetable.Row `msgpack:"row,omitempty"`
	// Nearby are other rows, to spare the client further lookups.
	Nearby []*rangetable.Row `msgpack:"nearby,omitempty"`
	// Notes come from the owner, with Current.
	Notes *Notes `msgpack:"notes,omitempty"`
	// Owner is set in a referral, if the server knows one.
	Owner *fsm.Region `msgpack:"owner,omitempty"`
}

// Notes say why a range is where it is.
type Notes struct {
	Why    string       `msgpack:"why"`
	Demand []fsm.Demand `msgpack:"demand"`
}

// ReportArgs counts accesses to ranges that the region owns.
type ReportArgs struct {
	Header
	Accesses []fsm.Access `msgpack:"accesses"`
}

// KeyArgs names a range by a routing key in it.
type KeyArgs struct {
	Header
	Key rangetable.Key `msgpack:"key"`
}

// PressureResult tells a writer that met a full drive whether to wait.
type PressureResult struct {
	Relief bool   `msgpack:"relief"`
	Why    string `msgpack:"why"`
}

// CatalogueArgs asks a region to fence its ranges at a catalogue generation.
type CatalogueArgs struct {
	Header
	Generation uint64 `msgpack:"generation"`
	// Settled also asks that their copies have been caught up since, for a switch of modes.
	Settled bool `msgpack:"settled,omitempty"`
}

// CatalogueResult is the spans that no client with an older catalogue can use.
type CatalogueResult struct {
	Fenced []rangetable.Span `msgpack:"fenced"`
	// Settling is those that are still to be caught up.
	Settling []rangetable.Span `msgpack:"settling,omitempty"`
}
