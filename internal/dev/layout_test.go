package dev

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/internal/topology"
)

func TestClustersGetDistinctPorts(t *testing.T) {
	layouts := make([]layout, 12)
	var wg sync.WaitGroup
	for i := range layouts {
		p := ports{}
		defer p.release()
		wg.Go(func() {
			layouts[i] = layout{Nodes: 3, Drives: 6}
			for range 5 {
				if _, err := layouts[i].addRegion(p); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	seen := map[int]bool{}
	for _, l := range layouts {
		for _, s := range l.Seats {
			for _, port := range []int{s.Port, s.Gossip, s.HTTP} {
				if port != 0 && (seen[port] || port <= lowestPort || port >= usualEphemeral || port == blockOf(port)) {
					t.Errorf("%s got port %d", s.Name, port)
				}
				seen[port] = true
			}
		}
	}
	if want := 12*5*21 + 1; len(seen) != want {
		t.Errorf("%d ports, want %d", len(seen), want)
	}
}

func TestSeatsWithoutHTTPGetPorts(t *testing.T) {
	p, l := ports{}, layout{Nodes: 1, Drives: 2}
	defer p.release()
	_, err := l.addRegion(p)
	must(t, err)
	for i := range l.Seats {
		l.Seats[i].HTTP = 0
	}
	must(t, l.addHTTP(p))
	_, err = l.addRegion(p)
	must(t, err)
	seen := map[int]bool{}
	for _, s := range l.Seats {
		seen[s.Port], seen[s.Gossip], seen[s.HTTP] = true, true, true
	}
	if want := 2*7 + 1; len(seen) != want {
		t.Errorf("%d ports, want %d: %+v", len(seen), want, l.Seats)
	}
}

func TestEveryCityMakesARegion(t *testing.T) {
	p, l := ports{}, layout{Nodes: 1, Drives: 3}
	defer p.release()
	for range cities {
		_, err := l.addRegion(p)
		must(t, err)
	}
	_, err := l.addRegion(p)
	refused(t, err, "at most")
	plan, err := topology.Plan(nil, l.topology(), topology.Settings{})
	must(t, err)
	if r := plan.Regions[2]; len(plan.Regions) < 32 || r.Name != "ap-south" || r.Servers[0].Name != "ap-south-s1" || r.Drives[2].Name != "ap-south-d3" {
		t.Errorf("%d regions, and the third is %+v", len(plan.Regions), r)
	}
}

func TestReclaimNamesATakenPort(t *testing.T) {
	p, l := ports{}, layout{Nodes: 1}
	defer p.release()
	_, err := l.addRegion(p)
	must(t, err)
	refused(t, l.reclaim(ports{}), "another kkv dev")
	squatter, err := net.ListenPacket("udp", loopback(l.Seats[0].Gossip))
	must(t, err)
	refused(t, l.reclaim(p), "port "+strconv.Itoa(l.Seats[0].Gossip)+" of us-east-s1 is taken")
	squatter.Close()
	must(t, patiently(func() error { return l.reclaim(p) }))
}

func TestImpossibleClusterLeavesNoLayout(t *testing.T) {
	dir := t.TempDir()
	_, err := Start(t.Context(), Options{Dir: dir, Drives: 2})
	refused(t, err, "has 2 and needs 3")
	if _, ok := errors.AsType[ShapeError](err); !ok || IsDir(dir) {
		t.Errorf("got a %T, and IsDir says %v", err, IsDir(dir))
	}
	must(t, os.WriteFile(filepath.Join(dir, topology.ClusterFile), nil, 0o644))
	_, err = Start(t.Context(), Options{Dir: dir})
	refused(t, err, "kkv dev did not make")
}
