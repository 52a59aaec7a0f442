package fsm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/rangetable"
)

// maxDrives bounds the drives of one region.
const maxDrives = 16384

// Slot is a name and an address where the region expects a drive. Whatever empty
// drive answers there is enrolled, so replacing a disk takes no command.
type Slot struct {
	Name string `msgpack:"name"`
	Addr string `msgpack:"addr"`
	// Host groups drives that fail together. It defaults to Addr's host.
	Host string `msgpack:"host,omitempty"`
}

// Use is what a drive is for. It goes round:
//
//	Dirty -> Spare -> Reserved -> Holding -> Dirty
//
// and from Reserved straight to Dirty when a job is abandoned.
type Use uint8

// The uses.
const (
	// Dirty drives are to be fenced at a private epoch and emptied.
	Dirty Use = iota
	Spare
	// Reserved drives are lent to a job, which seeds them.
	Reserved
	// Holding drives are named by a row.
	Holding
	// Shelved drives belong to an evicted region: fenced, with their data left.
	Shelved
	// Held drives are not accounted for since a restore. They have no epoch to be
	// fenced at, and are neither emptied nor lent.
	Held
)

func (u Use) String() string {
	return nameOf(int(u), "emptying", "spare", "reserved", "holding", "shelved", "held")
}

// Health is what a drive's own region has concluded about it. No other region
// judges it, so a partition between regions sets off no recovery.
type Health uint8

// The states of health.
const (
	Up Health = iota
	Silent
	// Dead drives are replaced. One that answers again before then is Up again.
	Dead
	// Wiped is final: the drive has lost its data, and comes back only under a new id.
	Wiped
)

func (h Health) String() string { return nameOf(int(h), "up", "silent", "dead", "wiped") }

// Drive is an enrolled drive of this region.
type Drive struct {
	Slot
	ID       rangetable.DriveID `msgpack:"id"`
	WWN      string             `msgpack:"wwn"`
	Capacity uint64             `msgpack:"capacity"`
	// Epoch is the cluster version that the drive should have: its row's, or one
	// that no row carries. It never falls.
	Epoch rangetable.Epoch `msgpack:"epoch"`
	// Span is what it holds or is reserved for. Rows at or below Floor are from an
	// earlier use of the drive.
	Span  rangetable.Span  `msgpack:"span"`
	Floor rangetable.Epoch `msgpack:"floor,omitempty"`
	Loan  Loan             `msgpack:"loan,omitempty"`
	// Absences counts the times that it may have missed writes.
	Absences uint32 `msgpack:"absences,omitempty"`
	Use      Use    `msgpack:"use"`
	Health   Health `msgpack:"health,omitempty"`
	// Untrimmed means that it may have keys outside Span.
	Untrimmed bool `msgpack:"untrimmed,omitempty"`
	// Draining drives give up their copy and are then forgotten.
	Draining bool `msgpack:"draining,omitempty"`
	// Volatile drives say that a restart or a power failure loses their data.
	Volatile bool `msgpack:"volatile,omitempty"`
}

// Ref returns what a row says of a drive of this region.
func (s *State) Ref(d *Drive) rangetable.Drive {
	return rangetable.Drive{ID: d.ID, Name: d.Name, Region: s.Region, Addr: d.Addr, WWN: d.WWN, Absences: d.Absences}
}

func (s *State) driveIndex(id rangetable.DriveID) (int, bool) {
	return slices.BinarySearchFunc(s.Drives, id, func(d *Drive, id rangetable.DriveID) int { return cmp.Compare(d.ID, id) })
}

// Drive returns the drive with that id, or nil.
func (s *State) Drive(id rangetable.DriveID) *Drive {
	if i, ok := s.driveIndex(id); ok {
		return s.Drives[i]
	}
	return nil
}

// putDrive stores d, or forgets it if nothing more can come of it.
func (s *State) putDrive(d *Drive) {
	i, known := s.driveIndex(d.ID)
	unused := d.Use == Dirty || d.Use == Spare || (d.Use == Held && d.Health >= Dead && !s.named(d.ID))
	switch {
	case unused && (d.Health == Wiped || (d.Health == Dead && (d.Draining || s.replaced(d)))), d.Use == Spare && d.Draining:
		if known {
			s.Drives = slices.Delete(s.Drives, i, i+1)
		}
	case known:
		s.Drives[i] = d
	default:
		s.Drives = slices.Insert(s.Drives, i, d)
	}
}

// replaced reports whether another drive has taken d's slot.
func (s *State) replaced(d *Drive) bool {
	return slices.ContainsFunc(s.Drives, func(o *Drive) bool { return o.Name == d.Name && o.ID > d.ID })
}

func (s *State) slotIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(s.Slots, name, func(slot Slot, name string) int { return strings.Compare(slot.Name, name) })
}

