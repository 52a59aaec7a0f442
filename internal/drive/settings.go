package drive

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const settingsFormat = 1

// settings is the drive's state apart from its records. A published value
// never changes. It is stored in the engine, so that an erase resets it in the
// same commit that removes the records.
type settings struct {
	Format         int        `json:"format"`
	ClusterVersion int64      `json:"cluster_version"`
	Accounts       []*account `json:"accounts"`
	LockPIN        []byte     `json:"lock_pin,omitempty"` // see hashPIN
	ErasePIN       []byte     `json:"erase_pin,omitempty"`

	accounts map[int64]*account // Accounts by identity
	locked   bool
}

func factorySettings() settings {
	return settings{Format: settingsFormat, Accounts: []*account{{
		Identity: kinetic.FactoryIdentity,
		Key:      []byte(kinetic.FactoryKey),
		Scopes:   []scope{{Permissions: allPermissions}},
	}}}
}

// readSettings publishes what is stored. mayLock leaves the drive locked if it has a lock PIN.
func (d *Drive) readSettings(mayLock bool) error {
	encoded, err := d.store.Settings()
	if err != nil {
		return fmt.Errorf("read settings: %w", err)
	}
	if encoded == nil {
		d.publish(factorySettings())
		return nil
	}
	var s settings
	if err := json.Unmarshal(encoded, &s); err != nil {
		return fmt.Errorf("its settings are damaged: %w", err)
	}
	if s.Format != settingsFormat {
		return fmt.Errorf("its settings have format %d, and this build reads format %d", s.Format, settingsFormat)
	}
	s.locked = mayLock && s.LockPIN != nil
	d.publish(s)
	return nil
}

// saveSettings makes s durable, then current. The caller holds the gate alone.
func (d *Drive) saveSettings(s settings) error {
	encoded, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if err := d.store.SetSettings(encoded); err != nil {
		return err
	}
	d.publish(s)
	return nil
}

func (d *Drive) publish(s settings) {
	s.accounts = make(map[int64]*account, len(s.Accounts))
	for _, a := range s.Accounts {
		s.accounts[a.Identity] = a
	}
	d.settings.Store(&s)
}

// hashPIN returns the stored form of a PIN. The empty PIN, which is the same
// as none, has none.
func (d *Drive) hashPIN(pin []byte) []byte {
	if len(pin) == 0 {
		return nil
	}
	sum := sha256.Sum256(append([]byte(d.WWN()), pin...))
	return sum[:]
}

func (d *Drive) checkPIN(stored, offered []byte) error {
	if subtle.ConstantTimeCompare(stored, d.hashPIN(offered)) != 1 {
		return refuse(kinetic.StatusNotAuthorized, "wrong PIN")
	}
	return nil
}
