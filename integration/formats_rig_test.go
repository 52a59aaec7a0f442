package integration

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/server"
)

func patientContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), formatsPatience)
	t.Cleanup(cancel)
	return ctx
}

// userEnvironment lacks the settings of whoever runs the tests.
func userEnvironment() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "KKV_") })
}

// pack archives some of dir, without owners or times.
func pack(t *testing.T, archive, dir string, names ...string) {
	var packed bytes.Buffer
	zipper, err := gzip.NewWriterLevel(&packed, gzip.BestCompression)
	sure(t, err)
	w := tar.NewWriter(zipper)
	for _, name := range names {
		sure(t, fs.WalkDir(os.DirFS(dir), name, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return errors.Join(err, w.WriteHeader(&tar.Header{Name: path + "/", Mode: 0o700}))
			}
			data, err := os.ReadFile(filepath.Join(dir, path))
			sure(t, errors.Join(err, w.WriteHeader(&tar.Header{Name: path, Mode: 0o600, Size: int64(len(data))})))
			_, err = w.Write(data)
			return err
		}))
	}
	sure(t, errors.Join(w.Close(), zipper.Close(), os.MkdirAll(filepath.Dir(archive), 0o755), os.WriteFile(archive, packed.Bytes(), 0o644)))
}

// unpack returns a new folder with what is in an archive, but for the members that are not kept.
func unpack(t *testing.T, archive string, keep func(member string) bool) string {
	f, err := os.Open(archive)
	sure(t, err)
	defer f.Close()
	unzipped, err := gzip.NewReader(f)
	sure(t, err)
	dir, r := t.TempDir(), tar.NewReader(unzipped)
	for header, err := r.Next(); !errors.Is(err, io.EOF); header, err = r.Next() {
		sure(t, err)
		switch path, parts := filepath.Join(dir, header.Name), strings.Split(header.Name, "/"); {
		case len(parts) > 2 && !keep(parts[1]):
		case header.Typeflag == tar.TypeDir:
			sure(t, os.Mkdir(path, 0o700))
		default:
			data, err := io.ReadAll(r)
			sure(t, errors.Join(err, os.WriteFile(path, data, 0o600)))
		}
	}
	return dir
}

// freeSeats returns the addresses of three servers, which stay reserved until the test ends.
func freeSeats(t *testing.T) []topology.Server {
	donor := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, Engines: []string{drive.MemoryEngine}})
	for _, m := range donor.Members() {
		sure(t, donor.Kill(m.Name))
	}
	plan, err := topology.Existing(donor.Dir())
	sure(t, err)
	var seats []topology.Server
	for _, site := range plan.Regions {
		seats = append(seats, site.Servers...)
	}
	return seats
}

// revive runs the cluster in dir with every member at a new address, as if it had been
// moved to other machines, and returns once it is whole.
func revive(t *testing.T, dir string) *topology.Cluster {
	plan, err := topology.Existing(dir)
	sure(t, err)
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	for i, seat := range freeSeats(t) {
		site := &plan.Regions[i]
		site.Servers[0].Addr, site.Servers[0].Gossip = seat.Addr, seat.Gossip
		for j, slot := range site.Drives {
			d, err := drive.Open(drive.Config{Dir: filepath.Join(dir, "data", slot.Name), Listen: "127.0.0.1:0", Capacity: dev.DefaultCapacity, Memory: 20 << 20, Logger: log})
			sure(t, err)
			t.Cleanup(func() { sure(t, d.Close()) })
			site.Drives[j].Addr = d.Addr()
		}
	}
	var announcing sync.WaitGroup
	defer announcing.Wait()
	for _, site := range plan.Regions {
		name := site.Servers[0].Name
		s, err := server.Start(server.Config{Name: name, Dir: filepath.Join(dir, "data", name), Cluster: plan.ForServer(), Policy: stillPolicy, Fast: true, Logger: log})
		sure(t, err)
		t.Cleanup(func() { sure(t, s.Close()) })
		for _, d := range site.Drives {
			ctx := patientContext(t)
			announcing.Go(func() {
				topology.Announce(ctx, api.Login{}, []string{site.Servers[0].Addr}, site.Name, fsm.Slot{Name: d.Name, Addr: d.Addr}, log)
			})
		}
	}
	awaitSameCopies(t, plan)
	return plan
}

// awaitSameCopies waits until the cluster is healthy and idle, and all copies agree.
func awaitSameCopies(t *testing.T, plan *topology.Cluster) {
	t.Helper()
	cfg := plan.ForClient("")
	testutil.Eventually(t, formatsPatience, "all copies agree", func() error {
		ctx := patientContext(t)
		caller, _, err := api.Login{}.Dial(ctx, cfg.Cluster, cfg.Servers)
		if err != nil {
			return err
		}
		defer caller.Close()
		if status, err := api.Ask(ctx, caller, cfg.Region, api.Status, api.Header{}); err != nil || !status.Healthy || status.Jobs > 0 {
			return errors.Join(err, fmt.Errorf("%d jobs, and the problems %q", status.Jobs, status.Problems))
		}
		report, err := verify.Cluster(ctx, plan.ForServer().Secret, caller, cfg.Region)
		return errors.Join(err, report.Err())
	})
}