// addDrive adds a slot, or gives a known one a new address.
func (s *State) addDrive(slot Slot) error {
	if slot.Name == "" || slot.Addr == "" {
		return fmt.Errorf("%w: a drive needs a name and an address", ErrInvalid)
	}
	for _, other := range s.Slots {
		if other.Addr == slot.Addr && other.Name != slot.Name {
			return fmt.Errorf("%w: drive %s already has the address %s", ErrInvalid, other.Name, slot.Addr)
		}
	}
	i, known := s.slotIndex(slot.Name)
	switch {
	case known:
		s.Slots[i] = slot
	case len(s.Slots) >= maxDrives:
		return fmt.Errorf("%w: a region has at most %d drives", ErrInvalid, maxDrives)
	default:
		s.Slots = slices.Insert(s.Slots, i, slot)
	}
	s.updateNamed(slot.Name, func(d *Drive) { d.Slot, d.Draining = slot, false })
	return nil
}

func (s *State) updateNamed(name string, change func(*Drive)) (found bool) {
	for _, d := range slices.Clone(s.Drives) {
		if d.Name == name {
			changed := *d
			change(&changed)
			s.putDrive(&changed)
			found = true
		}
	}
	return found
}

// Enrol records the empty drive that now has the cluster's keys at a slot.
type Enrol struct {
	Name     string `msgpack:"name"`
	WWN      string `msgpack:"wwn"`
	Capacity uint64 `msgpack:"capacity"`
	// Epoch is the drive's cluster version, which its epochs must exceed.
	Epoch    rangetable.Epoch `msgpack:"epoch"`
	Volatile bool             `msgpack:"volatile,omitempty"`
}

func (s *State) enrol(c *Enrol) error {
	i, ok := s.slotIndex(c.Name)
	if !ok || c.WWN == "" {
		return fmt.Errorf("%w: no drive is expected as %q", ErrStale, c.Name)
	}
	if s.Unsurveyed() {
		return fmt.Errorf("%w: a restored region does not know yet which ids it has issued", ErrStale)
	}
	for _, d := range s.Drives {
		if d.WWN == c.WWN && d.Health != Wiped {
			return fmt.Errorf("%w: that drive is already enrolled as %s", ErrStale, d.Name)
		}
	}
	s.Clock = max(s.Clock, c.Epoch)
	epoch := s.issue()
	s.putDrive(&Drive{Slot: s.Slots[i], ID: rangetable.DriveID(epoch), WWN: c.WWN, Capacity: c.Capacity, Epoch: epoch, Volatile: c.Volatile})
	// The slot's earlier drives stay on record while rows name them: one whose disk
	// was only unmounted may yet return.
	s.updateNamed(c.Name, func(d *Drive) {
		if d.Epoch != epoch && d.Health < Dead {
			d.Health, d.Absences = Dead, d.Absences+1
		}
	})
	return nil
}

// SetHealth records a verdict on a drive.
type SetHealth struct {
	ID     rangetable.DriveID `msgpack:"id"`
	Health Health             `msgpack:"health"`
	// Absences, if higher than the drive's count, replaces it.
	Absences uint32 `msgpack:"absences"`
	// Volatile, if set, is what the drive now says of itself.
	Volatile *bool `msgpack:"volatile,omitempty"`
}

func (s *State) setHealth(c *SetHealth) error {
	old := s.Drive(c.ID)
	if old == nil || old.Health == Wiped {
		return fmt.Errorf("%w: drive %d is gone", ErrStale, c.ID)
	}
	d := *old
	d.Health, d.Absences = c.Health, max(d.Absences, c.Absences)
	if c.Volatile != nil {
		d.Volatile = *c.Volatile
	}
	s.putDrive(&d)
	return nil
}

// Tidied records that at Epoch a dirty drive was emptied, or a holding one trimmed.
type Tidied struct {
	ID    rangetable.DriveID `msgpack:"id"`
	Epoch rangetable.Epoch   `msgpack:"epoch"`
	Span  rangetable.Span    `msgpack:"span"`
}

func (s *State) tidied(c *Tidied) error {
	old := s.Drive(c.ID)
	if old == nil || old.Epoch != c.Epoch || old.Span != c.Span {
		return fmt.Errorf("%w: drive %d has changed", ErrStale, c.ID)
	}
	d := *old
	if d.Untrimmed = false; d.Use == Dirty {
		d.Use = Spare
	}
	s.putDrive(&d)
	return nil
}

// Drain takes a drive out of the region, once its copy has moved elsewhere.
// Adding it again before then calls that off.
type Drain struct {
	Name string `msgpack:"name"`
}

func (s *State) drain(c *Drain) error {
	i, expected := s.slotIndex(c.Name)
	if expected {
		s.Slots = slices.Delete(s.Slots, i, i+1)
	}
	drain := func(d *Drive) {
		// To drain a silent copy is to declare it dead. One that falls silent later is waited for.
		if d.Draining = true; d.Use == Holding && d.Health == Silent {
			d.Health = Dead
		}
	}
	if enrolled := s.updateNamed(c.Name, drain); !enrolled && !expected {
		return fmt.Errorf("%w: region %s has no drive %q", ErrInvalid, s.Region, c.Name)
	}
	return nil
}
