package server

import "github.com/hashicorp/raft"

// StartOnDisk is Start with a hook before every write to Raft's store, which may
// hang or fail as a disk would.
func StartOnDisk(cfg Config, before func() error) (*Server, error) {
	return start(cfg, func(store raftStore) raftStore { return hookedStore{store, before} })
}

type hookedStore struct {
	raftStore
	before func() error
}

func (h hookedStore) StoreLogs(entries []*raft.Log) error {
	if err := h.before(); err != nil {
		return err
	}
	return h.raftStore.StoreLogs(entries)
}

func (h hookedStore) SetUint64(key []byte, value uint64) error {
	if err := h.before(); err != nil {
		return err
	}
	return h.raftStore.SetUint64(key, value)
}
