package gossip

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/rangetable"
)

func TestNormalizeKeepsTheSameKeys(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	keys := []rangetable.Key{"", "\x00", "a", "a\x00", "b", "c", "d", "e", "\xff"}
	for range 2000 {
		spans := make([]rangetable.Span, random.IntN(5))
		for i := range spans {
			spans[i] = rangetable.Span{Start: keys[random.IntN(len(keys))], End: keys[random.IntN(len(keys))]}
		}
		kept, _ := normalize(spans)
		for _, key := range keys {
			want := slices.ContainsFunc(spans, func(s rangetable.Span) bool { return s.Contains(key) })
			if got := (claim{spans: kept}).contains(string(key)); got != want {
				t.Fatalf("%v became %v: contains %q is %v", spans, kept, key, got)
			}
		}
	}
}

func TestEqualVersionsGoToTheFirstName(t *testing.T) {
	c := newClaims()
	for _, region := range []string{"c", "a", "b"} {
		c.put(region, claim{0, []rangetable.Span{{}}})
	}
	if owner, ok := c.owner("k"); owner != "a" || !ok {
		t.Fatalf("got %q, %v", owner, ok)
	}
}

func TestRosterForgetsTheLongestDead(t *testing.T) {
	r := newRoster()
	r.set(Member{Name: "keeper", Alive: true}, "home")
	const total = maxAddresses + 10
	for i := range total {
		r.set(Member{Name: fmt.Sprintf("%05d", i)}, fmt.Sprint(i))
	}
	members := r.list()
	if len(members) != maxMembers || members[0].Name != fmt.Sprintf("%05d", total-maxMembers+1) || !members[maxMembers-1].Alive {
		t.Fatalf("%d members, from %v to %v", len(members), members[0], members[len(members)-1])
	}
	if absent := r.absent(); len(absent) != maxAddresses-1 || slices.Contains(absent, "0") {
		t.Fatalf("%d absent addresses", len(absent))
	}
}
