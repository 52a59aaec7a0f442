package leader

import (
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/fleet"
)

func TestALabelCountsOnlyWholeAndOnItsOwnDrive(t *testing.T) {
	secret, label := fleet.Secret("secret"), fsm.Label{Region: "r", Drive: fsm.Drive{ID: 7, WWN: "wwn", Epoch: 9}}
	value, err := encodeLabel(secret, label)
	if got := decodeLabel(secret, "wwn", value); err != nil || got == nil || got.Drive != label.Drive || len(value) != labelBlock {
		t.Fatalf("%d bytes read back as %+v, %v", len(value), got, err)
	}
	if decodeLabel(secret, "other", value) != nil || decodeLabel(fleet.Secret("other"), "wwn", value) != nil {
		t.Error("it counts on another drive, or in another cluster")
	}
	for i := range 100 {
		flipped := slices.Clone(value)
		flipped[i] ^= 0x80
		if decodeLabel(secret, "wwn", flipped) != nil || decodeLabel(secret, "wwn", value[:i]) != nil {
			t.Fatalf("damage at byte %d went unnoticed", i)
		}
	}
}
