package fsm_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

const manyDrives = 8192

func userKey(i int) rangetable.Key { return rangetable.Key(fmt.Sprintf("users/%012d/profile", i)) }

// large is the worst case for a region of 8,192 drives: each holds a copy of a
// different range. It owns a third of them, each used from all 16 regions.
func large() fsm.Snapshot {
	snap := fsm.Snapshot{State: fsm.State{Cluster: "0123456789abcdef", Region: "region-00"}}
	for i := range 16 {
		snap.State.Regions = append(snap.State.Regions, fsm.Region{Name: fmt.Sprintf("region-%02d", i), ID: uint16(i + 1)})
	}
	for i := range manyDrives {
		row := &rangetable.Row{Span: rangetable.Span{Start: userKey(i * 1000), End: userKey(i*1000 + 1000)}, Epoch: rangetable.Epoch(i+1) << 16}
		for j := range 3 {
			region := snap.State.Regions[(i+j)%3].Name
			row.Drives = append(row.Drives, rangetable.Drive{
				ID: rangetable.DriveID(3*i + j + 1), Name: fmt.Sprintf("%s-d%d", region, i), Region: region,
				Addr: fmt.Sprintf("10.%d.%d.%d:8123", j, i/256, i%256), WWN: fmt.Sprintf("5000c500%08x", 3*i+j),
			})
			if ref := row.Drives[j]; region == snap.State.Region {
				slot := fsm.Slot{Name: ref.Name, Addr: ref.Addr, Host: fmt.Sprintf("rack-%d", i/60)}
				snap.State.Slots = append(snap.State.Slots, slot)
				snap.State.Drives = append(snap.State.Drives, &fsm.Drive{Slot: slot, ID: ref.ID, WWN: ref.WWN, Capacity: 4e12, Use: fsm.Holding, Epoch: row.Epoch, Span: row.Span})
			}
		}
		row.Owner, snap.Rows = row.Drives[0].Region, append(snap.Rows, row)
		if row.Owner == snap.State.Region {
			notes := &fsm.Range{Start: row.Span.Start, Why: "split when a drive was 80% full", Moved: 1.8e9, Scrubbed: 1.8e9}
			for _, region := range snap.State.Regions {
				notes.Counters = append(notes.Counters, fsm.Counter{Region: region.ID, Nearest: 5e4, Strong: 5e4, Writes: 5e4})
			}
			snap.Ranges = append(snap.Ranges, notes)
		}
	}
	slices.SortFunc(snap.State.Slots, func(a, b fsm.Slot) int { return cmp.Compare(a.Name, b.Name) })
	return snap
}

func heap() uint64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}

// restoreLarge returns the large state as a server has it after a restart, and its sizes.
func restoreLarge(t testing.TB) (s *fsm.State, memory uint64, stored int) {
	built, err := large().Restore()
	if err != nil {
		t.Fatal(err)
	}
	data := encode(t, built)
	before := heap()
	if s, err = decode(data); err != nil {
		t.Fatal(err)
	}
	memory = heap() - before
	runtime.KeepAlive(data)
	return s, memory, len(data)
}

func TestManyDrivesFitInEightMegabytes(t *testing.T) {
	s, memory, stored := restoreLarge(t)
	t.Logf("%d drives and %d rows: %.2f MB in memory, %.2f MB as a snapshot", len(s.Drives), len(s.Table.Rows()), float64(memory)/1e6, float64(stored)/1e6)
	if len(s.Drives) != manyDrives || memory >= 8e6 || stored >= 8e6 {
		t.Error("that is too much")
	}
}

func BenchmarkLookup(b *testing.B) {
	s, _, _ := restoreLarge(b)
	keys, rng := make([]rangetable.Position, 1<<16), rand.New(rand.NewPCG(1, 2))
	for i := range keys {
		keys[i].Key = userKey(rng.IntN(manyDrives * 1000))
	}
	for i := 0; b.Loop(); i++ {
		if s.Table.Lookup(keys[i%len(keys)]) == nil {
			b.Fatal("no row")
		}
	}
}

func BenchmarkApply(b *testing.B) {
	s, _, _ := restoreLarge(b)
	cmd := fsm.Command{SetHealth: &fsm.SetHealth{ID: s.Drives[0].ID, Health: fsm.Silent}}
	for b.Loop() {
		if _, err := s.Apply(cmd); err != nil {
			b.Fatal(err)
		}
	}
}
