package drill

import (
	"strings"
	"testing"
	"time"
)

func surely(read op) op {
	read.strong = true
	return read
}

func only(write op, drives ...string) op {
	write.lone = drives
	return write
}

func TestWeakCheckJudgesHistories(t *testing.T) {
	const lost, unwritten = "was lost", "no write can have stored"
	c, deleted := newCustody(), did(del, absent, absent, done)
	c.forfeit("wiped", time.Second)
	c.forfeit("long ago", -time.Hour)
	for name, test := range map[string]struct {
		history []op
		want    string
	}{
		"stale reads":           {inTurn(wrote(1), wrote(2), saw(2), saw(1), saw(absent), surely(saw(2))), ""},
		"either of two at once": {[]op{at(wrote(1), 1, 9), at(wrote(2), 2, 8), at(surely(saw(1)), 10, 11)}, ""},
		"write under way":       {[]op{at(wrote(1), 1, 2), at(wrote(2), 3, 9), at(surely(saw(1)), 4, 5)}, ""},
		"unknown and late":      {inTurn(did(put, 1, absent, unknown), wrote(2), surely(saw(1))), ""},
		"unknown and never":     {inTurn(wrote(1), did(put, 2, absent, unknown), surely(saw(1))), ""},
		"deleted":               {inTurn(wrote(1), deleted, surely(saw(absent))), ""},
		"lost with its drive":   {inTurn(wrote(1), only(wrote(2), "wiped"), surely(saw(1))), ""},

		"lost from two drives":      {inTurn(wrote(1), surely(saw(absent))), lost},
		"lost from a sound drive":   {inTurn(wrote(1), only(wrote(2), "sound"), surely(saw(1))), lost},
		"lost from a reused drive":  {inTurn(only(wrote(1), "long ago"), surely(saw(absent))), lost},
		"more lost than its drive":  {inTurn(wrote(1), only(wrote(2), "wiped"), surely(saw(absent))), lost},
		"deleted value returns":     {inTurn(wrote(1), deleted, surely(saw(1))), lost},
		"write after a delete lost": {inTurn(deleted, wrote(1), surely(saw(absent))), lost},
		"never written":             {inTurn(wrote(1), saw(2)), unwritten},
		"read from the future":      {inTurn(saw(1), wrote(1)), unwritten},
		"failed write applied":      {inTurn(did(put, 1, absent, failed), saw(1)), unwritten},
		"garbled value":             {inTurn(wrote(1), saw(garbled)), "nobody wrote"},
	} {
		if err := checkWeak(test.history, c.excuses); (err == nil) != (test.want == "") || (err != nil && !strings.Contains(err.Error(), test.want)) {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
}

func TestWeakLedgerKeepsWhatALossMayUncover(t *testing.T) {
	var e entry
	c := newCustody()
	c.forfeit("wiped", time.Second)
	for _, write := range inTurn(wrote(1), did(put, 2, absent, unknown), wrote(3), only(wrote(4), "wiped"), did(put, 5, absent, failed)) {
		e.wroteWeakly(write)
	}
	for value, want := range []bool{false, false, true, true, true, false} {
		if err := checkRead(e.writes, at(surely(saw(valueID(value))), 100, 101), c.excuses); (err == nil) != want {
			t.Errorf("a read of %d gave %v", value, err)
		}
	}
}
