package topology

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
)

const (
	announceTimeout = 15 * time.Second
	firstPause      = 100 * time.Millisecond
	longestPause    = 10 * time.Second
)

// Announce adds a drive that no topology lists to a region. It keeps trying until
// the region accepts the drive or ctx ends. The login is the drive's certificate.
func Announce(ctx context.Context, login api.Login, servers []string, region string, slot fsm.Slot, log *slog.Logger) {
	var logged string
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		info, err := announce(ctx, login, servers, region, slot)
		switch {
		case err == nil:
			log.Info("joined", "region", region, "name", info.Name)
			return
		case ctx.Err() == nil && err.Error() != logged:
			logged = err.Error()
			log.Warn("cannot join yet; will keep trying", "region", region, "err", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause/2 + rand.N(pause/2)): // a shelf of drives starts at once
		}
	}
}

func announce(ctx context.Context, login api.Login, servers []string, region string, slot fsm.Slot) (api.DriveInfo, error) {
	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	caller, hello, err := login.Dial(ctx, "", servers)
	if err != nil {
		return api.DriveInfo{}, err
	}
	defer caller.Close()
	if !slices.ContainsFunc(hello.Regions, func(r fsm.Region) bool { return r.Name == region }) {
		return api.DriveInfo{}, fmt.Errorf("cluster %s has no region %q", hello.Cluster, region)
	}
	return api.Tell(ctx, caller, region, api.DriveAdd, api.DriveAddArgs{Slot: slot, Rejoin: true})
}
