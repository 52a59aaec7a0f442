package kineticctl_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func wantStatuses(t *testing.T, got []error, want ...error) {
	t.Helper()
	if !slices.EqualFunc(got, want, errors.Is) {
		t.Errorf("statuses %v, want %v", got, want)
	}
}

func wantRecord(t *testing.T, d *kineticctl.Drive, clusterVersion int64, key, version string) {
	t.Helper()
	req := on(kineticctl.OpGet, key)
	req.ClusterVersion = clusterVersion
	if got := do(t, d, req).Record; string(got.Version) != version || string(got.Value) != "value "+version {
		t.Errorf("%s: got %q, want version %s", key, got, version)
	}
}

func TestStandardPush(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		peerAddr, ctx := k.start(t), t.Context()
		source, peer := connect(t, k.start(t)), connect(t, peerAddr)
		load(t, source, "new", "clash", "late")
		do(t, peer, put("clash", "theirs"))
		p := kineticctl.Push{Addr: peerAddr, WWN: "another", Keys: asBytes("clash", "absent", "new")}
		_, err := source.Push(ctx, 0, p)
		refused(t, err, kineticctl.ErrWrongDrive)
		p.WWN = info(t, peer).WWN
		_, err = source.Push(ctx, 4, p)
		fenced(t, err, 0)

		statuses, err := source.Push(ctx, 0, p)
		must(t, err)
		wantStatuses(t, statuses, kineticctl.ErrVersionMismatch, kineticctl.ErrNotFound, nil)
		wantRecord(t, peer, 0, "clash", "theirs")
		wantRecord(t, peer, 0, "new", "vnew")

		must(t, peer.SetClusterVersion(ctx, 0, 1))
		p.Keys = asBytes("late")
		statuses, err = source.Push(ctx, 0, p)
		must(t, err)
		wantStatuses(t, statuses, kineticctl.ErrPeerClusterVersion)

		p.Addr, _ = deadAddr(t)
		p.WWN = ""
		statuses, err = source.Push(ctx, 0, p)
		wantStatuses(t, append(statuses, err), kineticctl.ErrPeerUnreachable, kineticctl.ErrPeerUnreachable)
		p.Addr = "no port"
		_, err = source.Push(ctx, 0, p)
		refused(t, err, kineticctl.ErrInvalid)
	})
}

func TestExtendedPush(t *testing.T) {
	peerAddr, ctx := extended.start(t), t.Context()
	source, peer := connect(t, extended.start(t)), connect(t, peerAddr)
	load(t, source, "new", "older", "newer")
	do(t, peer, put("older", "a"))
	do(t, peer, put("newer", "z"))
	must(t, peer.SetClusterVersion(ctx, 0, 9))
	p := kineticctl.Push{Addr: peerAddr, WWN: "another", Keys: asBytes("new", "older", "newer"), Extended: true, PeerClusterVersion: 8}

	_, err := connect(t, standard.start(t)).Push(ctx, 0, p)
	refused(t, err, kineticctl.ErrUnsupported)
	if _, err = source.Push(ctx, 0, p); !errors.Is(err, kineticctl.ErrPeerUnreachable) {
		t.Errorf("to the wrong drive: %v", err)
	}
	p.WWN = info(t, peer).WWN
	statuses, _ := source.Push(ctx, 0, p)
	wantStatuses(t, statuses, slices.Repeat([]error{kineticctl.ErrPeerClusterVersion}, 3)...)
	p.PeerClusterVersion = 9
	statuses, err = source.Push(ctx, 0, p)
	wantStatuses(t, append(statuses, err), nil, nil, nil, nil)
	wantRecord(t, peer, 9, "new", "vnew")
	wantRecord(t, peer, 9, "older", "volder")
	wantRecord(t, peer, 9, "newer", "z")
}

func TestPushLargerThanAnEnvelope(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		peerAddr, keys := k.start(t), numbered(1200, 1024)
		source := connect(t, k.start(t))
		load(t, source, keys[:1199]...)
		statuses, err := source.Push(t.Context(), 0, kineticctl.Push{Addr: peerAddr, Keys: asBytes(keys...), Extended: k == extended})
		must(t, err)
		wantStatuses(t, statuses, append(make([]error, 1199), kineticctl.ErrNotFound)...)
		if got := listAll(t, connect(t, peerAddr), kineticctl.Range{}, true); !slices.Equal(got, keys[:1199]) {
			t.Errorf("the peer has %d keys", len(got))
		}
	})
}

