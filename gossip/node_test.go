package gossip

import (
	"fmt"
	"math"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/kinetickv/kinetickv/rangetable"
)

func TestMembersJoinLeaveAndDie(t *testing.T) {
	t.Parallel()
	a := launch(t, config("a1"))
	b := launch(t, config("b1", strings.Replace(a.Addr(), "127.0.0.1", "localhost", 1)))
	c := launch(t, config("c1", b.Addr()))
	awaitView(t, "a1 b1 c1", a, b, c)
	want := config("c1").Self
	want.Alive = true
	if got := a.Members()[2]; got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
	crash(c)
	awaitView(t, "a1 b1 -c1", a, b)
	for range 2 {
		if err := b.Close(); err != nil {
			t.Fatal(err)
		}
	}
	awaitView(t, "a1 -b1 -c1", a)
}

func TestCloseIsHeardWithoutProbes(t *testing.T) {
	t.Parallel()
	noProbes := func(m *memberlist.Config) { m.ProbeInterval = 0 }
	cfg := config("a1")
	cfg.Fast = false
	a := launch(t, cfg, noProbes)
	b := launch(t, config("b1", a.Addr()), brisk, noProbes)
	awaitView(t, "a1 b1", a, b)
	if err := b.Close(); err != nil {
		t.Fatal(err)
	}
	awaitView(t, "a1 -b1", a)
}

func TestASeedMayStartLate(t *testing.T) {
	t.Parallel()
	var w network
	a := launch(t, config("a1"), brisk)
	cfg := config("b1", a.Addr())
	log := capture(&cfg)
	b := launch(t, cfg, brisk, w.attach, func(m *memberlist.Config) {
		w.cut.Store([2]string{m.Transport.(link).from, a.Addr()}, true)
	})
	eventually(t, "a join fails", func() bool { return log.count("gossip peer unreachable") > 0 })
	w.cut.Clear()
	awaitView(t, "a1 b1", a, b)
}

func TestRegionsReuniteAfterForgettingEachOther(t *testing.T) {
	t.Parallel()
	var w network
	// The only seed is gone before the partition, so only memory can heal it.
	seed := launch(t, config("s1"), brisk)
	var all []*Node
	var probes [4]probeCounter
	for i, name := range []string{"a1", "a2", "b1", "b2"} {
		all = append(all, launch(t, config(name, seed.Addr()), brisk, w.attach, probes[i].attach))
	}
	awaitView(t, "a1 a2 b1 b2 s1", all...)
	crash(seed)
	left, right := all[:2], all[2:]
	for _, a := range left {
		for _, b := range right {
			w.sever(a, b)
		}
	}
	awaitView(t, "a1 a2 -b1 -b2 -s1", left...)
	awaitView(t, "-a1 -a2 b1 b2 -s1", right...)
	// Memberlist purges the dead after each round of probes, now one probe long.
	for i := range probes {
		probes[i].count.Store(0)
	}
	for i := range probes {
		eventually(t, "the dead are purged", func() bool { return probes[i].count.Load() >= 3 })
	}
	left[0].Claim(1, []rangetable.Span{{End: "m"}})
	right[0].Claim(1, []rangetable.Span{{Start: "m"}})
	w.cut.Clear()
	awaitView(t, "a1 a2 b1 b2 -s1", all...)
	awaitOwner(t, "c", "a", all...)
	awaitOwner(t, "x", "b", all...)
}

// probeCounter counts a node's answered probes.
type probeCounter struct {
	memberlist.PingDelegate
	count atomic.Int64
}

func (p *probeCounter) attach(m *memberlist.Config) { p.PingDelegate, m.Ping = m.Ping, p }

func (p *probeCounter) NotifyPingComplete(peer *memberlist.Node, rtt time.Duration, ack []byte) {
	p.count.Add(1)
	p.PingDelegate.NotifyPingComplete(peer, rtt, ack)
}

func TestAKnownNameReturns(t *testing.T) {
	t.Parallel()
	for name, place := range map[string]func(cfg *Config, seed, old *Node){
		"at a new address":                func(cfg *Config, seed, _ *Node) { cfg.Seeds = []string{seed.Addr()} },
		"at its old address with no seed": func(cfg *Config, _, old *Node) { cfg.Listen = old.Addr() },
	} {
		t.Run(name, func(t *testing.T) {
			remembering := func(m *memberlist.Config) { m.GossipToTheDeadTime = 2 * patience }
			a := launch(t, config("a1"), brisk, remembering)
			old := launch(t, config("b1", a.Addr()), brisk)
			awaitView(t, "a1 b1", a, old)
			crash(old)
			cfg := config("b1")
			cfg.Self.Addr = "moved:2"
			place(&cfg, a, old)
			b := launch(t, cfg, brisk)
			eventually(t, "the new details are taken", func() bool { return a.Members()[1].Addr == "moved:2" })
			awaitView(t, "a1 b1", a, b)
		})
	}
}

func TestStrangersAreRefusedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change       func(*Config)
		label        string
		ours, theirs string
	}{
		"cluster":  {func(c *Config) { c.Cluster = "theirs" }, "theirs", refusedCluster, "may belong to another cluster"},
		"key":      {func(c *Config) { c.Key[0]++ }, "ours", refusedKey, refusedKey},
		"metadata": {func(c *Config) { c.Cluster = "theirs" }, "ours", "refused a gossip member", "refused a gossip member"},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := config("a1")
			ourLog := capture(&cfg)
			a := launch(t, cfg, brisk)
			a.Claim(1, []rangetable.Span{{}})
			cfg = config("x1", a.Addr())
			c.change(&cfg)
			theirLog := capture(&cfg)
			x := launch(t, cfg, brisk, func(m *memberlist.Config) { m.Label = c.label })
			eventually(t, "repeated refusals", func() bool {
				return ourLog.count("Stream connection") >= 4 && ourLog.count(c.ours) > 0 && theirLog.count(c.theirs) > 0
			})
			if ourLog.count(c.ours) != 1 || theirLog.count(c.theirs) != 1 {
				t.Errorf("logged %d and %d times", ourLog.count(c.ours), theirLog.count(c.theirs))
			}
			if _, learnt := x.Owner("k"); learnt || view(a) != "a1" || view(x) != "x1" {
				t.Errorf("views %q and %q; claim learnt: %v", view(a), view(x), learnt)
			}
		})
	}
}

func TestLargeClaimsReachEveryone(t *testing.T) {
	t.Parallel()
	var w network
	a := launch(t, config("a1"), brisk, w.attach)
	b := launch(t, config("b1", a.Addr()), brisk, w.attach)
	c := launch(t, config("c1", b.Addr()), brisk, w.attach)
	awaitView(t, "a1 b1 c1", a, b, c)
	w.sever(a, c) // c can only learn through b

	key := func(i int) rangetable.Key { return rangetable.Key(fmt.Sprintf("\xff\x00%04000d", i)) }
	var spans []rangetable.Span
	for i := 0; i < 400; i += 2 {
		spans = append(spans, rangetable.Span{Start: key(i), End: key(i + 1)})
	}
	a.Claim(5, spans)
	awaitOwner(t, string(key(250)), "a", a, b, c)
	awaitOwner(t, string(key(251)), "", a, b, c)
	awaitOwner(t, string(key(398)), "", a, b, c) // past the limit

	w.cut.Clear()
	late := launch(t, config("d1", c.Addr()), brisk)
	awaitOwner(t, string(key(250)), "a", late)
	b.Claim(6, []rangetable.Span{{Start: key(250)}})
	awaitOwner(t, string(key(250)), "b", a, b, c, late)
	b.Claim(7, nil)
	b.Claim(6, []rangetable.Span{{}})
	awaitOwner(t, string(key(250)), "a", a, b, c, late)
}

func TestBadMessagesChangeNothing(t *testing.T) {
	n := launch(t, config("a1"))
	for _, data := range []string{"", "{", `{"claim":{"spans":[[]]}}`, `{"digest":{}}`, strings.Repeat("[", maxMessage+1)} {
		n.receive([]byte(data))
	}
	if held := n.claims.versions(); len(held) != 0 {
		t.Fatalf("holds %v", held)
	}
}

func TestStartNamesTheCause(t *testing.T) {
	taken := launch(t, config("a1")).Addr()
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer udp.Close()
	const inUse = ": bind: address already in use"
	for cause, change := range map[string]func(*Config){
		taken + inUse:                    func(c *Config) { c.Listen = taken },
		udp.LocalAddr().String() + inUse: func(c *Config) { c.Listen = udp.LocalAddr().String() },
		`listen address ""`:              func(c *Config) { c.Listen = "" },
		`listen address ":0"`:            func(c *Config) { c.Listen = ":0" },
		"set an advertise address":       func(c *Config) { c.Advertise = "0.0.0.0:1" },
		"key must be 32":                 func(c *Config) { c.Key = nil },
		"cluster id":                     func(c *Config) { c.Cluster = "" },
		"member name":                    func(c *Config) { c.Self.Name = "" },
		"latitude":                       func(c *Config) { c.Self.Latitude = math.NaN() },
		"limit is 512":                   func(c *Config) { c.Self.Addr = strings.Repeat("h", 600) },
		`seed "localhost"`:               func(c *Config) { c.Seeds = []string{"localhost"} },
	} {
		cfg := config("b1")
		change(&cfg)
		n, err := Start(cfg)
		if err == nil {
			n.Close()
		}
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
