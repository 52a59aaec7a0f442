package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/gossip"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	serversEach = 3
	// gossipLimit allows for news that a node misses, and gets only from a full exchange.
	gossipLimit = 10 * time.Minute
)

type gossipResult struct {
	Regions int `json:"regions"`
	// Converge is from the first start until every server knows every server and claim.
	// Spread is the same for one new claim, as a median.
	Converge float64 `json:"converge_s"`
	Spread   float64 `json:"spread_s"`
	// These are for one idle server, in one second.
	Bytes   float64 `json:"bytes_per_s"`
	Packets float64 `json:"packets_per_s"`
	CPU     float64 `json:"cpu_ms_per_s"`
}

// measureGossip runs real gossip nodes in this process.
func measureGossip(ctx context.Context, s *settings) error {
	var results []gossipResult
	for _, regions := range []int{s.scale(3, 2), s.scale(32, 3)} {
		g := &gossipers{regions: regions}
		r, err := g.measure(ctx, s)
		if g.close(); err != nil {
			return err
		}
		results = append(results, r)
	}
	fmt.Fprintf(s.report, "Gossip with production timing, %d servers in each region, in one process and with no delay. Idle figures are\n"+
		"for one server over %v. Traffic is all of the loopback interface's, so the machine must be quiet.\n\n", serversEach, idleWindow(s))
	table := show.NewTable(s.report, "REGIONS", "ALL KNOW ALL", "A CLAIM SPREADS", "BYTES/S", "PACKETS/S", "CPU MS/S")
	for _, r := range results {
		table.Row(strconv.Itoa(r.Regions), fmt.Sprintf("%.1f s", r.Converge), fmt.Sprintf("%.1f s", r.Spread),
			fmt.Sprintf("%.0f", r.Bytes), fmt.Sprintf("%.1f", r.Packets), fmt.Sprintf("%.2f", r.CPU))
	}
	table.Flush()
	return writeJSON(s, "gossip", results)
}

// idleWindow is a minute by default, which takes in the slow periodic work.
func idleWindow(s *settings) time.Duration { return 20 * s.duration }

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// gossipers are the servers of a cluster, region after region.
type gossipers struct {
	regions int
	nodes   []*gossip.Node
}

func regionName(i int) string { return fmt.Sprintf("region-%02d", i) }

func (g *gossipers) measure(ctx context.Context, s *settings) (r gossipResult, err error) {
	r.Regions = g.regions
	began := time.Now()
	if err := g.start(); err != nil {
		return r, err
	}
	if err := awaitWithin(ctx, gossipLimit, "gossip to converge", g.converged); err != nil {
		return r, err
	}
	r.Converge = time.Since(began).Seconds()
	fmt.Fprintf(s.progress, "%d regions converged in %.1f s\n", g.regions, r.Converge)
	var spreads []float64
	for i := range s.repeats {
		// A region takes over the last one's span.
		heir, span := i%(g.regions-1), rangetable.Share(g.regions-1, g.regions)
		began = time.Now()
		g.nodes[heir*serversEach].Claim(uint64(i+2), []rangetable.Span{rangetable.Share(heir, g.regions), span})
		if err := awaitWithin(ctx, gossipLimit, "a claim to spread", func(context.Context) error { return g.agree(span, heir) }); err != nil {
			return r, err
		}
		spreads = append(spreads, time.Since(began).Seconds())
	}
	r.Spread = median(spreads)
	if err := pause(ctx, idleWindow(s)/2); err != nil { // for the repeats of all that news to end
		return r, err
	}
	return r, g.idle(ctx, idleWindow(s), &r)
}

// start gives each node every address as a seed, as servers do.
func (g *gossipers) start() error {
	addrs, err := freeAddresses(g.regions * serversEach)
	if err != nil {
		return err
	}
	key := make([]byte, 32)
	_, _ = rand.Read(key) // never fails
	for i, addr := range addrs {
		region := i / serversEach
		self := gossip.Member{Name: fmt.Sprint(regionName(region), "-s", i%serversEach+1), Region: regionName(region), Addr: addr}
		node, err := gossip.Start(gossip.Config{Cluster: "0123456789abcdef", Key: key, Self: self, Listen: addr, Seeds: addrs})
		if err != nil {
			return err
		}
		if g.nodes = append(g.nodes, node); i%serversEach == 0 {
			node.Claim(1, []rangetable.Span{rangetable.Share(region, g.regions)})
		}
	}
	return nil
}

func (g *gossipers) converged(context.Context) error {
	for _, node := range g.nodes {
		if alive := len(slices.DeleteFunc(node.Members(), func(m gossip.Member) bool { return !m.Alive })); alive < len(g.nodes) {
			return fmt.Errorf("%s knows %d of %d servers", node.Addr(), alive, len(g.nodes))
		}
	}
	for region := range g.regions {
		if err := g.agree(rangetable.Share(region, g.regions), region); err != nil {
			return err
		}
	}
	return nil
}

func (g *gossipers) agree(span rangetable.Span, region int) error {
	for _, node := range g.nodes {
		if owner, _ := node.Owner(string(span.Start)); owner != regionName(region) {
			return fmt.Errorf("%s has %q as the owner of %v", node.Addr(), owner, span)
		}
	}
	return nil
}

func (g *gossipers) idle(ctx context.Context, window time.Duration, r *gossipResult) error {
	bytesBefore, packetsBefore, before := loopbackTraffic()
	used, err := spent(nil, func() error { return pause(ctx, window) })
	bytes, packets, after := loopbackTraffic()
	each := window.Seconds() * float64(len(g.nodes))
	r.Bytes, r.Packets, r.CPU = (bytes-bytesBefore)/each, (packets-packetsBefore)/each, milliseconds(used[clientKind])/each
	return errors.Join(before, err, after)
}

func loopbackTraffic() (bytes, packets float64, err error) {
	text, err := os.ReadFile("/proc/net/dev")
	if err != nil {
		return 0, 0, err
	}
	_, rest, _ := strings.Cut(string(text), " lo:")
	_, err = fmt.Sscan(rest, &bytes, &packets)
	return bytes, packets, err
}

func (g *gossipers) close() {
	var leaving sync.WaitGroup
	for _, node := range g.nodes {
		leaving.Go(func() { _ = node.Close() }) // there may be nobody left to tell
	}
	leaving.Wait()
}
