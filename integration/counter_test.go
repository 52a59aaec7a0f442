package integration

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const (
	counterClients, counterEach = 16, 200
	counterLimit                = 4 * time.Minute
)

var counterKey = []byte("0counter")

// counter is many clients adding to one key by compare-and-swap.
type counter struct {
	calls, acknowledged, unknown atomic.Int64
}

// run returns once every client has had all its additions acknowledged.
func (c *counter) run(r *jobRig, faults func(reached func(tenths int64))) {
	ctx, cancel := context.WithTimeout(r.t.Context(), counterLimit)
	defer cancel()
	_, err := r.kv.Put(ctx, counterKey, []byte("0"), client.IfAbsent())
	r.must(err)
	began := time.Now()
	var adders errgroup.Group
	for i := range counterClients {
		kv := testutil.Client(r.t, r.Cluster, []string{usEast, euWest, apSouth}[i%3])
		adders.Go(func() error { return c.add(ctx, kv) })
	}
	faults(func(tenths int64) {
		testutil.Eventually(r.t, counterLimit, "the counter has grown", func() error {
			return unless(c.acknowledged.Load() >= counterClients*counterEach*tenths/10, "it is at %d", c.acknowledged.Load())
		})
	})
	r.must(adders.Wait())
	item, err := r.kv.Get(ctx, counterKey)
	r.must(err)
	final, err := strconv.ParseInt(string(item.Value), 10, 64)
	r.must(err)
	r.t.Logf("counter %d after %v: %d swaps, %d acknowledged, %d unknown", final, time.Since(began).Round(time.Millisecond), c.calls.Load(), c.acknowledged.Load(), c.unknown.Load())
	if final < c.acknowledged.Load() || final > c.acknowledged.Load()+c.unknown.Load() {
		r.t.Error("the counter is outside what was acknowledged or unknown")
	}
}

func (c *counter) add(ctx context.Context, kv *client.Client) error {
	for done := 0; done < counterEach; {
		item, err := kv.Get(ctx, counterKey)
		if err != nil {
			return err
		}
		n, err := strconv.Atoi(string(item.Value))
		if err != nil {
			return err
		}
		c.calls.Add(1)
		switch _, err := kv.Put(ctx, counterKey, fmt.Append(nil, n+1), client.IfVersion(item.Version)); {
		case err == nil:
			done++
			c.acknowledged.Add(1)
		case errors.Is(err, client.ErrOutcomeUnknown):
			c.unknown.Add(1)
		case !errors.Is(err, client.ErrConflict):
			return err
		}
	}
	return nil
}

func TestCounterUnderContention(t *testing.T) {
	t.Parallel()
	var c counter
	c.run(newJobRig(t, dev.Options{Nodes: 1}), func(func(int64)) {})
	if 1000*c.unknown.Load() >= c.calls.Load() {
		t.Error("0.1% or more of the swaps ended unknown")
	}
}

func TestCounterUnderFaults(t *testing.T) {
	t.Parallel()
	r := newJobRig(t, dev.Options{Binary: testutil.Binary(t)})
	new(counter).run(r, func(reached func(int64)) {
		reached(1)
		killed := r.copyIn(euWest, "0").Name
		r.must(r.Kill(killed))
		reached(2)
		r.must(r.Restart(killed))
		r.calm()
		r.finish(r.order(api.RangeSplit, "0c", ""))
		r.depose(usEast)
		reached(7)
		frozen := r.copyIn(apSouth, "0counter").Name
		r.must(r.freeze(frozen))
		reached(8)
		r.must(r.thaw(frozen))
	})
}
