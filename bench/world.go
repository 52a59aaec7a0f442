package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	worldID      = "0123456789abcdef"
	worldRegions = 16
	// worldHolders is how many of those regions have drives.
	worldHolders  = 3
	worldCapacity = 4 << 40
)

// worldSecret guards nothing: it only lets the fake drives sign their replies.
var worldSecret = fleet.Secret(make([]byte, 32))

// world is a large cluster at rest, of which region 0 is measured. Each of its drives
// holds a copy of a different range. It owns a third of them, and all regions use those.
type world struct {
	// Drives are region 0's addresses, and Peers is one for the servers of all others.
	Drives []string
	Peers  string
}

func worldKey(i int) rangetable.Key {
	return rangetable.Key(fmt.Sprintf("users/%012d/profile", i*1000))
}

func worldEpoch(i int) rangetable.Epoch {
	return rangetable.Epoch(i+1)<<16 | rangetable.Epoch(i%worldHolders+1)
}

func worldWWN(region, i int) string { return fmt.Sprintf("5000c5%02x%08x", region, i) }

func (w world) row(i int) *rangetable.Row {
	row := &rangetable.Row{Span: rangetable.Span{Start: worldKey(i), End: worldKey(i + 1)}, Epoch: worldEpoch(i), Owner: regionName(i % worldHolders)}
	for j := range worldHolders {
		region := (i + j) % worldHolders
		// Only region 0's drives are dialled, so the others' addresses do not matter.
		row.Drives = append(row.Drives, rangetable.Drive{
			ID: rangetable.DriveID(worldHolders*i + region + 1), Name: fmt.Sprint(regionName(region), "-d", i), Region: regionName(region),
			Addr: w.Drives[i], WWN: worldWWN(region, i),
		})
	}
	return row
}

// state returns what a region's Raft group would hold.
func (w world) state(region int) (*fsm.State, error) {
	snap := fsm.Snapshot{State: fsm.State{Cluster: worldID, Region: regionName(region), Clock: worldEpoch(len(w.Drives))}}
	s := &snap.State
	for i := range worldRegions {
		s.Regions = append(s.Regions, fsm.Region{
			Name: regionName(i), ID: uint16(i + 1), Latitude: float64(i%4*25 - 35), Longitude: float64(i*22 - 170),
			Servers: []fsm.Server{{Name: regionName(i) + "-s1", Addr: w.Peers}},
		})
	}
	for i := 0; i < len(w.Drives) && region < worldHolders; i++ {
		row := w.row(i)
		ref := row.Drives[slices.IndexFunc(row.Drives, func(d rangetable.Drive) bool { return d.Region == s.Region })]
		slot := fsm.Slot{Name: ref.Name, Addr: ref.Addr, Host: fmt.Sprint("rack-", i/60)}
		snap.Rows, s.Slots = append(snap.Rows, row), append(s.Slots, slot)
		s.Drives = append(s.Drives, &fsm.Drive{Slot: slot, ID: ref.ID, WWN: ref.WWN, Capacity: worldCapacity, Use: fsm.Holding, Epoch: row.Epoch, Span: row.Span})
		if row.Owner == s.Region {
			notes := &fsm.Range{Start: row.Span.Start, Moved: time.Now().AddDate(0, -1, 0).Unix(), Scrubbed: time.Now().Unix()}
			for _, source := range s.Regions {
				notes.Counters = append(notes.Counters, fsm.Counter{Region: source.ID, Nearest: 5e4, Strong: 5e4, Writes: 5e4})
			}
			snap.Ranges = append(snap.Ranges, notes)
		}
	}
	slices.SortFunc(s.Slots, func(a, b fsm.Slot) int { return cmp.Compare(a.Name, b.Name) })
	return snap.Restore()
}

// halfFull is what the leader of another region sees of its drives.
func halfFull(s *fsm.State) func(rangetable.DriveID) jobs.Observed {
	return func(id rangetable.DriveID) jobs.Observed {
		return jobs.Observed{Epoch: s.Drive(id).Epoch, Used: worldCapacity / 2}
	}
}
