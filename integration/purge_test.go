package integration

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// holdsRecords waits until the drives hold just so many records, of any kind.
func (r *jobRig) holdsRecords(n int) {
	r.t.Helper()
	r.await(fmt.Sprintf("only %d records are left", n), func() error {
		report, err := verify.Cluster(r.t.Context(), r.secret, r.caller, r.desk)
		return errors.Join(err, report.Err(), unless(report.Records == n, "there are %d, with %d bytes of values", report.Records, report.Bytes))
	})
}

// churn writes and deletes keys, every fourth by compare-and-swap.
func (r *jobRig) churn(keys []string, value []byte) {
	r.t.Helper()
	var writers errgroup.Group
	writers.SetLimit(16)
	for i, key := range keys {
		writers.Go(func() error {
			var put, del []client.WriteOption
			if i%4 == 0 {
				put = append(put, client.IfAbsent())
			}
			version, err := r.kv.Put(r.t.Context(), []byte(key), value, put...)
			if i%4 == 0 {
				del = append(del, client.IfVersion(version))
			}
			if err == nil {
				err = r.kv.Delete(r.t.Context(), []byte(key), del...)
			}
			// A seal may overtake a swap, whose value may then be on one drive, where a plain
			// delete would not look.
			for errors.Is(err, client.ErrOutcomeUnknown) && r.t.Context().Err() == nil {
				err = r.kv.Delete(r.t.Context(), []byte(key), client.WaitAll())
			}
			return err
		})
	}
	r.must(writers.Wait())
}

// The keys are long and the values short, so the tombstones alone would fill the
// drive several times over.
func TestPurgeKeepsUpWithTenCapacitiesOfChurn(t *testing.T) {
	t.Parallel()
	const capacity, keySize, valueSize, perRound = 4 << 20, 3000, 5000, 200
	r := newJobRig(t, dev.Options{Nodes: 1, DriveCapacity: capacity, Policy: server.Policy{PurgeAfter: time.Second}})
	r.load([]string{"0kept"}, 100)
	var drives []*kineticctl.Drive
	for _, ref := range r.rangeAt("0").Row.Drives {
		drives = append(drives, r.admin(ref))
	}
	rounds := 10*capacity/((keySize+valueSize)*perRound) + 1
	for round := range rounds {
		r.await("purging has made room for another round", func() error {
			var used uint64
			for _, drive := range drives { // a leader's figures can be a whole round old
				epoch, err := drive.ClusterVersion(t.Context())
				now, failure := drive.Capacity(t.Context(), epoch)
				if err := errors.Join(err, failure); err != nil {
					return err
				}
				used = max(used, now.Used)
			}
			return unless(used < capacity*3/8, "%d bytes are in use", used) // a round adds less than that
		})
		r.churn(numbered(fmt.Sprintf("0%03d%s", round, strings.Repeat("k", keySize)), perRound), make([]byte, valueSize))
	}
	r.holdsRecords(1)
	r.settle()
	if n, row := len(r.ranges()), r.rangeAt("0").Row; n != 3 || len(r.jobsOf(fsm.Split)) > 0 {
		t.Errorf("after %d purges there are %d ranges", row.Purges, n)
	}
}

// A write whose outcome is unknown may be on the farthest drive alone, from where a
// repair would complete it.
func TestADeleteThatWaitsForAllBuriesAStrayWrite(t *testing.T) {
	t.Parallel()
	const key = "0stray"
	r := newIdleRig(t, dev.Options{Nodes: 1, Drives: 3, Policy: server.Policy{PurgeAfter: time.Second}})
	r.load([]string{key}, 100, client.WaitAll())
	for _, ref := range []rangetable.Drive{r.copyIn(usEast, key), r.copyIn(euWest, key)} {
		r.onDrive(ref, kineticctl.Request{Op: kineticctl.OpDelete, Record: kineticctl.Record{Key: r.stored(ref, key).Key}, Force: true})
	}
	r.must(r.kv.Delete(t.Context(), []byte(key), client.WaitAll()))
	r.holdsRecords(0)
}

func TestPurgedKeysStayDeletedWhenAnOldDriveReturns(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Standard: standard, Policy: server.Policy{PurgeAfter: time.Second, DeadAfter: time.Second}})
		keys := numbered("0key", 50)
		r.load(keys, 100, client.WaitAll())
		away, stale := r.copyIn(euWest, "0"), testutil.Client(t, r.Cluster, euWest)
		_, err := stale.Get(t.Context(), []byte(keys[0]), client.Nearest)
		r.must(err)
		r.must(r.Kill(away.Name))
		for _, key := range keys[1:] {
			r.must(r.written.remove(t.Context(), r.kv, key))
		}
		r.holdsRecords(1) // which takes a replacement first: a purge needs every copy
		r.must(r.Restart(away.Name))
		r.readBack(stale)
		r.await("the old drive is a spare", func() error {
			return unless(r.drive(away.Name).Use == fsm.Spare.String(), "it is %+v", r.drive(away.Name))
		})
		r.scrub("0")
		r.holdsRecords(1)
		// A create must not lose to anything that the purge left behind.
		_, err = stale.Put(t.Context(), []byte(keys[1]), []byte("again"), client.IfAbsent())
		r.must(err)
		if item, err := r.kv.Get(t.Context(), []byte(keys[1])); err != nil || string(item.Value) != "again" {
			t.Errorf("the new value reads as %q, %v", item.Value, err)
		}
	})
}

// Nothing compares the range here, so only the client can say that it is littered.
func TestCatalogueSwapsArePurged(t *testing.T) {
	t.Parallel()
	r := newIdleRig(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3, Policy: server.Policy{PurgeAfter: time.Second}})
	_, err := r.kv.CreateTable(t.Context(), "new", client.TableOptions{})
	r.must(err)
	r.holdsRecords(1)
}

func TestDroppedTablesGiveTheirSpaceBack(t *testing.T) {
	withBothDrives(t, func(t *testing.T, standard bool) {
		r := newJobRig(t, dev.Options{Nodes: 1, Standard: standard, Policy: server.Policy{PurgeAfter: time.Second}})
		for _, name := range []string{"dropped", "kept"} {
			_, err := r.kv.CreateTable(t.Context(), name, client.TableOptions{Hashed: true})
			r.must(err)
			for _, key := range numbered("key", 60) {
				_, err := r.kv.Table(name).Put(t.Context(), []byte(key), []byte(name), client.IfAbsent())
				if errors.Is(err, client.ErrOutcomeUnknown) { // a second is no age on a busy machine
					_, err = r.kv.Table(name).Put(t.Context(), []byte(key), []byte(name))
				}
				r.must(err)
			}
		}
		r.must(r.kv.DropTable(t.Context(), "dropped"))
		r.holdsRecords(60 + 1) // and the catalogue; the swaps' Paxos records go as well
		for _, key := range numbered("key", 60) {
			if item, err := r.kv.Table("kept").Get(t.Context(), []byte(key)); err != nil || string(item.Value) != "kept" {
				t.Fatalf("%s reads as %q, %v", key, item.Value, err)
			}
		}
	})
}
