package server

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// A log entry or a snapshot is a format number, a CRC32C of the rest, and msgpack.
// Raft's log has no checksum of its own.
const (
	sealFormat = 1
	sealSize   = 1 + crc32.Size
	// maxSnapshot is far above the few megabytes of a region with the most drives.
	maxSnapshot = 1 << 30
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func seal[T fsm.Command | fsm.Snapshot](v T) ([]byte, error) {
	body, err := rpc.Marshal(&v)
	return append(binary.BigEndian.AppendUint32([]byte{sealFormat}, crc32.Checksum(body, castagnoli)), body...), err
}

func unseal[T fsm.Command | fsm.Snapshot](data []byte) (v T, err error) {
	switch {
	case len(data) < sealSize:
		return v, errors.New("it is cut short")
	case data[0] != sealFormat:
		return v, formatError{int(data[0]), sealFormat}
	case binary.BigEndian.Uint32(data[1:]) != crc32.Checksum(data[sealSize:], castagnoli):
		return v, errors.New("its checksum is wrong")
	}
	err = rpc.Unmarshal(data[sealSize:], &v)
	return v, err
}

// machine adapts fsm.State to Raft.
type machine struct {
	state atomic.Pointer[fsm.State]
	// index is that of the last entry that Apply has finished with.
	index atomic.Uint64
	// halt stops the server. A replica that skipped an entry would diverge, so from
	// the first that it cannot read it applies and saves nothing.
	halt   func(error)
	halted error

	mu      sync.Mutex
	changed chan struct{}
}

// applied is what Apply hands to the proposer.
type applied struct {
	state *fsm.State
	err   error
}

func newMachine(halt func(error)) *machine {
	m := &machine{halt: halt, changed: make(chan struct{})}
	m.state.Store(new(fsm.State))
	return m
}

// State returns the latest state. It is never changed.
func (m *machine) State() *fsm.State { return m.state.Load() }

// Changed returns a channel that closes when the state next changes.
func (m *machine) Changed() <-chan struct{} {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changed
}

func (m *machine) publish(s *fsm.State) {
	m.state.Store(s)
	m.mu.Lock()
	defer m.mu.Unlock()
	close(m.changed)
	m.changed = make(chan struct{})
}

// Apply implements raft.FSM.
func (m *machine) Apply(entry *raft.Log) any {
	if m.halted != nil {
		return applied{err: m.halted}
	}
	defer m.index.Store(entry.Index)
	cmd, err := unseal[fsm.Command](entry.Data)
	if err == nil {
		var next *fsm.State
		if next, err = m.State().Apply(cmd); err == nil {
			m.publish(next)
		}
		if !errors.Is(err, fsm.ErrUnknownCommand) {
			return applied{next, err}
		}
	}
	m.halted = unreadableEntry(entry.Index, err)
	m.halt(m.halted)
	return applied{err: m.halted}
}

func unreadableEntry(index uint64, cause error) error {
	return fmt.Errorf("cannot read entry %d of the Raft log, which is damaged or from a later version: %w", index, cause)
}

// Snapshot implements raft.FSM.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) { return snapshot{m.State()}, m.halted }

// Restore implements raft.FSM.
func (m *machine) Restore(source io.ReadCloser) error {
	data, err := io.ReadAll(io.LimitReader(source, maxSnapshot))
	if err != nil {
		return err
	}
	snap, err := unseal[fsm.Snapshot](data)
	if err != nil {
		return fmt.Errorf("cannot read the snapshot: %w", err)
	}
	s, err := snap.Restore()
	if err == nil {
		m.publish(s)
	}
	return err
}

type snapshot struct{ state *fsm.State }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	data, err := seal(s.state.Snapshot())
	if err == nil {
		_, err = sink.Write(data)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}
