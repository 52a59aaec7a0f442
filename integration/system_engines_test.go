//go:build system

package integration

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

// mixedRig is a cluster of processes whose regions run pebble, bolt and redis.
type mixedRig struct {
	*dev.Cluster
	t      *testing.T
	caller *api.Caller
	secret []byte
}

// settle waits until there are enough ranges, each with equal copies on the three
// engines and none on a drive that is gone, and returns the first range's by engine.
func (r mixedRig) settle(what string, least int, gone func(rangetable.Drive) bool) (first map[string]rangetable.Drive) {
	r.t.Helper()
	ctx := r.t.Context()
	testutil.Eventually(r.t, 2*time.Minute, what, func() error {
		status, err := r.Status(ctx)
		result, listing := api.Ask(ctx, r.caller, "us-east", api.Ranges, api.Header{})
		if err = errors.Join(err, listing); err != nil || !status.Healthy || status.Jobs > 0 || len(result.Ranges) < least {
			return errors.Join(err, fmt.Errorf("%d ranges, %d jobs, and the problems %q", len(result.Ranges), status.Jobs, status.Problems))
		}
		engines := map[string]string{}
		for _, region := range status.Regions {
			for _, d := range region.Drives {
				if d.Durable {
					engines[d.WWN] = d.Engine
				}
			}
		}
		for _, info := range slices.Backward(result.Ranges) {
			first = map[string]rangetable.Drive{}
			for _, ref := range info.Row.Drives {
				first[engines[ref.WWN]] = ref
			}
			if first["pebble"].ID == 0 || first["bolt"].ID == 0 || first["redis"].ID == 0 || slices.ContainsFunc(info.Row.Drives, gone) {
				return fmt.Errorf("range %v is on %+v", info.Row.Span, first)
			}
		}
		report, err := verify.Cluster(ctx, r.secret, r.caller, "us-east")
		return errors.Join(err, report.Err())
	})
	return first
}

func TestSystemMixedEnginesSplitAndRecover(t *testing.T) {
	redis := startRedis(t, durableRedis)
	must := redis.must
	cluster := testutil.Cluster(t, dev.Options{
		Nodes: 1, Drives: 6, DriveCapacity: 4 << 20, Binary: testutil.Binary(t),
		Engines: []string{"pebble", "bolt", "redis"}, Redis: redis.Redis, Policy: server.Policy{DeadAfter: 3 * time.Second},
	})
	cfg := cluster.ClientConfig("")
	caller, _, err := api.Dial(t.Context(), cfg.Cluster, cfg.Servers)
	must(err)
	defer caller.Close()
	plan, err := topology.Existing(cluster.Dir())
	must(err)
	r, kv := mixedRig{cluster, t, caller, plan.ForServer().Secret}, testutil.Client(t, cluster, "")
	for _, m := range cluster.Members() {
		if strings.Contains(strings.Join(m.Argv, " "), redisPassword) {
			t.Fatalf("%s has the password in its arguments", m.Name)
		}
	}

	// 3.4 MiB in the first range, in values of every size that the drive tells apart.
	want := map[string]string{}
	for i := range 33 {
		key := fmt.Sprintf("\x10%02d", i)
		want[key] = strings.Repeat(key, []int{10, 5 << 10, 100 << 10}[i%3])
		_, err := kv.Put(t.Context(), []byte(key), []byte(want[key]))
		must(err)
	}
	check := func() {
		t.Helper()
		for key, value := range want {
			if item, err := kv.Get(t.Context(), []byte(key)); err != nil || string(item.Value) != value {
				t.Fatalf("%q has %d of %d bytes: %v", key, len(item.Value), len(value), err)
			}
		}
	}
	copies := r.settle("the range has split", 4, func(rangetable.Drive) bool { return false })
	check()

	for _, name := range []string{"pebble", "bolt", "redis"} {
		victim := copies[name]
		must(cluster.Kill(victim.Name))
		check()
		copies = r.settle("the copy on "+name+" is recovered", 4, func(ref rangetable.Drive) bool { return ref.ID == victim.ID })
		must(cluster.Restart(victim.Name))
	}

	t.Log("Redis is flushed under all its drives")
	before, err := api.Ask(t.Context(), caller, "us-east", api.Ranges, api.Header{})
	must(err)
	redis.do("FLUSHALL")
	check()
	r.settle("every copy on Redis is recovered", 4, func(ref rangetable.Drive) bool {
		return ref.Region == copies["redis"].Region && slices.ContainsFunc(before.Ranges, func(old api.RangeInfo) bool { return rangetable.Index(old.Row.Drives, ref.ID) >= 0 })
	})
	check()
}
