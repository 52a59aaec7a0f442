package server_test

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

func awaitStatus(t *testing.T, addr, what string, wanted func(api.StatusResult) bool) (status api.StatusResult) {
	t.Helper()
	testutil.Eventually(t, patience, what, func() (err error) {
		if status, err = ask(t, addr, api.Status, api.Header{}); err == nil && !wanted(status) {
			err = fmt.Errorf("the leaders are %v, and the problems %q", status.Leaders, status.Problems)
		}
		return err
	})
	return status
}

func healthy(status api.StatusResult) bool { return status.Healthy }

// commit makes a region's group write an entry, by adding a drive where none answers.
func commit(t *testing.T, addr, name string) error {
	_, err := ask(t, addr, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Name: name, Addr: addr}})
	return err
}

func TestLeadersDiskFails(t *testing.T) {
	t.Parallel()
	for name, words := range map[string]string{"frozen": "has hung", "full": "no space left"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			seats, configs := takeOver(t, 3)
			var victim atomic.Int64
			victim.Store(-1)
			mended := make(chan struct{})
			mend := sync.OnceFunc(func() { victim.Store(-1); close(mended) })
			defer mend()
			for i, cfg := range configs {
				s, err := server.StartOnDisk(cfg, func() error {
					if victim.Load() != int64(i) {
						return nil
					} else if name == "full" {
						return syscall.ENOSPC
					}
					<-mended
					return nil
				})
				must(t, err)
				t.Cleanup(func() { must(t, s.Close()) })
			}
			region := seats[0].Region
			first := awaitStatus(t, seats[0].Addr, "the region is healthy", healthy).Leaders[region]
			sick := slices.IndexFunc(seats, func(m dev.Member) bool { return m.Name == first })
			well := seats[(sick+1)%3]
			victim.Store(int64(sick))
			if err := commit(t, seats[sick].Addr, "lost"); err == nil {
				t.Fatal("a leader with no disk committed")
			}
			awaitStatus(t, well.Addr, "another leads, and names the fault", func(status api.StatusResult) bool {
				named := slices.ContainsFunc(status.Problems, func(p string) bool { return strings.Contains(p, first) && strings.Contains(p, words) })
				return named && status.Leaders[region] != "" && status.Leaders[region] != first
			})
			must(t, commit(t, well.Addr, "kept"))
			serves(t, well)
			mend()
			awaitStatus(t, seats[sick].Addr, "it is back", healthy)
		})
	}
}

// lines is a log that a test can wait on.
type lines struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lines) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lines) await(t *testing.T, words string) {
	t.Helper()
	testutil.Eventually(t, patience, "the log says "+words, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if !strings.Contains(l.text.String(), words) {
			return errors.New(l.text.String())
		}
		return nil
	})
}

func logged(cfg *server.Config) *lines {
	log := new(lines)
	cfg.Logger = slog.New(slog.NewTextHandler(log, nil))
	return log
}

func TestTwoBlankServersLeaveTheSurvivorAlone(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 3)
	saved := filepath.Join(t.TempDir(), "saved")
	must(t, os.Rename(configs[1].Dir, saved))
	must(t, os.RemoveAll(configs[0].Dir))
	log := logged(&configs[0])
	start(t, configs[2])
	start(t, configs[0])
	second := start(t, configs[1])
	log.await(t, "waiting to join")
	for i, seat := range seats {
		if state, err := ask(t, seat.Addr, api.RaftState, api.Header{}); err != nil || state.Blank != (i < 2) {
			t.Fatalf("%s is %+v, %v", seat.Name, state, err)
		}
	}
	// With a majority's data back, the remaining blank one is refilled.
	must(t, second.Close())
	must(t, os.RemoveAll(configs[1].Dir))
	must(t, os.Rename(saved, configs[1].Dir))
	start(t, configs[1])
	awaitStatus(t, seats[2].Addr, "all three vote", healthy)
	serves(t, seats[0])
}

