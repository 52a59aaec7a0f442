package fsm

import (
	"cmp"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// This file decides what becomes of a recovering region's held drives.

// Sighting is a drive that opened to the cluster's key, as a recovery found it.
type Sighting struct {
	Addr     string           `msgpack:"addr"`
	WWN      string           `msgpack:"wwn"`
	Epoch    rangetable.Epoch `msgpack:"epoch"`
	Capacity uint64           `msgpack:"capacity"`
	// Empty means that it has no key at all, so no label either.
	Empty bool   `msgpack:"empty,omitempty"`
	Label *Label `msgpack:"label,omitempty"`
}

// Holds reports whether the drive is the copy that ref stands for, and has served no
// later row. An epoch above its label's is one at which it was being emptied.
func (v Sighting) Holds(ref rangetable.Drive, row *rangetable.Row) bool {
	if v.Epoch == row.Epoch {
		return true
	}
	return v.Epoch > 0 && v.Epoch < row.Epoch && v.Label != nil &&
		v.Label.Drive.ID == ref.ID && v.Epoch <= v.Label.Drive.Epoch && v.Label.Drive.Span.Overlaps(row.Span)
}

// stock is one Settle's work on the drives. Its maps go by world wide name.
type stock struct {
	s       *State
	ids     map[string]rangetable.DriveID
	sighted map[string]Sighting
	// sound says whether a drive held its row as that was found, before a new epoch.
	sound map[rangetable.DriveID]bool
}

// takeStock puts on record the drives that were enrolled or moved in the lost past,
// and forgets those that were given away.
func (s *State) takeStock(c *Settle) *stock {
	k := &stock{s, map[string]rangetable.DriveID{}, map[string]Sighting{}, map[rangetable.DriveID]bool{}}
	for _, d := range slices.Clone(s.Drives) {
		if d.Use == Held && slices.Contains(c.Foreign, d.WWN) {
			s.dropDrive(d.ID)
			s.Slots = slices.DeleteFunc(s.Slots, func(slot Slot) bool { return slot == d.Slot })
		} else if d.Health != Wiped {
			k.ids[d.WWN] = d.ID
		}
	}
	for _, v := range c.Sightings {
		k.sighted[v.WWN] = v
		k.sight(v)
	}
	return k
}

func (k *stock) sight(v Sighting) {
	old := k.s.Drive(k.ids[v.WWN])
	d := Drive{WWN: v.WWN, Use: Held}
	switch slot := slices.IndexFunc(k.s.Slots, func(slot Slot) bool { return slot.Addr == v.Addr }); {
	case old != nil && old.Use != Held:
		return
	case v.Label != nil && (old == nil || v.Label.Drive.ID > old.ID):
		d.Slot, d.ID, d.Draining = v.Label.Drive.Slot, v.Label.Drive.ID, v.Label.Drive.Draining
		d.Volatile = v.Label.Drive.Volatile
	case old != nil:
		d = *old
	case slot >= 0 && !v.Empty: // an empty one is enrolled in the usual way
		d.Slot, d.ID = k.s.Slots[slot], rangetable.DriveID(k.s.issue())
	default:
		return
	}
	if d.Addr, d.Capacity = v.Addr, v.Capacity; old == nil || d != *old {
		k.replace(d)
	}
}

// replace makes d the one record of its drive, and gives it its slot.
func (k *stock) replace(d Drive) {
	s := k.s
	s.dropDrive(k.ids[d.WWN])
	k.ids[d.WWN] = d.ID
	if _, seen := k.sighted[d.WWN]; seen {
		s.Slots = slices.DeleteFunc(s.Slots, func(slot Slot) bool { return slot.Name == d.Name || slot.Addr == d.Addr })
	}
	taken := slices.ContainsFunc(s.Slots, func(slot Slot) bool { return slot.Addr == d.Addr })
	if i, known := s.slotIndex(d.Name); !known && !taken && !d.Draining {
		s.Slots = slices.Insert(s.Slots, i, d.Slot)
	}
	s.putDrive(&d)
}

func (s *State) dropDrive(id rangetable.DriveID) {
	if i, known := s.driveIndex(id); known {
		s.Drives = slices.Delete(s.Drives, i, i+1)
	}
}

// expect puts a proved row's drives on record. A drive whose record has a higher id
// was wiped and enrolled again, so the row's copy stays unknown, and counts as lost.
func (k *stock) expect(row *rangetable.Row) {
	for _, ref := range row.All() {
		if ref.Region != k.s.Region || ref.Lost {
			continue
		}
		v, seen := k.sighted[ref.WWN]
		k.sound[ref.ID] = k.sound[ref.ID] || (seen && v.Holds(ref, row))
		d := Drive{Slot: Slot{Name: ref.Name, Addr: cmp.Or(v.Addr, ref.Addr)}, ID: ref.ID, WWN: ref.WWN, Capacity: v.Capacity, Use: Held}
		if i, known := k.s.slotIndex(ref.Name); known {
			d.Host = k.s.Slots[i].Host
		}
		if old := k.s.Drive(k.ids[ref.WWN]); old == nil || (old.Use == Held && old.ID < ref.ID) {
			k.replace(d)
		}
	}
}

// naming is one row's reference to a drive.
type naming struct {
	row *rangetable.Row
	ref rangetable.Drive
}

// account puts the held drives that answered to use, as far as that is safe.
func (k *stock) account(complete bool) {
	s, named, mentioned := k.s, map[rangetable.DriveID][]naming{}, map[string]bool{}
	for _, row := range s.Table.Rows() {
		for _, ref := range row.All() {
			if mentioned[ref.WWN] = true; !ref.Lost {
				named[ref.ID] = append(named[ref.ID], naming{row, ref})
			}
		}
	}
	holds := func(n naming) bool { return k.sound[n.ref.ID] || k.sighted[n.ref.WWN].Holds(n.ref, n.row) }
	for _, d := range slices.Clone(s.Drives) {
		v, seen := k.sighted[d.WWN]
		switch by := named[d.ID]; {
		case d.Use == Holding && k.sound[d.ID] && len(by) > 0:
			s.hold(*d, by) // it has a second row now
		case d.Use != Held || !seen:
		case slices.ContainsFunc(by, holds):
			s.hold(*d, by)
		case len(by) > 0:
			k.replace(k.renamed(*d)) // its rows then take their copy for lost, and it stays held
		case complete && (v.Empty || (!s.Recovering() && !mentioned[d.WWN])):
			// Every key has a current row, and none of them needs this drive.
			freed := k.renamed(*d)
			s.dropDrive(d.ID)
			s.free(freed)
		}
	}
}

// renamed returns d under a new id, so that no row or loan of the lost past means it.
func (k *stock) renamed(d Drive) Drive {
	d.ID, d.Health, d.Absences = rangetable.DriveID(k.s.issue()), Up, 0
	return d
}

// hold makes d the copy of its rows, which are in key order. It counts an absence,
// so that it is caught up.
func (s *State) hold(d Drive, by []naming) {
	d.Use, d.Health, d.Untrimmed = Holding, Up, !s.Recovering()
	d.Span, d.Floor = rangetable.Span{Start: by[0].row.Span.Start, End: by[len(by)-1].row.Span.End}, by[0].row.Epoch-1
	for _, n := range by {
		d.Epoch, d.Floor, d.Absences = max(d.Epoch, n.row.Epoch), min(d.Floor, n.row.Epoch-1), max(d.Absences, n.ref.Absences+1)
	}
	s.putDrive(&d)
}

// named reports whether a row counts on the drive.
func (s *State) named(id rangetable.DriveID) bool {
	return slices.ContainsFunc(s.Table.Rows(), func(row *rangetable.Row) bool { return rangetable.Index(row.All(), id) >= 0 })
}
