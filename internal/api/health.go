package api

import "github.com/kinetickv/kinetickv/rangetable"

// The health checks. Each covers the whole cluster, and asks everything afresh.
const (
	SafeToStop Method[CheckArgs, Verdict] = "safe_to_stop"
	Ready      Method[CheckArgs, Verdict] = "ready"
)

// What servers ask each other for a health check.
const (
	PeerInspect Method[CheckArgs, Inspection]    = "peer.inspect"
	PeerReady   Method[Header, ReadyResult]      = "peer.ready"
	PeerCommit  Method[Header, CommitIndexReply] = "peer.commit"
)

// CheckArgs names servers and drives, in any regions.
type CheckArgs struct {
	Header
	Names []string `msgpack:"names"`
}

// Verdict answers a health check. OK means that Reasons is empty.
type Verdict struct {
	OK      bool     `msgpack:"ok" json:"ok"`
	Reasons []string `msgpack:"reasons" json:"reasons"`
}

// Inspection is a survey for which the leader has just probed whatever the named
// servers and drives bear on. What was not probed is not vouched for.
type Inspection struct {
	Survey Survey        `msgpack:"survey"`
	Drives []DriveProbe  `msgpack:"drives"`
	Peers  []ReadyResult `msgpack:"peers"`
	// Moves has the drives of moves that the rows do not show yet.
	Moves []Move `msgpack:"moves"`
	// Uneven has the owned ranges whose copies are to be compared, or are being.
	Uneven []rangetable.Span `msgpack:"uneven"`
}

// DriveProbe is how a drive answered. Without a Fault, it has been there without
// a break since the last absence that its report counts.
type DriveProbe struct {
	ID    rangetable.DriveID `msgpack:"id"`
	Name  string             `msgpack:"name"`
	Fault string             `msgpack:"fault,omitempty"`
	// Unrecorded means that it may have missed writes, and only this leader knows.
	Unrecorded bool `msgpack:"unrecorded,omitempty"`
}

// Move is the copies that a range is about to need a majority of.
type Move struct {
	Span    rangetable.Span    `msgpack:"span"`
	Targets []rangetable.Drive `msgpack:"targets"`
}

// ReadyResult says why a server is not ready, or with no Fault that it is.
type ReadyResult struct {
	Server string `msgpack:"server"`
	Fault  string `msgpack:"fault,omitempty"`
}

// CommitIndexReply is the last entry that a leader knew to be committed when it was asked.
type CommitIndexReply struct {
	Index uint64 `msgpack:"index"`
}
