package snapshot

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
)

func TestOnlyAWholeFileIsRead(t *testing.T) {
	first := fsm.Init{Cluster: "c", Region: "r", Regions: []fsm.Region{{Name: "r", ID: 1}}, Slots: []fsm.Slot{{Name: "d", Addr: "h:1"}}}
	state, err := new(fsm.State).Apply(fsm.Command{Init: &first})
	if err != nil {
		t.Fatal(err)
	}
	taken := time.Unix(1e9, 0)
	whole, err := Encode(state, taken)
	if err != nil {
		t.Fatal(err)
	}
	if file, err := Decode(whole); err != nil || !file.Taken.Equal(taken) || !slices.Equal(file.State.Slots, state.Slots) {
		t.Fatalf("it reads back as %+v, %v", file, err)
	}
	refused := func(data []byte, why string) {
		t.Helper()
		if _, err := Decode(data); err == nil || !strings.Contains(err.Error(), why) {
			t.Fatalf("%x gave %v, want %q", data, err, why)
		}
	}
	for i := range whole {
		refused(whole[:i], "cut short")
		flipped := slices.Clone(whole)
		flipped[i] ^= 4
		refused(flipped, "")
	}
	refused(append(slices.Clone(whole), 0), "damaged")
	refused([]byte("{}\n"), "not a snapshot")
	later := slices.Clone(whole)
	later[len(magic)+3]++
	refused(later, "format 2")
	blank, _ := Encode(new(fsm.State), taken)
	refused(blank, "no region")
}
