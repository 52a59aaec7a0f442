//go:build system && linux

package integration

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drill"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func TestSystemChaosWithDroppedPackets(t *testing.T) {
	if !inSandbox(t, "nft") {
		return
	}
	network := newNamespaces(t)
	kinds := []chaos.Kind{
		chaos.CutRegion, chaos.CutLeader, chaos.CutOneWay, chaos.CutOneWay, chaos.CutPair, chaos.CutPair,
		chaos.KillRegion, chaos.FreezeLeader, chaos.WipeDrive,
	}
	passDrill(t, drill.Options{Seed: 3, Kinds: kinds, Pace: 2 * time.Second, Network: network, Meddle: func(ctx context.Context, rig *chaos.Rig) error {
		// A leader that is deposed shows that the rules do cut.
		strike, err := rig.Aim(ctx, chaos.Fault{Kind: chaos.CutLeader})
		if err != nil {
			return err
		}
		what, err := rig.Inject(ctx, strike)
		leader, _, _ := strings.Cut(what, " ")
		waiting, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		err = errors.Join(err, chaos.Await(waiting, func() error {
			status, err := rig.Status(waiting)
			if now := status.Leaders[leader[:strings.LastIndexByte(leader, '-')]]; err == nil && (now == "" || now == leader) {
				err = fmt.Errorf("%s is cut off, and its region is led by %q", leader, now)
			}
			return err
		}))
		_, healErr := rig.Heal()
		return errors.Join(err, healErr)
	}})
}

// smallDisks gives every drive a file system of its own, with little more than the
// room that its engine keeps free.
type smallDisks struct {
	*chaos.Proxies
	mounted sync.Map
}

func (s *smallDisks) Attach(host dev.Member) ([]string, error) {
	if _, done := s.mounted.LoadOrStore(host.Dir, true); !done && host.Kind == dev.Drive {
		if err := errors.Join(os.MkdirAll(host.Dir, 0o700), syscall.Mount("tmpfs", host.Dir, "tmpfs", 0, "size=48m")); err != nil {
			return nil, err
		}
	}
	return s.Proxies.Attach(host)
}

func (s *smallDisks) unmount() {
	for dir := range s.mounted.Range {
		_ = syscall.Unmount(dir.(string), syscall.MNT_DETACH) // servers and clients have none
	}
}

// fillDisks takes every free byte of a region's drives, and returns the files that hold them.
func fillDisks(rig *chaos.Rig, region string) (files []string, err error) {
	for _, m := range slices.DeleteFunc(rig.Members(), func(m dev.Member) bool { return m.Kind != dev.Drive || m.Region != region }) {
		path := filepath.Join(m.Dir, ".filler")
		if err := os.WriteFile(path, make([]byte, 48<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			return files, errors.Join(fmt.Errorf("%s did not fill", m.Dir), err)
		}
		files = append(files, path)
	}
	return files, nil
}

func TestSystemChaosWithFullFileSystems(t *testing.T) {
	if !inSandbox(t) {
		return
	}
	disks, dir := &smallDisks{Proxies: chaos.NewProxies()}, t.TempDir()
	t.Cleanup(disks.unmount)
	passDrill(t, drill.Options{Dir: dir, Duration: 3 * time.Second, Kinds: []chaos.Kind{}, Network: disks, Meddle: func(ctx context.Context, rig *chaos.Rig) error {
		table := testutil.Client(t, rig.Cluster, "").Table("ledger")
		writes := 0
		await := func(what string, good func(error) bool) error {
			ctx, cancel := context.WithTimeout(ctx, time.Minute)
			defer cancel()
			return chaos.Await(ctx, func() error {
				ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
				defer cancel()
				writes++
				if _, err := table.Put(ctx, fmt.Append(nil, "probe-", writes), make([]byte, 1000)); !good(err) {
					return errors.Join(errors.New(what), err)
				}
				return nil
			})
		}
		succeeds := func(err error) bool { return err == nil }
		first, err := fillDisks(rig, rig.Regions[0])
		if err := errors.Join(err, await("with one region's disks full, a write should succeed", succeeds)); err != nil {
			return err
		}
		second, err := fillDisks(rig, rig.Regions[1])
		err = errors.Join(err, await("with two regions' disks full, a write should fail for want of space", func(err error) bool {
			return errors.Is(err, client.ErrNoSpace) || (errors.Is(err, client.ErrOutcomeUnknown) && strings.Contains(err.Error(), "no space"))
		}))
		for _, path := range slices.Concat(first, second) {
			err = errors.Join(err, os.Remove(path))
		}
		return errors.Join(err, await("with space freed, a write should succeed", succeeds))
	}})
}
