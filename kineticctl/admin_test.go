package kineticctl_test

import (
	"crypto/tls"
	"errors"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func wantVersion(t *testing.T, d *kineticctl.Drive, want int64) {
	t.Helper()
	if got, err := d.ClusterVersion(t.Context()); err != nil || got != want {
		t.Errorf("cluster version %d, %v; want %d", got, err, want)
	}
}

func TestFencing(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		addr, ctx := k.start(t), t.Context()
		d := connect(t, addr)
		refused(t, d.Fence(ctx, 5), kineticctl.ErrUnfenced)
		wantVersion(t, d, 0)
		must(t, d.SetClusterVersion(ctx, 0, 5))
		must(t, d.SetClusterVersion(ctx, 0, 5))
		fenced(t, d.SetClusterVersion(ctx, 4, 9), 5)
		fenced(t, try(t, d, put("k", "1")), 5)
		fenced(t, try(t, connect(t, addr), put("k", "1")), 5)
		must(t, d.Fence(ctx, 3))
		wantVersion(t, d, 5)

		var wg sync.WaitGroup
		for i := range int64(8) {
			wg.Go(func() {
				if err := connect(t, addr).Fence(ctx, 1<<40+i); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		wantVersion(t, d, 1<<40+7)
	})
}

func TestFenceOutlastsASimultaneousSetup(t *testing.T) {
	f := newFake(t, false)
	d := connect(t, f.Addr)
	must(t, d.SetClusterVersion(t.Context(), 0, 1))
	f.setHook(func(s *session, r *request) bool {
		if r.Header.Type != kinetic.TypeSetup {
			return false
		}
		f.version, f.hook = 2, nil // both succeeded, and the lower landed last
		s.Answer(r.Reply(kinetic.StatusSuccess), nil)
		return true
	})
	must(t, d.Fence(t.Context(), 3))
	wantVersion(t, d, 3)
}

func acl(identity int64, key string) kineticctl.ACL {
	return kineticctl.ACL{Identity: identity, Key: []byte(key), Scopes: []kineticctl.Scope{{Permissions: kineticctl.AllPermissions()}}}
}

func enrolment(addr string, admin int64) (kineticctl.Config, kineticctl.Enrolment) {
	return kineticctl.Config{Addr: addr, Identity: admin, Key: []byte("secret")}, kineticctl.Enrolment{
		ACLs: []kineticctl.ACL{acl(1, "secret"), acl(2, "secret")}, ErasePIN: []byte("pin"),
		MinKeySize: 1024, MinValueSize: 1 << 20, MinVersionSize: 128,
	}
}

func TestEnrol(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		for _, identity := range []int64{1, 2} {
			addr, ctx := k.start(t), t.Context()
			cfg, e := enrolment(addr, identity)
			first, err := kineticctl.Enrol(ctx, cfg, e)
			must(t, err)
			refused(t, try(t, connect(t, addr), put("k", "1")), kineticctl.ErrDenied)
			admin := client(t, cfg)
			refused(t, admin.SetErasePIN(ctx, 0, nil, []byte("other")), kineticctl.ErrDenied)

			must(t, admin.SetClusterVersion(ctx, 0, 7))
			again, err := kineticctl.Enrol(ctx, cfg, e)
			if err != nil || again.WWN == "" || again.WWN != first.WWN || first.ClusterVersion != 0 || again.ClusterVersion != 7 {
				t.Errorf("first %+v, then %+v, %v", first, again, err)
			}

			cfg.Key, e.ACLs = []byte("foreign"), []kineticctl.ACL{acl(1, "foreign"), acl(2, "foreign")}
			_, err = kineticctl.Enrol(ctx, cfg, e)
			refused(t, err, kineticctl.ErrDenied)
			wantVersion(t, admin, 7)
		}
	})
}

func TestEnrolRefusalsChangeNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		addr, ctx := k.start(t), t.Context()
		d := connect(t, addr)
		refuse := func(want error, change func(*kineticctl.Enrolment)) {
			t.Helper()
			cfg, e := enrolment(addr, 2)
			change(&e)
			_, err := kineticctl.Enrol(ctx, cfg, e)
			refused(t, err, want)
			wantVersion(t, d, 0)
		}
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.MinKeySize = 4097 })
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.MinValueSize++ })
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.MinVersionSize = 2049 })
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.ACLs = e.ACLs[1:] })
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.ACLs = e.ACLs[:1] })
		refuse(kineticctl.ErrInvalid, func(e *kineticctl.Enrolment) { e.ACLs = append(e.ACLs, e.ACLs[0]) })
		load(t, d, "\xff")
		refuse(kineticctl.ErrNotEmpty, func(*kineticctl.Enrolment) {})
		must(t, d.DeleteRange(ctx, 0, kineticctl.Range{}))
		must(t, d.SetErasePIN(ctx, 0, nil, []byte("foreign")))
		refuse(kineticctl.ErrDenied, func(*kineticctl.Enrolment) {})
	})
}

func TestEnrolResumesAfterAnyStep(t *testing.T) {
	for _, isFirmware := range []bool{false, true} {
		for cutAt, cut := 1, true; cut; cutAt++ {
			f, seen := newFake(t, isFirmware), 0
			f.setHook(func(s *session, _ *request) bool {
				if seen++; seen == cutAt {
					s.Close() // applied, but never answered
				}
				return false
			})
			cfg, e := enrolment(f.Addr, 2)
			_, err := kineticctl.Enrol(t.Context(), cfg, e)
			f.locked(func() { cut, f.hook = seen >= cutAt, nil })
			if cut == (err == nil) {
				t.Fatalf("cut at request %d of %d: %v", cutAt, seen, err)
			}
			_, err = kineticctl.Enrol(t.Context(), cfg, e)
			must(t, err)
			f.locked(func() {
				if string(f.erasePIN) != "pin" || string(f.keys[1]) != "secret" || string(f.keys[2]) != "secret" {
					t.Errorf("cut at request %d: PIN %q, keys %v", cutAt, f.erasePIN, f.keys)
				}
			})
		}
	}
}

func TestScopes(t *testing.T) {
	server := openDrive(t, drive.Config{})
	scoped := kineticctl.ACL{Identity: 2, Key: []byte("app"), Scopes: []kineticctl.Scope{
		{Offset: 1, Value: []byte("open"), Permissions: []kineticctl.Permission{kineticctl.PermWrite}},
		{Value: []byte("tls"), Permissions: []kineticctl.Permission{kineticctl.PermWrite}, TLSRequired: true},
	}}
	must(t, connect(t, server.Addr()).SetACL(t.Context(), 0, []kineticctl.ACL{acl(1, "admin"), scoped}))
	cfg := kineticctl.Config{Addr: server.Addr(), Identity: 2, Key: scoped.Key}
	plain := client(t, cfg)
	do(t, plain, put("/open", "1"))
	refused(t, try(t, plain, on(kineticctl.OpGet, "/open")), kineticctl.ErrDenied)
	refused(t, try(t, plain, put("tls", "1")), kineticctl.ErrDenied)

	cfg.Addr, cfg.TLS = server.TLSAddr(), &tls.Config{InsecureSkipVerify: true}
	do(t, client(t, cfg), put("tls", "1"))
	cfg.TLS = &tls.Config{}
	var untrusted *tls.CertificateVerificationError
	if err := client(t, cfg).SetACL(t.Context(), 0, []kineticctl.ACL{scoped}); !errors.As(err, &untrusted) {
		t.Errorf("with verification on: %v", err)
	}
}

func TestLockAndErase(t *testing.T) {
	addr, ctx, pin := extended.start(t), t.Context(), []byte("pin")
	cfg, e := enrolment(addr, 2)
	_, err := kineticctl.Enrol(ctx, cfg, e)
	must(t, err)
	d := client(t, cfg)
	load(t, d, "k")
	must(t, d.SetLockPIN(ctx, 0, nil, pin))
	must(t, d.Lock(ctx, pin))
	refused(t, try(t, client(t, cfg), put("locked", "1")), kineticctl.ErrLocked)
	refused(t, d.Unlock(ctx, []byte("wrong")), kineticctl.ErrDenied)
	must(t, d.Unlock(ctx, pin))
	must(t, d.Unlock(ctx, pin))
	do(t, client(t, cfg), on(kineticctl.OpGet, "k"))

	refused(t, d.Erase(ctx, nil), kineticctl.ErrDenied)
	must(t, d.Erase(ctx, e.ErasePIN))
	refused(t, try(t, connect(t, addr), on(kineticctl.OpGet, "k")), kineticctl.ErrNotFound)
	must(t, connect(t, addr).SecureErase(ctx, nil))
}
