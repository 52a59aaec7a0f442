package client

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/internal/wan"
)

const (
	// atlasRefresh is how often a client asks for new regions and addresses.
	atlasRefresh = time.Minute
	helloTimeout = 2 * time.Second
	// unknownDistance, half way round the Earth, is that of a region not heard of yet.
	unknownDistance = 20000
)

// atlas is the cluster's regions as seen from the client's own.
type atlas struct {
	caller  *api.Caller
	home    string
	regions atomic.Pointer[[]fsm.Region]
	latency atomic.Pointer[wan.Map] // see slowDown
}

func newAtlas(caller *api.Caller, home string, regions []fsm.Region) *atlas {
	a := &atlas{caller: caller, home: home}
	a.regions.Store(&regions)
	return a
}

func (a *atlas) find(name string) (fsm.Region, bool) {
	regions := *a.regions.Load()
	if i := slices.IndexFunc(regions, func(r fsm.Region) bool { return r.Name == name }); i >= 0 {
		return regions[i], true
	}
	return fsm.Region{}, false
}

func (a *atlas) distance(name string) float64 {
	home, _ := a.find(a.home)
	switch there, ok := a.find(name); {
	case name == a.home:
		return 0
	case ok:
		// The extra kilometre puts home first even among regions at one spot.
		return 1 + placement.GreatCircle(home.Latitude, home.Longitude, there.Latitude, there.Longitude)
	}
	return unknownDistance
}

// nearestFirst names the regions that have not been evicted.
func (a *atlas) nearestFirst() []string {
	var names []string
	for _, region := range *a.regions.Load() {
		if region.Standing != fsm.Evicted {
			names = append(names, region.Name)
		}
	}
	slices.SortStableFunc(names, func(x, y string) int { return cmp.Compare(a.distance(x), a.distance(y)) })
	return names
}

// refresh takes the list of the nearest region that answers.
func (a *atlas) refresh(ctx context.Context) {
	for _, region := range a.nearestFirst() {
		ask, cancel := context.WithTimeout(ctx, helloTimeout)
		hello, err := api.Ask(ask, a.caller, region, api.Hello, api.Header{})
		cancel()
		if err == nil {
			a.caller.Learn(hello.Regions...)
			a.regions.Store(&hello.Regions)
			a.latency.Store(&hello.Latency)
			return
		}
	}
}

func (a *atlas) run(ctx context.Context) {
	for sleep(ctx, atlasRefresh) == nil {
		a.refresh(ctx)
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
