package kineticctl_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/kineticctl"
)

const (
	patience = 20 * time.Second
	// badTag is the CRC32C of none of the tests' values.
	badTag = "\xba\xd0\xba\xd0"
)

// kind is one of the four sorts of drive that the client must work with.
type kind string

const (
	simulator kind = "simulator"
	firmware  kind = "firmware"
	standard  kind = "standard" // our drive without its extensions
	extended  kind = "extended"
)

func eachKind(t *testing.T, test func(*testing.T, kind)) {
	for _, k := range []kind{simulator, firmware, standard, extended} {
		t.Run(string(k), func(t *testing.T) { test(t, k) })
	}
}

func eachFake(t *testing.T, test func(*testing.T, *fake)) {
	for _, k := range []kind{simulator, firmware} {
		t.Run(string(k), func(t *testing.T) { test(t, newFake(t, k == firmware)) })
	}
}

// start runs a new drive and returns its address.
func (k kind) start(t *testing.T) string {
	if k == simulator || k == firmware {
		return newFake(t, k == firmware).Addr
	}
	return openDrive(t, drive.Config{Standard: k == standard}).Addr()
}

func openDrive(t testing.TB, cfg drive.Config) *drive.Drive {
	t.Helper()
	if cfg.Dir == "" {
		cfg.Dir, cfg.Listen = t.TempDir(), "127.0.0.1:0"
	}
	cfg.Memory, cfg.Logger = 16<<20, slog.New(slog.DiscardHandler)
	d, err := drive.Open(cfg)
	must(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func client(t testing.TB, cfg kineticctl.Config) *kineticctl.Drive {
	d := kineticctl.New(cfg)
	t.Cleanup(func() { d.Close() })
	return d
}

func connect(t testing.TB, addr string) *kineticctl.Drive {
	return client(t, kineticctl.Config{Addr: addr})
}

// deadAddr is a loopback port that accepts and at once hangs up.
func deadAddr(t *testing.T) (addr string, dials <-chan struct{}) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	seen := make(chan struct{}, 1024)
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			seen <- struct{}{}
			conn.Close()
		}
	}()
	return l.Addr().String(), seen
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refused checks that err is of a kind, and says that nothing was applied.
func refused(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) || kineticctl.OutcomeUnknown(err) {
		t.Errorf("got %v, want a clean %q", err, want)
	}
}

func fenced(t *testing.T, err error, at int64) {
	t.Helper()
	var wrong *kineticctl.ClusterVersionError
	if !errors.As(err, &wrong) || wrong.Drive != at || kineticctl.OutcomeUnknown(err) {
		t.Errorf("got %v, want a drive at cluster version %d", err, at)
	}
}

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never happened: " + what)
		}
	}
}

func await[T any](t *testing.T, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func on(op kineticctl.Op, key string) kineticctl.Request {
	return kineticctl.Request{Op: op, Record: kineticctl.Record{Key: []byte(key)}}
}

func put(key, version string) kineticctl.Request {
	req := on(kineticctl.OpPut, key)
	req.Record.Version, req.Record.Value = []byte(version), []byte("value "+version)
	return req
}

func try(t *testing.T, d *kineticctl.Drive, req kineticctl.Request) error {
	_, err := d.Do(t.Context(), req)
	return err
}

func do(t *testing.T, d *kineticctl.Drive, req kineticctl.Request) kineticctl.Result {
	t.Helper()
	res, err := d.Do(t.Context(), req)
	must(t, err)
	return res
}

func versionOf(key string) string { return "v" + key[:min(len(key), 8)] }

// load creates the keys, all at once.
func load(t *testing.T, d *kineticctl.Drive, keys ...string) {
	t.Helper()
	errs := make(chan error, len(keys))
	for _, key := range keys {
		d.Start(put(key, versionOf(key)), func(_ kineticctl.Result, err error) { errs <- err })
	}
	for range keys {
		must(t, await(t, errs))
	}
}

// numbered returns n ascending keys of the given size, at least 5.
func numbered(n, size int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("%05d", i) + strings.Repeat("k", size-5)
	}
	return keys
}

// listAll pages through a range.
func listAll(t *testing.T, d *kineticctl.Drive, r kineticctl.Range, versions bool) (keys []string) {
	t.Helper()
	for {
		page := do(t, d, kineticctl.Request{Op: kineticctl.OpList, Range: r, Versions: versions})
		if r.Limit > 0 && len(page.Entries) > r.Limit {
			t.Fatalf("%d entries, over the limit of %d", len(page.Entries), r.Limit)
		}
		for _, e := range page.Entries {
			if keys = append(keys, string(e.Key)); versions && string(e.Version) != versionOf(string(e.Key)) {
				t.Fatalf("key %.20q has version %q", e.Key, e.Version)
			}
		}
		if !page.More {
			return keys
		}
		if last := page.Entries[len(page.Entries)-1].Key; r.Reverse {
			r.End = last
		} else {
			r.Start = slices.Concat(last, []byte{0})
		}
	}
}

func info(t *testing.T, d *kineticctl.Drive) kineticctl.Info {
	t.Helper()
	info, err := d.Info(t.Context())
	must(t, err)
	return info
}

func asBytes(keys ...string) (out [][]byte) {
	for _, key := range keys {
		out = append(out, []byte(key))
	}
	return out
}
