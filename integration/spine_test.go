package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// The failures follow each other in one cluster, so each also tests the recovery
// from the one before.
func TestSpineServesThroughFailures(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	const home, other, third = "us-east", "eu-west", "ap-south"
	r := newSpineRig(t, dev.Options{Drives: 4})
	near, far := r.client(home), r.client(other)
	r.exercise(near, far)
	without := func(what string, chosen func(dev.Member) bool, test func()) {
		t.Log("without", what)
		r.each(r.Kill, chosen)
		r.exercise(near, far)
		r.exercise(far, near)
		test()
		r.each(r.Restart, chosen)
		r.exercise(near, far)
		r.awaitHealth()
	}

	at, err := near.Locate(t.Context(), []byte(spineKey(0, "")))
	r.must(err)
	without("a drive", func(m dev.Member) bool { return m.Name == at.Row.Drives[0].Name }, func() {
		r.exercise(r.client(home), far)
		r.await("the status shows the missing copy", func(s api.StatusResult) bool {
			return !s.Healthy && s.UnderReplicated == 1 && s.Unavailable == 0
		})
	})

	leader := r.awaitHealth().Leaders[home]
	without("a leader", func(m dev.Member) bool { return m.Name == leader }, func() {
		r.exercise(r.client(home), far)
		r.await("another server leads", func(s api.StatusResult) bool { return s.Leaders[home] != "" && s.Leaders[home] != leader })
		// A drop is what needs every region's leader.
		_, err := near.CreateTable(t.Context(), "brief", client.TableOptions{})
		r.must(err)
		r.must(near.DropTable(t.Context(), "brief"))
	})

	without("a region", func(m dev.Member) bool { return m.Region == home }, func() {
		r.exercise(r.client(home), r.client(third))
		r.await("the status shows the missing region", func(s api.StatusResult) bool {
			return len(s.Leaders) == 2 && s.Ranges == 3 && s.UnderReplicated == 3 && s.Unavailable == 0
		})
	})

	// A client's rows are only as new as its last use of them, and the catch-ups after
	// a region's return change them.
	testutil.Eventually(t, spinePatience, "the clients have used rows that still stand", func() error {
		before := r.epochs()
		r.exercise(near, far)
		after := r.epochs()
		return unless(slices.Equal(before, after), "the epochs went from %v to %v", before, after)
	})
	without("any server", func(m dev.Member) bool { return m.Kind == dev.Server }, func() {
		if _, err := r.Status(t.Context()); err == nil {
			t.Error("a server still answers")
		}
	})

	// The region that was away must by now make a majority with either other one.
	r.exercise(near, far)
	r.each(r.Kill, func(m dev.Member) bool { return m.Region == other })
	r.verify(r.client(home))
}

func TestSpineRegionCounts(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	for _, regions := range []int{1, 2, 5} {
		t.Run(fmt.Sprint(regions), func(t *testing.T) {
			r := newSpineRig(t, dev.Options{Regions: regions, Nodes: 1, Drives: 4})
			status := r.awaitHealth()
			if status.Ranges != regions || len(status.Leaders) != regions {
				t.Fatalf("there are %d ranges and the leaders %v", status.Ranges, status.Leaders)
			}
			writer, reader := r.client(status.Regions[0].Name), r.client(status.Regions[regions-1].Name)
			r.exercise(writer, reader)
			var victim string
			for i := range 16 {
				at, err := reader.Locate(t.Context(), []byte(spineKey(i, "")))
				r.must(err)
				drives, places := map[string]bool{}, map[string]bool{}
				for _, d := range at.Row.Drives {
					drives[d.WWN], places[d.Region], victim = true, true, d.Name
				}
				if len(drives) != 3 || len(places) != min(regions, 3) {
					t.Fatalf("a range has the copies %+v", at.Row.Drives)
				}
			}
			r.must(r.Kill(victim))
			r.exercise(reader, writer)
		})
	}
}
