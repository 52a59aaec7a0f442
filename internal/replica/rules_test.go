package replica

import "testing"

// A delete that finds nothing writes nothing where the rules need nothing. Next to a
// client that is one generation ahead, and writes a single copy, that would lose it.
func TestOnlySteadyQuorumsNeedNothing(t *testing.T) {
	for _, mode := range append([]Mode{""}, Modes...) {
		for _, next := range append([]Mode{""}, Modes...) {
			quorum := mode == "" || mode == Quorum
			if next == mode && next != "" || quorum && next == Quorum {
				continue // no switch
			}
			if got, want := (Rules{Mode: mode, Next: next}).Needs() == 0, quorum && next == ""; got != want {
				t.Errorf("from %q to %q: needing nothing is %t, want %t", mode, next, got, want)
			}
		}
	}
}
