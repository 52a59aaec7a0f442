package kineticctl

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Enrolment is what a cluster asks of a new drive, and gives it.
type Enrolment struct {
	// ACLs must let the administrator list keys and change security, and must
	// give identity 1 a new key: the simulator keeps identities left out.
	ACLs []ACL
	// ErasePIN is set unless it is empty. Without one anybody can erase a drive.
	ErasePIN []byte
	// A drive whose limits are lower is refused with ErrInvalid.
	MinKeySize, MinValueSize, MinVersionSize int
}

// Enrol takes an empty drive from the factory key to the cluster's, with cfg
// as its administrator. It can be repeated, also after a crash midway, for as
// long as the drive stays empty. The cluster version is left as it is, and is
// current in the Info returned.
//
// It refuses, changing nothing, a drive whose limits are too low (ErrInvalid),
// that holds any key (ErrNotEmpty), or that opens to neither key or has another
// erase PIN (ErrDenied).
func Enrol(ctx context.Context, cfg Config, e Enrolment) (Info, error) {
	admin := New(cfg)
	defer admin.close()
	if err := e.validate(admin.cfg); err != nil {
		return Info{}, admin.failed(err, false)
	}
	info, err := admin.Info(ctx)
	if err != nil {
		return Info{}, err
	}
	if err := e.checkLimits(info.Limits); err != nil {
		return Info{}, admin.failed(err, false)
	}
	// All later connections must reach the drive that was just checked.
	cfg.WWN = info.WWN
	if err := e.open(ctx, cfg); err != nil {
		return Info{}, err
	}
	enrolled := New(cfg)
	defer enrolled.close()
	if info.ClusterVersion, err = enrolled.ClusterVersion(ctx); err != nil {
		return Info{}, enrolled.partly(err)
	}
	return info, nil
}

func (e *Enrolment) validate(admin Config) error {
	if err := validateACLs(e.ACLs); err != nil {
		return err
	}
	if !slices.ContainsFunc(e.ACLs, func(a ACL) bool {
		return a.Identity == kinetic.FactoryIdentity && string(a.Key) != kinetic.FactoryKey
	}) {
		return invalid("the ACLs must give identity %d a new key", kinetic.FactoryIdentity)
	}
	if !slices.ContainsFunc(e.ACLs, func(a ACL) bool {
		return a.Identity == admin.Identity && bytes.Equal(a.Key, admin.Key) &&
			a.grants(PermSecurity) && a.grants(PermRange)
	}) {
		return invalid("the ACLs would lock out the administrator, identity %d", admin.Identity)
	}
	return nil
}

// grants reports whether the identity has a permission on every key.
func (a ACL) grants(p Permission) bool {
	return slices.ContainsFunc(a.Scopes, func(s Scope) bool {
		return len(s.Value) == 0 && slices.Contains(s.Permissions, p)
	})
}

func (e *Enrolment) checkLimits(l Limits) error {
	switch {
	case l.MaxKeySize < e.MinKeySize:
		return invalid("the drive's keys stop at %d bytes, and %d are needed", l.MaxKeySize, e.MinKeySize)
	case l.MaxValueSize < e.MinValueSize:
		return invalid("the drive's values stop at %d bytes, and %d are needed", l.MaxValueSize, e.MinValueSize)
	case l.MaxVersionSize < e.MinVersionSize:
		return invalid("the drive's versions stop at %d bytes, and %d are needed", l.MaxVersionSize, e.MinVersionSize)
	case l.MaxPINSize < len(e.ErasePIN):
		return invalid("the drive's PINs stop at %d bytes, and %d are needed", l.MaxPINSize, len(e.ErasePIN))
	case l.MaxIdentities < len(e.ACLs):
		return invalid("the drive holds %d identities, and %d are needed", l.MaxIdentities, len(e.ACLs))
	}
	return nil
}

// open enrols the drive with whichever key it accepts.
func (e *Enrolment) open(ctx context.Context, admin Config) error {
	factory := admin
	factory.Identity, factory.Key = 0, nil
	err := e.apply(ctx, factory)
	if !errors.Is(err, ErrDenied) {
		return err
	}
	// An earlier or a concurrent attempt may have replaced the factory key.
	again := e.apply(ctx, admin)
	if errors.Is(again, ErrDenied) && errors.Is(err, errOtherPIN) {
		return err
	}
	return again
}

var errOtherPIN = errors.New("the drive has another erase PIN")

// apply enrols the drive using one identity. The PIN goes first, since it is
// the step that a drive may refuse.
func (e *Enrolment) apply(ctx context.Context, opener Config) error {
	d := New(opener)
	defer d.close()
	version, err := d.ClusterVersion(ctx)
	if err != nil {
		return err
	}
	page, err := d.Do(ctx, Request{Op: OpList, ClusterVersion: version, Range: Range{Limit: 1}})
	if err != nil {
		return err
	}
	if len(page.Entries) > 0 {
		return d.failed(ErrNotEmpty, false)
	}
	if len(e.ErasePIN) > 0 {
		err := d.SetErasePIN(ctx, version, nil, e.ErasePIN)
		if errors.Is(err, ErrDenied) { // perhaps set by an earlier attempt
			err = d.SetErasePIN(ctx, version, e.ErasePIN, e.ErasePIN)
		}
		if errors.Is(err, ErrDenied) {
			return fmt.Errorf("%w: %w", errOtherPIN, err)
		} else if err != nil {
			return err
		}
	}
	return d.SetACL(ctx, version, e.ACLs)
}
