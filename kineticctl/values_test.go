package kineticctl_test

import (
	"bytes"
	"testing"

	"github.com/kinetickv/kinetickv/kineticctl"
)

func TestListingBringsTheValuesThatFit(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		var records []kineticctl.Record
		for i, size := range []int{0, 10, 3000, 600 << 10, 600 << 10, 10} {
			req := put(string(rune('a'+i)), "1")
			req.Record.Value, req.Record.Tag = bytes.Repeat([]byte{byte(i)}, size), []byte{byte(i)}
			do(t, d, req)
			records = append(records, req.Record)
		}
		for asked, want := range map[int]int{0: 0, 2: 2, 100: 4} {
			page := do(t, d, kineticctl.Request{Op: kineticctl.OpList, Versions: true, ValuesFor: asked})
			if !info(t, d).Extensions.ListValues {
				want = 0
			}
			if len(page.Entries) != len(records) || len(page.Values) != want {
				t.Fatalf("asking for %d values gave %d, with %d keys", asked, len(page.Values), len(page.Entries))
			}
			for i, got := range page.Values {
				if !bytes.Equal(got.Value, records[i].Value) || !bytes.Equal(got.Tag, records[i].Tag) {
					t.Errorf("key %s came with another value or tag", records[i].Key)
				}
			}
		}
	})
}
