package integration

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
)

const (
	crowdLimit = 256
	// The first crowdLimit connections offer 768 MiB to a server, which may hold 256,
	// and the collector lets a heap double.
	serverGrowth, driveGrowth = 640 << 20, 192 << 20
)

// crowd is connections that stay open until the test ends.
type crowd struct {
	mu    sync.Mutex
	conns []net.Conn
	busy  atomic.Int64 // how many were told so
}

// swamp opens ten times the limit. The first ones start a large frame and never end it.
// Of the rest, half stay silent and half ask.
func (c *crowd) swamp(t *testing.T, addr string, large, small []byte, busy string) {
	var dialling errgroup.Group
	dialling.SetLimit(8)
	for i := range 10 * crowdLimit {
		dialling.Go(func() error {
			raw, err := net.DialTimeout("tcp", addr, securePatience)
			if err != nil {
				return err
			}
			c.mu.Lock()
			c.conns = append(c.conns, raw)
			c.mu.Unlock()
			conn, reply := tls.Client(raw, unchecked()), make([]byte, 512)
			if err := raw.SetDeadline(time.Now().Add(securePatience)); i < crowdLimit {
				_, _ = conn.Write(large) // it may be cut off
			} else if err == nil && i%2 == 0 {
				_, _ = conn.Write(small)
				if n, _ := conn.Read(reply); bytes.Contains(reply[:n], []byte(busy)) {
					c.busy.Add(1)
				}
			}
			return nil
		})
	}
	sure(t, dialling.Wait())
}

func (c *crowd) leave() {
	for _, conn := range c.conns {
		conn.Close()
	}
}

func peakMemory(t *testing.T, m dev.Member) int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.PID))
	sure(t, err)
	kib, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	sure(t, err)
	return kib << 10
}

// It is not parallel: the crowd takes both the machine's cores and its ports.
func TestTenTimesTheConnectionLimit(t *testing.T) {
	r := newSecureRig(t, dev.Options{Regions: 1, Drives: 3, Binary: testutil.Binary(t), Prepare: func(m dev.Member) ([]string, error) {
		return append(m.Argv, "--max-connections", strconv.Itoa(crowdLimit)), nil
	}})
	sure(t, failureOf(r.admin.Put(t.Context(), []byte("k"), nil, client.WaitAll())))
	status, err := r.Status(t.Context())
	sure(t, err)
	servers, drive := r.of(dev.Server), r.of(dev.Drive)[0]
	leader := servers[slices.IndexFunc(servers, func(m dev.Member) bool { return m.Name == status.Leaders[usEast] })]
	terms := func() int {
		log, err := os.ReadFile(leader.Log)
		sure(t, err)
		return bytes.Count(log, []byte("msg=leading"))
	}
	elected := terms()

	token := r.Login().Token
	login := append([]byte("\x94\x00\x00\xa4auth\x91\x81\xa5token\xd9"), append([]byte{byte(len(token))}, token...)...)
	const size = 1 << 20
	request := binary.BigEndian.AppendUint32([]byte("\x94\x00\x01\xa3put\x91\x81\xa5value\xc6"), 3*size)
	frame := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{'F'}, size), size)
	for _, c := range []struct {
		dev.Member
		large, small []byte
		growth       int
	}{
		{leader, slices.Concat(login, request, make([]byte, 3*size-1)), login, serverGrowth},
		{drive, append(frame, make([]byte, size)...), nil, driveGrowth},
	} {
		before, mob := peakMemory(t, c.Member), new(crowd)
		t.Cleanup(mob.leave)
		mob.swamp(t, c.Addr, c.large, c.small, "limit of 256 connections")
		grown := peakMemory(t, c.Member) - before
		t.Logf("%s grew by %d MiB, and told %d connections that it is busy", c.Name, grown>>20, mob.busy.Load())
		if grown > c.growth || mob.busy.Load() == 0 {
			t.Errorf("it may grow by %d MiB, and must tell some", c.growth>>20)
		}
		sure(t, failureOf(r.admin.Put(t.Context(), []byte("k"), nil, client.WaitAll())))
		r.reachAsServer(t, c.Member)
		mob.leave()
	}

	testutil.Eventually(t, securePatience, "the leader takes new clients", func() error {
		return failureOf(callOn(t, r.pool(t, token), leader, api.Hello, api.Header{}))
	})
	status, err = r.Status(t.Context())
	sure(t, errors.Join(err, unless(status.Healthy && status.Leaders[usEast] == leader.Name && terms() == elected,
		"%s led, and has begun %d more terms; now %v leads, with the problems %q", leader.Name, terms()-elected, status.Leaders, status.Problems)))
}

// reachAsServer shows that a new connection from one of the cluster's servers finds room.
func (r *secureRig) reachAsServer(t *testing.T, m dev.Member) {
	keyring, err := pki.Load(r.of(dev.Server)[0].TLS)
	sure(t, err)
	if m.Kind == dev.Drive {
		d := kineticctl.New(fleet.Access{Secret: r.secret, TLS: keyring.Client(pki.Drive)}.Admin(m.Addr, ""))
		sure(t, errors.Join(failureOf(d.ClusterVersion(t.Context())), d.Close()))
		return
	}
	pool := rpc.Login{TLS: keyring.Client(pki.Server), Token: r.secret.Token(fleet.ClientIdentity)}.NewPool()
	defer pool.Close()
	sure(t, failureOf(callOn(t, pool, m, api.RaftState, api.Header{})))
}
