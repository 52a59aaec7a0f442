package rangetable

import (
	"testing"

	"pgregory.net/rapid"
)

// points is a key space small enough to check exhaustively.
var points = []Key{"", "\x00", "a", "a\x00", "ab", "b", "c", "\xff", "\xff\xff"}

func drawSpan(t *rapid.T) Span {
	key := rapid.SampledFrom(points)
	return rapid.Custom(func(t *rapid.T) Span {
		return Span{key.Draw(t, "start"), key.Draw(t, "end")}
	}).Filter(func(s Span) bool { return !s.Empty() }).Draw(t, "span")
}

func TestTableAgreesWithAMapOfPoints(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var table Table
		model := map[Key]Epoch{}
		for step := range rapid.IntRange(1, 12).Draw(t, "steps") {
			span, epoch := drawSpan(t), Epoch(step+1)
			if rapid.Bool().Draw(t, "remove") {
				table.Remove(span)
				epoch = 0
			} else {
				table.Put(&Row{Span: span, Epoch: epoch})
			}
			for _, p := range points {
				if span.Contains(p) {
					model[p] = epoch
				}
			}
		}
		for i, p := range points {
			// Every bound is a point, so the keys below one belong with the point before it.
			for _, at := range []Position{{Key: p}, {Key: points[(i+1)%len(points)], Before: true}} {
				var got Epoch
				if row := table.Lookup(at); row != nil {
					got = row.Epoch
				}
				if got != model[p] {
					t.Fatalf("lookup %+v gave epoch %d, want %d", at, got, model[p])
				}
			}
		}
	})
}

func TestSharesFollowTheFirstBits(t *testing.T) {
	if got, want := Share(4, 8), (Span{"\x80", "\xa0"}); got != want {
		t.Errorf("region 4 of 8 owns %v, want %v", got, want)
	}
}

func TestSharesTileAndNest(t *testing.T) {
	for n := 1; n <= 33; n++ {
		var at Key
		for i := range n {
			share := Share(i, n)
			if share.Start != at || share.Empty() || (share.End == "") != (i == n-1) {
				t.Fatalf("share %d of %d is %v after %q", i, n, share, at)
			}
			if Share(i*7, n*7).Start != share.Start || Share(i*7+6, n*7).End != share.End {
				t.Fatalf("sevenths of share %d of %d do not make it up", i, n)
			}
			at = share.End
		}
	}
}

func TestPrefix(t *testing.T) {
	for prefix, end := range map[Key]Key{"": "", "a": "b", "a\xff": "b", "\xff\xff": ""} {
		if got := Prefix(prefix); got != (Span{prefix, end}) {
			t.Errorf("Prefix(%q) = %v", prefix, got)
		}
	}
}

func TestSplitNeedsTargetsOnlyAboveTheCut(t *testing.T) {
	row := &Row{Drives: []Drive{{ID: 1}, {ID: 2}, {ID: 3, Lost: true}}, Targets: []Drive{{ID: 4}, {ID: 5}, {ID: 6}}, SplitAt: "m"}
	old := func(id DriveID) bool { return id <= 3 }
	for at, want := range map[Position]bool{{Key: "a"}: true, {Key: "m", Before: true}: true, {Key: "m"}: false, {Before: true}: false} {
		if part := row.At(at); part.Quorum(old) != want || !at.In(part.Span) {
			t.Errorf("at %+v: span %v, old drives suffice: %v", at, part.Span, !want)
		}
	}
	if row.At(Position{}).Quorum(func(id DriveID) bool { return id != 1 }) {
		t.Error("a lost drive counted towards a quorum")
	}
}

func TestEpochsOfDifferentRegionsDifferAndRise(t *testing.T) {
	e := Epoch(0).Next(9)
	if a, b := e.Next(1), e.Next(2); a == b || a <= e || b <= e {
		t.Errorf("after %v came %v and %v", e, a, b)
	}
}
