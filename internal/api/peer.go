package api

import (
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Methods between servers.
const (
	PeerSync   Method[SyncArgs, SyncResult]     = "peer.sync"
	PeerBorrow Method[BorrowArgs, fsm.Target]   = "peer.borrow"
	PeerSurvey Method[Header, Survey]           = "peer.survey"
	PeerEvict  Method[EvictArgs, EvictResult]   = "peer.evict"
	PeerProbe  Method[ProbeArgs, ProbeResult]   = "peer.probe"
	RaftState  Method[Header, RaftStateResult]  = "raft.state"
	RaftJoin   Method[JoinArgs, RaftJoinResult] = "raft.join"
)

// SyncArgs is one leader's regular call on another.
type SyncArgs struct {
	Header
	Regions []fsm.Region `msgpack:"regions"`
	// Jobs names the caller, and says which of its loans have ended.
	Jobs fsm.Release `msgpack:"jobs"`
	// Rows are the caller's rows that concern the callee. They are sent only after
	// the two regions' digests of those have differed.
	Rows []*rangetable.Row `msgpack:"rows,omitempty"`
}

// SyncResult is the callee's side.
type SyncResult struct {
	Regions []fsm.Region `msgpack:"regions"`
	Digest  uint64       `msgpack:"digest"`
	// Newer replaces some of the rows that were sent.
	Newer  []*rangetable.Row `msgpack:"newer,omitempty"`
	Report RegionReport      `msgpack:"report"`
	// Credentials is the digest of the callee's.
	Credentials uint64 `msgpack:"credentials,omitempty"`
}

// RegionReport is what a region tells an owner about its drives.
type RegionReport struct {
	// Drives has those named by the owner's rows or lent to its jobs.
	Drives []DriveReport `msgpack:"drives"`
	// Spares counts drives that it can lend, and Emptying those that it soon can.
	Spares   int `msgpack:"spares"`
	Emptying int `msgpack:"emptying"`
	// VolatileSpares is how many of Spares are not durable.
	VolatileSpares int `msgpack:"volatile_spares,omitempty"`
}

// DriveReport is a drive as its own region sees it.
type DriveReport struct {
	ID       rangetable.DriveID `msgpack:"id"`
	Addr     string             `msgpack:"addr"`
	Health   fsm.Health         `msgpack:"health,omitempty"`
	Absences uint32             `msgpack:"absences,omitempty"`
	// Holding means that the region has seen a row that names the drive.
	Holding  bool `msgpack:"holding,omitempty"`
	Draining bool `msgpack:"draining,omitempty"`
	Volatile bool `msgpack:"volatile,omitempty"`
	// Epoch is the cluster version that it was last seen at, and Used is from then.
	Epoch     rangetable.Epoch `msgpack:"epoch"`
	Used      uint64           `msgpack:"used"`
	Capacity  uint64           `msgpack:"capacity"`
	Untrimmed bool             `msgpack:"untrimmed,omitempty"`
}

// BorrowArgs asks for a spare drive.
type BorrowArgs struct {
	Header
	Reserve fsm.Reserve `msgpack:"reserve"`
}

// Survey is a leader's account of its region.
type Survey struct {
	Info     RegionInfo        `msgpack:"info"`
	Leader   string            `msgpack:"leader"`
	Rows     []*rangetable.Row `msgpack:"rows"`
	Report   RegionReport      `msgpack:"report"`
	Jobs     []JobInfo         `msgpack:"jobs"`
	Deferred bool              `msgpack:"deferred,omitempty"` // its ranges may have one copy by choice
	// Demand sums the decaying access counters of the ranges that it owns, by source.
	Demand   []fsm.Demand `msgpack:"demand,omitempty"`
	Problems []string     `msgpack:"problems"`
	Warnings []string     `msgpack:"warnings"`
}

// EvictArgs has a region commit to the standings, and so refuse the evicted.
type EvictArgs struct {
	Header
	Regions []fsm.Region `msgpack:"regions"`
}

// EvictResult is what the region knows after that.
type EvictResult struct {
	Regions []fsm.Region      `msgpack:"regions"`
	Rows    []*rangetable.Row `msgpack:"rows"`
}

// ProbeArgs asks a server for a second opinion on one of its region's drives.
type ProbeArgs struct {
	Header
	Drive rangetable.DriveID `msgpack:"drive"`
}

// ProbeResult says whether the drive answered that server.
type ProbeResult struct {
	Up bool `msgpack:"up"`
}

// RaftStateResult says whether a server has ever been part of a group.
type RaftStateResult struct {
	Server string `msgpack:"server"`
	Blank  bool   `msgpack:"blank"`
	// Index is the last entry that it has, and Fault what is wrong with its disk.
	Index uint64 `msgpack:"index"`
	Fault string `msgpack:"fault,omitempty"`
	// Stopping means that it is shutting down, and should not be made the leader.
	Stopping bool `msgpack:"stopping,omitempty"`
}

// JoinArgs asks the leader for a place in the group, or for a vote.
type JoinArgs struct {
	Header
	Server fsm.Server `msgpack:"server"`
	// Blank means that the server has lost, or never had, its log and its vote.
	Blank bool `msgpack:"blank,omitempty"`
	// Applied is how far its state machine has come.
	Applied uint64 `msgpack:"applied"`
	// Lineage is that of the group whose log it has. See fsm.Region.
	Lineage uint64 `msgpack:"lineage,omitempty"`
}

// RaftJoinResult says whether the server now votes.
type RaftJoinResult struct {
	Voter   bool   `msgpack:"voter"`
	Lineage uint64 `msgpack:"lineage,omitempty"`
	// Unlisted means that the region's roster lacks the server, so it has no place.
	Unlisted bool `msgpack:"unlisted,omitempty"`
}
