package api

import "github.com/kinetickv/kinetickv/fsm"

// The operator's methods about the servers of Header.Region, and their state.
const (
	ServerAdd      Method[ServerAddArgs, Plan]         = "server_add"
	ServerRemove   Method[ServerArgs, Plan]            = "server_remove"
	ServerTransfer Method[ServerArgs, Plan]            = "server_transfer"
	ServerResume   Method[ServerResumeArgs, Plan]      = "server_resume"
	SnapshotRead   Method[SnapshotArgs, SnapshotChunk] = "snapshot_read"
)

// ServerAddArgs lets a server join, first without a vote.
type ServerAddArgs struct {
	Header
	fsm.Server
	// Replaces names one that is to be removed once this has a vote. It is only checked.
	Replaces string `msgpack:"replaces,omitempty"`
	DryRun   bool   `msgpack:"dry_run,omitempty"`
}

// ServerArgs names a server. In a transfer, no name means whichever is best.
type ServerArgs struct {
	Header
	Name   string `msgpack:"name,omitempty"`
	DryRun bool   `msgpack:"dry_run,omitempty"`
}

// ServerResumeArgs lets a restored region recover without hearing from lost ones,
// or take the moves that it cannot account for as aborted.
type ServerResumeArgs struct {
	Header
	Without   []string `msgpack:"without,omitempty"`
	UndoMoves bool     `msgpack:"undo_moves,omitempty"`
	DryRun    bool     `msgpack:"dry_run,omitempty"`
}

// SnapshotArgs asks for part of a snapshot file. Without an ID it takes a new one.
type SnapshotArgs struct {
	Header
	ID     uint64 `msgpack:"id,omitempty"`
	Offset int    `msgpack:"offset,omitempty"`
}

// SnapshotChunk is the part of a file of Size bytes that starts at the offset.
type SnapshotChunk struct {
	ID   uint64 `msgpack:"id"`
	Size int    `msgpack:"size"`
	Data []byte `msgpack:"data"`
}
