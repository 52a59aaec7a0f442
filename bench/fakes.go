package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/topology"
)

const (
	// fakesCommand, with a directory and a number of drives, makes this program play
	// all of a world but the leader of region 0. So none of that counts as the leader's.
	fakesCommand = "fakes"
	worldFile    = "world.json"
	// probesMethod gives a probeCount.
	probesMethod = "probes"
)

// probeCount is how many health checks have been answered, and by how many drives.
type probeCount struct {
	Checks int64 `msgpack:"checks"`
	Drives int64 `msgpack:"drives"`
}

// serveFakes leaves its sockets to the end of the process.
func serveFakes(ctx context.Context, dir, count string) error {
	drives, err := strconv.Atoi(count)
	if err != nil {
		return err
	}
	var w world
	var checks, checked atomic.Int64
	for i := range drives {
		first := sync.OnceFunc(func() { checked.Add(1) })
		count := func() {
			first()
			checks.Add(1)
		}
		addr, err := listen(func(conn net.Conn) { fakeDrive(conn, i, count) })
		if err != nil {
			return fmt.Errorf("drive %d of %d, which each need two open files: %w", i+1, drives, err)
		}
		w.Drives = append(w.Drives, addr)
	}
	peers := rpc.NewServer(slog.Default())
	if w.Peers, err = listen(peers.ServeConn); err != nil {
		return err
	}
	answers := map[string]api.SyncResult{}
	for region := 1; region < worldRegions; region++ {
		s, err := w.state(region)
		if err != nil {
			return err
		}
		answers[s.Region] = api.SyncResult{
			Regions: s.Regions, Digest: jobs.Digest(jobs.Shared(s, regionName(0))), Report: jobs.Report(s, regionName(0), halfFull(s)), Credentials: s.CredentialsDigest(),
		}
	}
	rpc.Handle(peers, string(api.PeerSync), func(_ context.Context, args api.SyncArgs) (api.SyncResult, error) { return answers[args.Region], nil })
	rpc.Handle(peers, probesMethod, func(context.Context, api.Empty) (probeCount, error) {
		return probeCount{checks.Load(), checked.Load()}, nil
	})
	text, err := json.Marshal(w)
	if err == nil {
		err = topology.WriteFile(filepath.Join(dir, worldFile), text, 0o644)
	}
	if err == nil {
		<-ctx.Done()
	}
	return err
}

func listen(serve func(net.Conn)) (addr string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				slog.Error("cannot accept", "error", err)
				return
			}
			go serve(conn)
		}
	}()
	return listener.Addr().String(), nil
}

// fakeDrive says that it is half full. It hangs up on any other request, as a leader at
// rest should make none.
func fakeDrive(conn net.Conn, i int, count func()) {
	defer conn.Close()
	success, epoch := kinetic.NewStatus(kinetic.StatusSuccess, ""), int64(worldEpoch(i))
	header := kinetic.Header{ConnectionID: kinetic.Some[int64](1), ClusterVersion: kinetic.Some(epoch)}
	greeting := kinetic.Command{Header: header, Status: success, Body: kinetic.Body{GetLog: &kinetic.GetLog{
		Configuration: &kinetic.Configuration{WorldWideName: []byte(worldWWN(0, i))}, Limits: &kinetic.Limits{},
	}}}
	signer := kinetic.NewSigner(fleet.AdminIdentity, worldSecret.DriveKey(fleet.AdminIdentity))
	frame := kinetic.Frame{Auth: kinetic.AuthUnsolicited, Command: greeting.Append(nil)}
	for r := bufio.NewReader(conn); ; {
		encoded, err := frame.Append(nil)
		if err == nil {
			_, err = conn.Write(encoded)
		}
		if err == nil {
			frame, err = kinetic.ReadFrame(r)
		}
		var request kinetic.Command
		if err != nil || request.Decode(frame.Command) != nil || request.Body.GetLog == nil {
			return
		}
		reply := kinetic.Command{Header: header, Status: kinetic.NewStatus(kinetic.StatusVersionFailure, "")}
		reply.Header.AckSequence, reply.Header.Type = request.Header.Sequence, request.Header.Type.Response()
		if request.Header.ClusterVersion.V == epoch {
			reply.Status, reply.Body.GetLog = success, &kinetic.GetLog{Capacity: &kinetic.Capacity{NominalBytes: worldCapacity, PortionFull: 0.5}}
			count()
		}
		frame = signer.Sign(&reply, nil)
	}
}
