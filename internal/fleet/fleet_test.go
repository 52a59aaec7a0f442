package fleet

import (
	"testing"

	"github.com/kinetickv/kinetickv/rangetable"
)

// A leader only probes its idle drives. Were one swept, the new connection would
// make it look as if it had been away.
func TestSweepKeepsDrivesThatAreOnlyOpened(t *testing.T) {
	f := New(Config{Distance: func(string) float64 { return 0 }})
	defer f.Close()
	probed, unused := &rangetable.Drive{ID: 1}, &rangetable.Drive{ID: 2}
	first, dropped := f.Open(probed), f.Open(unused)
	for id := range rangetable.DriveID(3) {
		f.swept -= forgetAfter
		f.Open(&rangetable.Drive{ID: 10 + id})
		if f.Open(probed) != first {
			t.Fatal("a drive in use was dropped")
		}
	}
	if f.Open(unused) == dropped {
		t.Error("an unused drive was kept")
	}
}