func TestLongPushHoldsNothingUp(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second // which every other request has to meet
	pushing, release := make(chan struct{}, 2), make(chan struct{})
	server := scripted(t, func(s *session, r *request) { // in order, like the simulator
		reply := r.Reply(kinetic.StatusSuccess)
		if r.Header.Type == kinetic.TypePush {
			pushing <- struct{}{}
			select {
			case <-release:
			case <-t.Context().Done():
			}
			reply.Body.P2P = &kinetic.P2POperation{Operations: []kinetic.Operation{{Status: reply.Status}}}
		}
		s.Answer(reply, nil)
	})
	d, pushed := client(t, kineticctl.Config{Addr: server.Addr, Timeout: timeout}), make(chan error, 1)
	push := func(ctx context.Context) {
		_, err := d.Push(ctx, 0, kineticctl.Push{Addr: server.Addr, Keys: asBytes("k")})
		pushed <- err
	}
	go push(t.Context())
	await(t, pushing)
	began := time.Now()
	eventually(t, "the push outlasts the timeout", func() bool {
		do(t, d, on(kineticctl.OpNoop, ""))
		return time.Since(began) > timeout*3/2
	})
	release <- struct{}{}
	must(t, await(t, pushed))

	ctx, cancel := context.WithCancel(t.Context())
	go push(ctx)
	await(t, pushing)
	cancel()
	if err := await(t, pushed); !errors.Is(err, context.Canceled) || !kineticctl.OutcomeUnknown(err) {
		t.Errorf("cancelled push: %v", err)
	}
}

func TestExpiredPushOnFirmware(t *testing.T) {
	f := newFake(t, true)
	f.setHook(func(s *session, r *request) bool {
		if seconds := r.Header.Timeout; seconds < 30 || seconds > 60 {
			t.Errorf("timeout of %d seconds", seconds)
		}
		reply := r.Reply(kinetic.StatusExpired)
		reply.Body.P2P = &kinetic.P2POperation{}
		for _, code := range []kinetic.StatusCode{kinetic.StatusSuccess, kinetic.StatusRemoteConnectionError, kinetic.StatusNotAttempted} {
			reply.Body.P2P.Operations = append(reply.Body.P2P.Operations, kinetic.Operation{Status: kinetic.NewStatus(code, "")})
		}
		s.Answer(reply, nil)
		return true
	})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	got, err := connect(t, f.Addr).Push(ctx, 0, kineticctl.Push{Addr: f.Addr, Keys: asBytes("a", "b", "c")})
	if !kineticctl.OutcomeUnknown(err) || got[0] != nil || !kineticctl.OutcomeUnknown(got[1]) || got[2] == nil || kineticctl.OutcomeUnknown(got[2]) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestDeleteRange(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d, keys, ctx := connect(t, k.start(t)), numbered(1000, 5), t.Context()
		load(t, d, keys...)
		inner := kineticctl.Range{Start: []byte(keys[2]), End: []byte(keys[997]), Limit: 1, Reverse: true}
		fenced(t, d.DeleteRange(ctx, 1, inner), 0)
		must(t, d.DeleteRange(ctx, 0, kineticctl.Range{Start: inner.End, End: inner.Start}))
		must(t, d.DeleteRange(ctx, 0, inner))
		if got := listAll(t, d, kineticctl.Range{}, true); !slices.Equal(got, slices.Concat(keys[:2], keys[997:])) {
			t.Errorf("left: %q", got)
		}
		must(t, d.DeleteRange(ctx, 0, kineticctl.Range{}))
		if got := listAll(t, d, kineticctl.Range{}, false); got != nil {
			t.Errorf("left: %q", got)
		}
	})
}

func TestDeleteRangeFlushesAndOwnsUp(t *testing.T) {
	eachFake(t, func(t *testing.T, f *fake) {
		d := connect(t, f.Addr)
		load(t, d, "a", "b", "c", "d")
		must(t, d.DeleteRange(t.Context(), 0, kineticctl.Range{End: []byte("c")}))
		f.locked(func() {
			if len(f.unflushed) > 0 {
				t.Error("deletes were not flushed")
			}
		})
		f.setHook(func(*session, *request) bool {
			if len(f.records) == 1 {
				f.version = 2
			}
			return false
		})
		var wrong *kineticctl.ClusterVersionError
		if err := d.DeleteRange(t.Context(), 0, kineticctl.Range{}); !errors.As(err, &wrong) || !kineticctl.OutcomeUnknown(err) {
			t.Errorf("fenced midway: %v", err)
		}
	})
}

func TestMediaScan(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		load(t, d, "a", "c", "g")
		for _, key := range []string{"b", "d", "e", "f", "z"} {
			req := put(key, "1")
			req.Record.Tag, req.Record.Algorithm = []byte(badTag), kineticctl.CRC32C
			do(t, d, req)
		}
		for _, c := range []struct {
			r    kineticctl.Range
			want string
		}{
			{kineticctl.Range{}, "bdefz"},
			{kineticctl.Range{Limit: 2}, "bdefz"},
			{kineticctl.Range{Start: []byte("d"), End: []byte("z"), Limit: 1}, "def"},
			{kineticctl.Range{Start: []byte("h"), End: []byte("i")}, ""},
		} {
			got := ""
			for steps, more := 0, true; more; steps++ {
				damaged, next, err := d.MediaScan(t.Context(), 0, c.r)
				if err != nil || steps > 10 {
					t.Fatalf("step %d: %v", steps, err)
				}
				got += string(slices.Concat(damaged...))
				c.r.Start, more = next, next != nil
			}
			if got != c.want {
				t.Errorf("damaged: %q, want %q", got, c.want)
			}
		}
	})
}
