package server_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

// takeOver starts a region, stores a key, and stops the servers. The test then runs
// them itself, on ports that the cluster keeps for it.
func takeOver(t *testing.T, nodes int) (seats []dev.Member, configs []server.Config) {
	t.Helper()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: nodes, Drives: 3})
	plan, err := topology.Existing(cluster.Dir())
	must(t, err)
	seats = members(cluster, dev.Server)
	dial(t, seats[0].Addr).call("put", dict{"key": "key", "value": "kept"})
	for _, m := range seats {
		must(t, cluster.Kill(m.Name))
		log := slog.New(slog.NewTextHandler(t.Output(), nil))
		configs = append(configs, server.Config{Name: m.Name, Dir: m.Dir, Cluster: plan.ForServer(), Fast: true, Logger: log})
	}
	return seats, configs
}

func start(t *testing.T, cfg server.Config) *server.Server {
	t.Helper()
	s, err := server.Start(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// serves waits until a server's region has a leader, and reads takeOver's key.
func serves(t *testing.T, m dev.Member) {
	t.Helper()
	testutil.Eventually(t, patience, m.Name+" has a leader", func() error {
		_, err := ask(t, m.Addr, api.Lookup, api.LookupArgs{Current: true})
		return err
	})
	same(t, dial(t, m.Addr).call("get", dict{"key": "key"})["value"], []byte("kept"))
}

// failure returns why a server does not start, or does not go on.
func failure(t *testing.T, cfg server.Config) error {
	t.Helper()
	s, err := server.Start(cfg)
	if err != nil {
		return err
	}
	select {
	case <-s.Done():
	case <-time.After(patience):
	}
	return errors.Join(s.Err(), s.Close())
}

func copyOf(t *testing.T, cfg server.Config) server.Config {
	t.Helper()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(cfg.Dir)))
	cfg.Dir = dir
	return cfg
}

func withLog(t *testing.T, cfg server.Config, use func(*raftboltdb.BoltStore)) {
	t.Helper()
	store, err := raftboltdb.NewBoltStore(filepath.Join(cfg.Dir, "raft.db"))
	must(t, err)
	defer store.Close()
	use(store)
}

func TestStartRefusals(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 1)
	good := configs[0]
	littered := t.TempDir()
	must(t, os.WriteFile(filepath.Join(littered, "notes.txt"), nil, 0o600))
	tcp, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer tcp.Close()
	for name, test := range map[string]struct {
		change func(*server.Config)
		words  string
	}{
		"no directory":    {func(c *server.Config) { c.Dir = "" }, "needs a data directory"},
		"foreign files":   {func(c *server.Config) { c.Dir = littered }, `holds "notes.txt"`},
		"a file":          {func(c *server.Config) { c.Dir = filepath.Join(littered, "notes.txt") }, "not a directory"},
		"unknown name":    {func(c *server.Config) { c.Name = "nobody" }, `no server named "nobody"`},
		"short secret":    {func(c *server.Config) { c.Cluster.Secret = []byte("short") }, "at least 32 bytes"},
		"key limit":       {func(c *server.Config) { c.Cluster.KeyLimit = 4001 }, "key limit is 4001"},
		"backup":          {func(c *server.Config) { c.Policy.Backup = "never" }, `"never"`},
		"placement":       {func(c *server.Config) { c.Policy.Placement = "best" }, `"best"`},
		"split-at":        {func(c *server.Config) { c.Policy.SplitAt = 0.95 }, "split-at"},
		"dead-after":      {func(c *server.Config) { c.Policy.DeadAfter = -time.Second }, "dead-after"},
		"port in use":     {func(c *server.Config) { c.Listen = tcp.Addr().String() }, "address already in use"},
		"gossip in use":   {func(c *server.Config) { c.GossipListen = tcp.Addr().String() }, "address already in use"},
		"another cluster": {func(c *server.Config) { c.Cluster.ID = "other" }, "belongs to another cluster, " + good.Cluster.ID},
		"wrong secret":    {func(c *server.Config) { c.Cluster.Secret = bytes.Repeat([]byte{1}, 32) }, "another cluster secret"},
		"another server": {func(c *server.Config) {
			c.Name, c.Cluster.Regions = "other", slices.Clone(c.Cluster.Regions)
			c.Cluster.Regions[0].Servers = []server.Member{{Name: "other", Addr: seats[0].Addr}}
		}, "belongs to server " + good.Name},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := good
			test.change(&cfg)
			refused(t, failure(t, cfg), test.words)
		})
	}

	// None of that has left a lock, a port or a mark behind.
	s := start(t, good)
	refused(t, failure(t, good), "locked by another process")
	serves(t, seats[0])
	must(t, s.Close())
	if <-s.Done(); s.Err() != nil {
		t.Errorf("a closed server reports %v", s.Err())
	}
}

