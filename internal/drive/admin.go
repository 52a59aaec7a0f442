package drive

import (
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func (r *request) setup() error {
	if err := r.need(kinetic.PermSetup); err != nil {
		return err
	}
	in := r.Body.Setup
	switch {
	case in == nil:
		return invalid("SETUP needs a body")
	case in.FirmwareDownload || in.Op == kinetic.SetupFirmware || len(r.value) > 0:
		return invalid("a software drive takes no firmware")
	case in.Op != 0 && in.Op != kinetic.SetupClusterVersion:
		return invalid("setup operation %d is unknown", in.Op)
	case !in.NewClusterVersion.Set:
		return nil
	}
	s := *r.drive.settings.Load()
	s.ClusterVersion = in.NewClusterVersion.V
	if err := r.drive.saveSettings(s); err != nil {
		return err
	}
	r.drive.journal.add(fmt.Sprintf("cluster version set to %d", s.ClusterVersion))
	return nil
}

func (r *request) security() error {
	if !r.conn.secure {
		return invalid("SECURITY needs the TLS port")
	}
	if err := r.need(kinetic.PermSecurity); err != nil {
		return err
	}
	in, d := r.Body.Security, r.drive
	op, err := securityOp(in)
	if err != nil {
		return err
	}
	s, event := *d.settings.Load(), ""
	switch op {
	case kinetic.SecurityACL:
		s.Accounts, err = parseAccounts(in.ACLs)
		event = "identities replaced"
	case kinetic.SecurityLockPIN:
		s.LockPIN, err = d.replacePIN(s.LockPIN, in.OldLockPIN, in.NewLockPIN)
		event = "lock PIN changed"
	case kinetic.SecurityErasePIN:
		s.ErasePIN, err = d.replacePIN(s.ErasePIN, in.OldErasePIN, in.NewErasePIN)
		event = "erase PIN changed"
	default:
		err = invalid("security operation %d is unknown", op)
	}
	if err == nil {
		err = d.saveSettings(s)
	}
	if err == nil {
		d.journal.add(event)
	}
	return err
}

// securityOp finds the one thing that a request changes. Clients older than
// protocol 4 say it only by the fields they send.
func securityOp(in *kinetic.Security) (kinetic.SecurityOp, error) {
	errAmbiguous := invalid("SECURITY changes exactly one of the identities, the lock PIN and the erase PIN")
	if in == nil {
		return 0, errAmbiguous
	}
	op := in.Op
	for candidate, present := range map[kinetic.SecurityOp]bool{
		kinetic.SecurityACL:      len(in.ACLs) > 0,
		kinetic.SecurityLockPIN:  len(in.OldLockPIN)+len(in.NewLockPIN) > 0 || in.Op == 0 && in.NewLockPIN != nil,
		kinetic.SecurityErasePIN: len(in.OldErasePIN)+len(in.NewErasePIN) > 0 || in.Op == 0 && in.NewErasePIN != nil,
	} {
		if present && op != 0 && op != candidate {
			return 0, errAmbiguous
		}
		if present {
			op = candidate
		}
	}
	if op == 0 {
		return 0, errAmbiguous
	}
	return op, nil
}

func (d *Drive) replacePIN(stored, offered, next []byte) ([]byte, error) {
	if err := checkSize("PIN", next, maxPINSize); err != nil {
		return nil, err
	}
	return d.hashPIN(next), d.checkPIN(stored, offered)
}

func (r *request) pinOperation() error {
	if r.Body.PinOp == nil || len(r.pin) > maxPINSize {
		return invalid("PINOP needs an operation, and a PIN of at most %d bytes", maxPINSize)
	}
	switch op := r.Body.PinOp.Op; op {
	case kinetic.PinLock, kinetic.PinUnlock:
		return r.drive.setLocked(op == kinetic.PinLock, r.pin)
	case kinetic.PinErase, kinetic.PinSecureErase:
		return r.drive.erase(r.pin)
	default:
		return invalid("PIN operation %d is unknown", op)
	}
}

func (d *Drive) setLocked(locked bool, pin []byte) error {
	if len(pin) == 0 {
		return invalid("locking and unlocking need a PIN")
	}
	s := *d.settings.Load()
	if err := d.checkPIN(s.LockPIN, pin); err != nil {
		return err
	}
	if !locked && !s.locked {
		return refuse(kinetic.StatusDeviceAlreadyUnlocked, "the drive is not locked")
	}
	s.locked = locked
	d.publish(s)
	d.journal.add(fmt.Sprintf("locked: %t", locked))
	return nil
}

// erase returns the drive to the factory state, all but its name.
func (d *Drive) erase(pin []byte) error {
	s := d.settings.Load()
	if s.locked {
		return errLocked
	}
	if err := d.checkPIN(s.ErasePIN, pin); err != nil {
		return err
	}
	if err := d.store.Erase(); err != nil {
		return err
	}
	d.publish(factorySettings())
	d.journal.add("erased")
	d.cfg.Logger.Warn("drive erased", "wwn", d.WWN())
	// A damaged file cannot be compacted, but the engine soon drops it unread.
	if err := d.store.Compact(d.ctx, store.Span{}); err != nil && !errors.Is(err, store.ErrDamaged) {
		return fmt.Errorf("the drive is erased, but its old files remain: %w", err)
	}
	return nil
}

func (r *request) setPowerLevel() error {
	if err := r.need(kinetic.PermPower); err != nil {
		return err
	}
	if r.Body.Power == nil || r.Body.Power.Level != kinetic.PowerOperational {
		return invalid("a software drive has only the power level OPERATIONAL")
	}
	return nil
}
