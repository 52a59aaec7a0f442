package kineticctl

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"strconv"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Permission is a right that a Scope grants.
type Permission int32

// The permissions. The first four apply to keys, the rest to the whole drive.
const (
	PermRead     Permission = 0
	PermWrite    Permission = 1
	PermDelete   Permission = 2
	PermRange    Permission = 3
	PermSetup    Permission = 4
	PermP2P      Permission = 5
	PermGetLog   Permission = 7
	PermSecurity Permission = 8
	PermPower    Permission = 9
)

// AllPermissions returns every permission.
func AllPermissions() []Permission {
	return []Permission{
		PermRead, PermWrite, PermDelete, PermRange, PermSetup, PermP2P, PermGetLog, PermSecurity, PermPower,
	}
}

// ACL is one identity: its HMAC key and what it may do.
type ACL struct {
	Identity int64
	Key      []byte
	Scopes   []Scope
}

// Scope grants permissions on the keys that have Value at byte Offset: on all
// keys if Value is empty. The simulator grants a permission that applies to the
// whole drive only if every scope of the identity has it.
type Scope struct {
	Offset      int
	Value       []byte
	Permissions []Permission
	TLSRequired bool
}

// SetACL replaces the drive's identities, so leaving out one's own locks it
// out. The simulator instead keeps those left out until it restarts: to revoke
// an identity there, give it a new key.
//
// Like the PIN methods it needs TLS. Unless Config.TLS is set, it dials the TLS
// port that the drive announces, and checks the drive's name but not its
// certificate, which is self-signed.
func (d *Drive) SetACL(ctx context.Context, clusterVersion int64, acls []ACL) error {
	if err := validateACLs(acls); err != nil {
		return d.failed(err, false)
	}
	security := &kinetic.Security{Op: kinetic.SecurityACL}
	call := newCall(kinetic.TypeSecurity, clusterVersion, kinetic.Body{Security: security})
	for _, acl := range acls {
		security.ACLs = append(security.ACLs, acl.wire())
		if acl.Identity == d.cfg.Identity {
			call.ReplyKey = acl.Key
		}
	}
	_, err := d.askSecurely(ctx, call)
	return err
}

func validateACLs(acls []ACL) error {
	if len(acls) == 0 {
		return invalid("no identities")
	}
	seen := make(map[int64]bool, len(acls))
	for _, acl := range acls {
		switch {
		case seen[acl.Identity]:
			return invalid("identity %d is listed twice", acl.Identity)
		case len(acl.Key) == 0:
			return invalid("identity %d has no key", acl.Identity)
		case len(acl.Scopes) == 0: // the simulator would let it do anything that takes no key
			return invalid("identity %d has no scope", acl.Identity)
		}
		seen[acl.Identity] = true
		for _, s := range acl.Scopes {
			if len(s.Permissions) == 0 || s.Offset < 0 {
				return invalid("identity %d has a scope with no permission or a negative offset", acl.Identity)
			}
		}
	}
	return nil
}

func (a ACL) wire() kinetic.ACL {
	acl := kinetic.ACL{Identity: a.Identity, Key: a.Key, Algorithm: kinetic.HMACSHA1}
	for _, s := range a.Scopes {
		scope := kinetic.Scope{Offset: int64(s.Offset), Value: present(s.Value), TLSRequired: s.TLSRequired}
		for _, p := range s.Permissions {
			scope.Permissions = append(scope.Permissions, kinetic.Permission(p))
		}
		acl.Scopes = append(acl.Scopes, scope)
	}
	return acl
}

// SetErasePIN changes the PIN that Erase needs. A new drive's is empty.
func (d *Drive) SetErasePIN(ctx context.Context, clusterVersion int64, from, to []byte) error {
	return d.setPIN(ctx, clusterVersion, &kinetic.Security{
		Op: kinetic.SecurityErasePIN, OldErasePIN: present(from), NewErasePIN: present(to),
	})
}

// SetLockPIN changes the PIN that Lock and Unlock need. A new drive's is empty.
func (d *Drive) SetLockPIN(ctx context.Context, clusterVersion int64, from, to []byte) error {
	return d.setPIN(ctx, clusterVersion, &kinetic.Security{
		Op: kinetic.SecurityLockPIN, OldLockPIN: present(from), NewLockPIN: present(to),
	})
}

func (d *Drive) setPIN(ctx context.Context, clusterVersion int64, s *kinetic.Security) error {
	_, err := d.askSecurely(ctx, newCall(kinetic.TypeSecurity, clusterVersion, kinetic.Body{Security: s}))
	return err
}

// Lock makes the drive refuse requests, with ErrLocked, until Unlock.
func (d *Drive) Lock(ctx context.Context, pin []byte) error {
	return d.pinOp(ctx, kinetic.PinLock, pin)
}

// Unlock ends a lock. A drive that is not locked is a success.
func (d *Drive) Unlock(ctx context.Context, pin []byte) error {
	return d.pinOp(ctx, kinetic.PinUnlock, pin)
}

// Erase returns the drive to its factory state, whatever its cluster version:
// no data, no PINs, cluster version 0 and the factory key.
func (d *Drive) Erase(ctx context.Context, pin []byte) error {
	return d.pinOp(ctx, kinetic.PinErase, pin)
}

// SecureErase is Erase that also asks the drive to make the data unrecoverable.
func (d *Drive) SecureErase(ctx context.Context, pin []byte) error {
	return d.pinOp(ctx, kinetic.PinSecureErase, pin)
}

func (d *Drive) pinOp(ctx context.Context, op kinetic.PinOp, pin []byte) error {
	call := newCall(kinetic.TypePinOp, 0, kinetic.Body{PinOp: &kinetic.PinOperation{Op: op}})
	call.PIN = present(pin)
	reply, err := d.askSecurely(ctx, call)
	if op == kinetic.PinUnlock && reply.Status.Outcome() == kinetic.StatusDeviceAlreadyUnlocked {
		return nil
	}
	return err
}

// askSecurely makes one call over a TLS connection of its own.
func (d *Drive) askSecurely(ctx context.Context, call *kinetic.Call) (kinetic.Reply, error) {
	cfg, err := d.secureConfig(ctx)
	if err != nil {
		return kinetic.Reply{}, err
	}
	conn := kinetic.Connect(cfg)
	defer conn.Close()
	defer context.AfterFunc(d.life, conn.Close)()
	return d.ask(ctx, conn.Do, call)
}

func (d *Drive) secureConfig(ctx context.Context) (kinetic.ConnConfig, error) {
	cfg := d.cfg.connConfig()
	if d.life.Err() != nil {
		return cfg, d.failed(ErrClosed, false)
	}
	if cfg.TLS != nil {
		return cfg, nil
	}
	info, err := d.Info(ctx)
	if err != nil {
		return cfg, err
	}
	if info.TLSPort <= 0 {
		return cfg, d.failed(fmt.Errorf("%w: it announces no TLS port", ErrUnsupported), false)
	}
	host, _, _ := net.SplitHostPort(cfg.Addr) // it was just dialled
	cfg.Addr, cfg.WWN = net.JoinHostPort(host, strconv.Itoa(info.TLSPort)), info.WWN
	cfg.TLS = unverifiedTLS()
	return cfg, nil
}

// unverifiedTLS accepts any certificate: drives sign their own.
func unverifiedTLS() *tls.Config { return &tls.Config{InsecureSkipVerify: true} }