func TestUnreadableLog(t *testing.T) {
	t.Parallel()
	_, configs := takeOver(t, 1)
	sealed := func(body string) []byte {
		return append(binary.BigEndian.AppendUint32([]byte{1}, crc32.Checksum([]byte(body), crc32.MakeTable(crc32.Castagnoli))), body...)
	}
	for name, test := range map[string]struct {
		change func([]byte) []byte
		words  string
	}{
		"flipped bit":   {func(data []byte) []byte { data[len(data)-1] ^= 1; return data }, "checksum is wrong"},
		"cut short":     {func(data []byte) []byte { return data[:3] }, "cut short"},
		"later format":  {func(data []byte) []byte { data[0] = 2; return data }, "format 2"},
		"later command": {func([]byte) []byte { return sealed("\x81\xa8teleport\x80") }, "later version"},
	} {
		t.Run(name, func(t *testing.T) {
			cfg, entry := copyOf(t, configs[0]), new(raft.Log)
			withLog(t, cfg, func(store *raftboltdb.BoltStore) {
				for index := uint64(1); len(entry.Data) == 0 || entry.Type != raft.LogCommand; index++ {
					must(t, store.GetLog(index, entry))
				}
				entry.Data = test.change(entry.Data)
				must(t, store.StoreLog(entry))
			})
			err := failure(t, cfg)
			refused(t, err, test.words)
			refused(t, err, fmt.Sprintf("entry %d ", entry.Index))
		})
	}
	t.Run("not a database", func(t *testing.T) {
		cfg := copyOf(t, configs[0])
		must(t, os.WriteFile(filepath.Join(cfg.Dir, "raft.db"), bytes.Repeat([]byte("junk"), 1<<14), 0o600))
		refused(t, failure(t, cfg), "Raft log")
	})
	// Raft reads an entry's envelope before the state machine sees what is in it.
	t.Run("damaged envelope", func(t *testing.T) {
		cfg := copyOf(t, configs[0])
		db, err := bbolt.Open(filepath.Join(cfg.Dir, "raft.db"), 0o600, nil)
		must(t, err)
		must(t, errors.Join(db.Update(func(tx *bbolt.Tx) error {
			return tx.Bucket([]byte("logs")).Put(binary.BigEndian.AppendUint64(nil, 3), []byte("\xc1"))
		}), db.Close()))
		refused(t, failure(t, cfg), "Raft log")
	})
}

// compact leaves a server with a snapshot, and with none of the log before it.
func compact(t *testing.T, s *server.Server) {
	t.Helper()
	testutil.Eventually(t, patience, "a snapshot is taken", s.Compact)
}

// startsWithSnapshot returns the snapshots' files. A leader may send one twice.
func startsWithSnapshot(t *testing.T, cfg server.Config) []string {
	t.Helper()
	withLog(t, cfg, func(store *raftboltdb.BoltStore) {
		if first, err := store.FirstIndex(); err != nil || first == 1 {
			t.Fatalf("the log starts at %d: %v", first, err)
		}
	})
	states, err := filepath.Glob(filepath.Join(cfg.Dir, "snapshots", "*", "state.bin"))
	if err != nil || len(states) == 0 {
		t.Fatalf("the snapshots are %v: %v", states, err)
	}
	return states
}

func TestRestartFromSnapshot(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 1)
	cfg, addr := configs[0], seats[0].Addr
	s := start(t, cfg)
	serves(t, seats[0])
	before := rows(t, addr)[0]
	compact(t, s)
	must(t, s.Close())

	damaged := copyOf(t, cfg)
	for _, state := range startsWithSnapshot(t, damaged) {
		must(t, os.Truncate(state, 20))
	}
	refused(t, failure(t, damaged), "snapshot")

	start(t, cfg)
	serves(t, seats[0])
	after := rows(t, addr)[0]
	for i, d := range before.Drives {
		if after.Drives[i].ID != d.ID || after.Drives[i].WWN != d.WWN || after.Epoch < before.Epoch {
			t.Fatalf("the row %+v came back as %+v", before, after)
		}
	}
	// A drop takes new rows and fences, so the restored state is fit to lead with.
	w := dial(t, addr)
	w.call("table_create", dict{"name": "brief"})
	w.call("table_drop", dict{"name": "brief"})
}

// The first server is the one that would found a new group if it were mistaken.
func TestWipedServerRejoinsFromSnapshot(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 3)
	others := []*server.Server{start(t, configs[1]), start(t, configs[2])}
	for i, s := range others {
		serves(t, seats[1+i])
		compact(t, s)
	}
	must(t, os.RemoveAll(configs[0].Dir))
	wiped := start(t, configs[0])
	testutil.Eventually(t, patience, "the wiped server has its vote back", func() error {
		if state, err := ask(t, seats[0].Addr, api.RaftState, api.Header{}); err != nil || state.Blank {
			return errors.Join(err, errors.New("it is blank"))
		}
		return allVote(t, seats[0])
	})
	must(t, others[0].Close())
	serves(t, seats[0]) // which needs its vote

	must(t, others[1].Close())
	testutil.Eventually(t, patience, "it gives routes from its own state", func() error {
		found, err := ask(t, seats[0].Addr, api.Lookup, api.LookupArgs{})
		if err == nil && found.Row == nil {
			return fmt.Errorf("got %+v", found)
		}
		return err
	})
	if _, err := ask(t, seats[0].Addr, api.Lookup, api.LookupArgs{Current: true}); err == nil {
		t.Error("one server of three vouched for a row")
	}
	must(t, wiped.Close())
	startsWithSnapshot(t, configs[0])
}
