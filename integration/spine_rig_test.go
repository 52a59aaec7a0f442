package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/rangetable"
	"github.com/kinetickv/kinetickv/server"
)

const spinePatience = time.Minute

// spineRig is a cluster of processes, and what its default table should hold.
type spineRig struct {
	*dev.Cluster
	t     *testing.T
	want  map[string]string
	round int
}

// newSpineRig replaces no dead drive, so that what a test kills stays missing. Nor
// does it purge: a range whose owner is killed under a purge's seal has to wait for it.
func newSpineRig(t *testing.T, o dev.Options) *spineRig {
	t.Helper()
	o.Binary, o.Policy = testutil.Binary(t), server.Policy{DeadAfter: time.Hour, PurgeAfter: time.Hour}
	r := &spineRig{Cluster: testutil.Cluster(t, o), t: t, want: map[string]string{}}
	t.Cleanup(func() { explainFailure(t, r.Cluster) })
	return r
}

func (r *spineRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *spineRig) client(region string) *client.Client {
	r.t.Helper()
	return testutil.Client(r.t, r.Cluster, region)
}

// each acts on the chosen members all at once.
func (r *spineRig) each(do func(name string) error, chosen func(dev.Member) bool) {
	r.t.Helper()
	members := slices.DeleteFunc(r.Members(), func(m dev.Member) bool { return !chosen(m) })
	if len(members) == 0 {
		r.t.Fatal("no member was chosen")
	}
	var group errgroup.Group
	for _, m := range members {
		group.Go(func() error { return do(m.Name) })
	}
	r.must(group.Wait())
}

func (r *spineRig) await(what string, good func(api.StatusResult) bool) (status api.StatusResult) {
	r.t.Helper()
	testutil.Eventually(r.t, spinePatience, what, func() (err error) {
		if status, err = r.Status(r.t.Context()); err == nil && !good(status) {
			err = fmt.Errorf("the leaders are %v, and the problems %q", status.Leaders, status.Problems)
		}
		return err
	})
	return status
}

func (r *spineRig) awaitHealth() api.StatusResult {
	r.t.Helper()
	return r.await("the cluster is healthy and idle", func(s api.StatusResult) bool { return s.Healthy && s.Jobs == 0 })
}

// epochs returns every range's, once no job is left to change them.
func (r *spineRig) epochs() (epochs []rangetable.Epoch) {
	r.t.Helper()
	r.awaitHealth()
	cfg := r.ClientConfig("")
	caller, hello, err := api.Dial(r.t.Context(), cfg.Cluster, cfg.Servers)
	r.must(err)
	defer caller.Close()
	result, err := api.Ask(r.t.Context(), caller, hello.Region, api.Ranges, api.Header{})
	r.must(err)
	for _, info := range result.Ranges {
		epochs = append(epochs, info.Row.Epoch)
	}
	return epochs
}

// spineKey spreads sixteen numbers over the whole routing space.
func spineKey(i int, name string) string { return string([]byte{byte(i%16<<4 | 8)}) + name }

// exercise uses every kind of operation on every range. None may fail, even once.
func (r *spineRig) exercise(writer, reader *client.Client) {
	r.t.Helper()
	r.round++
	ctx, value := r.t.Context(), fmt.Sprint("round ", r.round)
	for i := range 16 {
		shared, own, brief := spineKey(i, "shared"), spineKey(i, value), spineKey(i, "brief")
		for _, key := range []string{shared, brief} {
			_, err := writer.Put(ctx, []byte(key), []byte(value))
			r.must(err)
		}
		_, err := writer.Put(ctx, []byte(own), []byte(value), client.IfAbsent())
		r.must(err)
		r.must(writer.Delete(ctx, []byte(brief)))
		r.want[shared], r.want[own] = value, value

		if item, err := reader.Get(ctx, []byte(shared)); err != nil || string(item.Value) != value {
			r.t.Fatalf("%q is %q, want %q: %v", shared, item.Value, value, err)
		}
		if _, err := reader.Get(ctx, []byte(brief)); !errors.Is(err, client.ErrNotFound) {
			r.t.Fatalf("%q was deleted, and a read gives %v", brief, err)
		}
		if _, err := reader.Get(ctx, []byte(shared), client.Nearest); !errors.Is(err, client.ErrNotFound) { // it may be stale
			r.must(err)
		}
	}
	r.verify(reader)
}

func (r *spineRig) verify(kv *client.Client) {
	r.t.Helper()
	if got := r.contents(kv); !maps.Equal(got, r.want) {
		r.t.Fatalf("a scan gives %q, want %q", got, r.want)
	}
}

func (r *spineRig) contents(kv *client.Client) map[string]string {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), spinePatience)
	defer cancel()
	got, last := map[string]string{}, ""
	for item, err := range kv.Scan(ctx, client.ScanOptions{}) {
		if r.must(err); strings.Compare(string(item.Key), last) <= 0 {
			r.t.Fatalf("a scan gave %q after %q", item.Key, last)
		}
		last = string(item.Key)
		got[last] = string(item.Value)
	}
	return got
}