func TestAllBlankServersDoNotStartOverOnUsedDrives(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 1)
	must(t, os.RemoveAll(configs[0].Dir))
	log := logged(&configs[0])
	start(t, configs[0])
	log.await(t, "have lost their data")
	if found, err := ask(t, seats[0].Addr, api.Lookup, api.LookupArgs{}); err == nil {
		t.Errorf("it gave the route %+v", found)
	}
}

func TestAnotherDeploymentOnAReusedAddressIsRefused(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 3)
	stranger := configs[0]
	stranger.Dir, stranger.Cluster.ID, stranger.Cluster.Secret = t.TempDir(), "another", []byte(strings.Repeat("x", 32))
	theirs, ours := logged(&stranger), []*lines{logged(&configs[1]), logged(&configs[2])}
	start(t, stranger)
	start(t, configs[1])
	start(t, configs[2])
	ours[0].await(t, "another cluster")
	theirs.await(t, "another cluster")
	serves(t, seats[1])
	if state, err := ask(t, seats[0].Addr, api.RaftState, api.Header{}); err != nil || !state.Blank {
		t.Errorf("the stranger is %+v, %v", state, err)
	}
}

func TestARegionsServersAllReturnOnNewAddresses(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 2, Drives: 3})
	// Another cluster's ports are the new addresses, so that nothing else can take them.
	vacant, moved := takeOver(t, 3)
	plan, err := topology.Existing(cluster.Dir())
	must(t, err)
	servers := members(cluster, dev.Server)
	region := servers[0].Region
	kv := testutil.Client(t, cluster, region)
	movers := slices.DeleteFunc(slices.Clone(servers), func(m dev.Member) bool { return m.Region != region })
	for _, m := range movers {
		must(t, cluster.Kill(m.Name))
	}
	for i, m := range movers {
		start(t, server.Config{
			Name: m.Name, Dir: m.Dir, Cluster: plan.ForServer(), Fast: true,
			Advertise: vacant[i].Addr, GossipAdvertise: moved[0].Cluster.Regions[0].Servers[i].Gossip,
		})
	}
	awaitStatus(t, servers[len(servers)-1].Addr, "the other region sees a healthy cluster", healthy)
	// A drop needs every region's leader, so the old client must have found this one's.
	_, err = kv.CreateTable(t.Context(), "brief", client.TableOptions{})
	must(t, err)
	must(t, kv.DropTable(t.Context(), "brief"))
}

// The log is long enough to arrive in parts, the first of which show the seat that
// the server lost. The leader commits all the while.
func TestWipedServerGetsItsVoteBackFromALongLog(t *testing.T) {
	t.Parallel()
	seats, configs := takeOver(t, 3)
	start(t, configs[0])
	start(t, configs[1])
	serves(t, seats[0])
	slot := configs[0].Cluster.Regions[0].Drives[0]
	grow := func() {
		slot.Host = unique("rack")
		_, _ = ask(t, seats[0].Addr, api.DriveAdd, api.DriveAddArgs{Slot: slot}) // an election may refuse it
	}
	for range 300 {
		grow()
	}
	must(t, os.RemoveAll(configs[2].Dir))
	start(t, configs[2])
	testutil.Eventually(t, patience, "it votes again", func() error {
		grow()
		if state, err := ask(t, seats[2].Addr, api.RaftState, api.Header{}); err != nil || state.Index < 200 {
			return errors.Join(err, errors.New("it has not been refilled"))
		}
		return allVote(t, seats[0])
	})
}

func TestAGenerationThatTheCatalogueLacksIsRefused(t *testing.T) {
	t.Parallel()
	_, err := ask(t, members(shared, dev.Server)[0].Addr, api.FenceCatalogue, api.CatalogueArgs{Generation: 1 << 40})
	refused(t, err, "only at generation")
}

func TestBlankServersWaitToHearFromTheirDrives(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3})
	plan, err := topology.Existing(cluster.Dir())
	must(t, err)
	for _, m := range cluster.Members() {
		must(t, cluster.Kill(m.Name))
	}
	cfg := server.Config{Name: members(cluster, dev.Server)[0].Name, Dir: t.TempDir(), Cluster: plan.ForServer(), Fast: true}
	log := logged(&cfg)
	start(t, cfg)
	log.await(t, "drives answer")
}
