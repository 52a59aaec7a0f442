package server_test

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/kinetic/kinetictest"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func connect(t *testing.T, cfg kineticctl.Config) *kineticctl.Drive {
	d := kineticctl.New(cfg)
	t.Cleanup(func() { d.Close() })
	return d
}

func denied(t *testing.T, what string, err error) {
	t.Helper()
	if !errors.Is(err, kineticctl.ErrDenied) {
		t.Errorf("%s: got %v, want a denial", what, err)
	}
}

func TestDriveKeys(t *testing.T) {
	t.Parallel()
	cluster, ctx := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 4}), t.Context()
	addr := members(cluster, dev.Server)[0].Addr
	hello, err := ask(t, addr, api.Hello, api.Header{})
	must(t, err)
	unharmed := bystander(t, addr)
	record := kineticctl.Record{Key: []byte("key")}
	for _, m := range members(cluster, dev.Drive) { // a spare too
		factory := func() *kineticctl.Drive { return connect(t, kineticctl.Config{Addr: m.Addr}) }
		user := connect(t, kineticctl.Config{Addr: m.Addr, Identity: hello.DriveIdentity, Key: hello.DriveKey})
		epoch, err := user.ClusterVersion(ctx)
		must(t, err)
		do := func(d *kineticctl.Drive, op kineticctl.Op) error {
			_, err := d.Do(ctx, kineticctl.Request{Op: op, ClusterVersion: epoch, Record: record})
			return err
		}
		denied(t, "a read with the factory key", do(factory(), kineticctl.OpGet))
		denied(t, "a write with the factory key", do(factory(), kineticctl.OpPut))
		denied(t, "an erase with the factory PIN", factory().Erase(ctx, nil))

		if err := do(user, kineticctl.OpGet); !errors.Is(err, kineticctl.ErrNotFound) {
			t.Errorf("a client's read: %v", err)
		}
		denied(t, "a client's fence", user.SetClusterVersion(ctx, epoch, epoch+1))
		denied(t, "a client's delete", do(user, kineticctl.OpDelete))
		denied(t, "a client's range delete", user.DeleteRange(ctx, epoch, kineticctl.Range{}))
		everything := []kineticctl.Scope{{Permissions: kineticctl.AllPermissions()}}
		denied(t, "a client's ACL", user.SetACL(ctx, epoch, []kineticctl.ACL{{Identity: hello.DriveIdentity, Key: hello.DriveKey, Scopes: everything}}))
	}
	unharmed()
}

func newDrive(t *testing.T) string {
	t.Helper()
	d, err := drive.Open(drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Capacity: 64 << 20, Memory: 8 << 20, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d.Addr()
}

func TestUnfitDrivesAreRefused(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3})
	addr := members(cluster, dev.Server)[0].Addr

	used := newDrive(t)
	owner, record := connect(t, kineticctl.Config{Addr: used}), kineticctl.Record{Key: []byte("theirs"), Value: []byte("precious")}
	_, err := owner.Do(t.Context(), kineticctl.Request{Op: kineticctl.OpPut, Record: record})
	must(t, err)
	small := kinetictest.Serve(t, kinetictest.Script{
		Greet: func(c *kinetic.Command) { c.Body.GetLog.Limits.MaxKeySize = 1024 },
		Handle: func(s *kinetictest.Session, r *kinetictest.Request) {
			t.Errorf("a drive with short keys was sent %v", r.Header.Type)
			s.Close()
		},
	})
	for name, test := range map[string]struct{ addr, words string }{"used": {used, "not empty"}, "small": {small.Addr, "1024"}} {
		_, err := ask(t, addr, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Name: name, Addr: test.addr}})
		must(t, err)
		testutil.Eventually(t, patience, "the status says why "+name+" is refused", func() error {
			status, err := cluster.Status(t.Context())
			if err != nil {
				return err
			}
			for _, d := range status.Regions[0].Drives {
				if d.Name == name && d.Use == "pending" && strings.Contains(d.Error, test.words) {
					return nil
				}
			}
			return fmt.Errorf("the drives are %+v", status.Regions[0].Drives)
		})
	}
	result, err := owner.Do(t.Context(), kineticctl.Request{Op: kineticctl.OpGet, Record: kineticctl.Record{Key: record.Key}})
	must(t, err)
	same(t, result.Record.Value, record.Value)
}
