package wan_test

import (
	"context"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/wan"
)

// tally counts round trips by address: the times that a connection speaks after it has heard.
type tally struct {
	mu    sync.Mutex
	trips map[string]int
}

type countedConn struct {
	net.Conn
	tally *tally
	addr  string
	spoke bool // last; guarded by tally.mu
}

func (c *countedConn) turn(speaks bool) {
	c.tally.mu.Lock()
	defer c.tally.mu.Unlock()
	if speaks && !c.spoke {
		c.tally.trips[c.addr]++
	}
	c.spoke = speaks
}

func (c *countedConn) Write(b []byte) (int, error) {
	c.turn(true)
	return c.Conn.Write(b)
}

func (c *countedConn) Read(b []byte) (int, error) {
	defer c.turn(false)
	return c.Conn.Read(b)
}

func (t *tally) count(addr string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.trips[addr]
}

func countTrips(t *testing.T) *tally {
	counts, dial := &tally{trips: map[string]int{}}, *wan.DialTCP
	t.Cleanup(func() { *wan.DialTCP = dial })
	*wan.DialTCP = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &countedConn{Conn: conn, tally: counts, addr: addr}, nil
	}
	return counts
}

func TestRoundTripsToTheSecondNearestCopy(t *testing.T) {
	counts := countTrips(t)
	cluster := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, Latency: true})
	kv, ctx, key := testutil.Client(t, cluster, "us-east"), t.Context(), []byte("key")
	location, err := kv.Locate(ctx, key)
	if err != nil {
		t.Fatal(err)
	}
	drives := map[string]string{}
	for _, d := range location.Row.Drives {
		drives[d.Region] = d.Addr
	}
	second, third := drives["eu-west"], drives["ap-south"]
	const secondRoundTrip = 54 * time.Millisecond

	for _, c := range []struct {
		name        string
		least, most int
		do          func(client.Version) error
	}{
		{"a nearest read", 0, 0, func(client.Version) error { _, err := kv.Get(ctx, key, client.Nearest); return err }},
		{"a strong read", 1, 1, func(client.Version) error { _, err := kv.Get(ctx, key); return err }},
		{"a write", 1, 2, func(client.Version) error { _, err := kv.Put(ctx, key, key); return err }},
		{"a swap", 1, 6, func(v client.Version) error { _, err := kv.Put(ctx, key, key, client.IfVersion(v)); return err }},
	} {
		// A busy machine makes a client ask more drives, and jobs use them too.
		testutil.Eventually(t, time.Minute, c.name+" at its usual cost", func() error {
			version, err := kv.Put(ctx, key, key, client.WaitAll())
			if err != nil {
				return err
			}
			near, far, began := counts.count(second), counts.count(third), time.Now()
			if err := c.do(version); err != nil {
				return err
			}
			took := time.Since(began)
			near, far = counts.count(second)-near, counts.count(third)-far
			if near < c.least || near > c.most || far > near {
				return fmt.Errorf("it made %d round trips to the second nearest copy, and %d to the third", near, far)
			}
			if took < time.Duration(c.least)*secondRoundTrip {
				t.Errorf("%s took only %v, so it was not delayed", c.name, took)
			}
			t.Logf("%s: %d round trips", c.name, near)
			return nil
		})
	}
}
