package drill

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

func versionOf(v valueID) client.Version { return client.Version(fmt.Sprint("v", uint64(v))) }

func did(v verb, value, expect valueID, result outcome) op {
	o := op{verb: v, value: value, expect: expect, outcome: result}
	if result == done && value != absent {
		o.version = versionOf(value)
	}
	return o
}

func saw(value valueID) op   { return did(get, value, absent, done) }
func wrote(value valueID) op { return did(put, value, absent, done) }

func at(o op, start, end time.Duration) op {
	o.start, o.end = start, end
	return o
}

func under(o op, version client.Version) op {
	o.version = version
	return o
}

// inTurn puts the operations that have no times one after another.
func inTurn(history ...op) []op {
	for i, o := range history {
		if o.end == 0 {
			history[i] = at(o, time.Duration(10*i), time.Duration(10*i+5))
		}
	}
	return history
}

func TestCheckJudgesHistories(t *testing.T) {
	const illegal = "not linearizable"
	for name, test := range map[string]struct {
		history []op
		want    string
	}{
		"plain use":                {inTurn(saw(absent), wrote(1), saw(1), did(putIf, 2, 1, done), did(deleteIf, absent, 1, conflict), did(del, absent, absent, done), did(putIfAbsent, 3, absent, done)), ""},
		"either of two at once":    {[]op{at(wrote(1), 1, 9), at(wrote(2), 2, 8), at(saw(1), 10, 11)}, ""},
		"unknown and never":        {inTurn(wrote(1), did(put, 2, absent, unknown), saw(1)), ""},
		"unknown and late":         {inTurn(did(put, 1, absent, unknown), wrote(2), saw(2), saw(1)), ""},
		"unknown causes conflict":  {inTurn(wrote(1), did(put, 2, absent, unknown), did(putIf, 3, 1, conflict)), ""},
		"failed read says nothing": {inTurn(wrote(1), did(get, absent, absent, failed)), ""},

		"lost write":              {inTurn(wrote(1), saw(absent)), illegal},
		"stale read":              {inTurn(wrote(1), wrote(2), saw(1)), illegal},
		"stale scan":              {inTurn(wrote(1), did(scan, absent, absent, done)), illegal},
		"read goes back":          {[]op{at(wrote(1), 1, 2), at(wrote(2), 3, 99), at(saw(2), 10, 11), at(saw(1), 12, 13)}, illegal},
		"deleted value returns":   {inTurn(wrote(1), did(del, absent, absent, done), saw(1)), illegal},
		"read from the future":    {inTurn(saw(1), did(put, 1, absent, unknown)), illegal},
		"failed write applied":    {inTurn(did(put, 1, absent, failed), saw(1)), illegal},
		"conflict applied":        {inTurn(wrote(1), did(putIfAbsent, 2, absent, conflict), saw(2)), illegal},
		"false conflict":          {inTurn(wrote(1), did(putIf, 2, 1, conflict)), illegal},
		"two swaps win":           {[]op{at(wrote(1), 1, 2), at(did(putIf, 2, 1, done), 3, 9), at(did(putIf, 3, 1, done), 3, 9)}, illegal},
		"two creates win":         {inTurn(did(putIfAbsent, 1, absent, done), did(putIfAbsent, 2, absent, done)), illegal},
		"stale delete wins":       {inTurn(wrote(1), wrote(2), did(deleteIf, absent, 1, done)), illegal},
		"unknown applied twice":   {inTurn(did(put, 1, absent, unknown), saw(1), wrote(2), saw(1)), illegal},
		"unknown skips condition": {inTurn(wrote(1), wrote(2), did(putIf, 3, 1, unknown), saw(3)), illegal},
		"version changes":         {inTurn(wrote(1), under(saw(1), "other")), "two versions"},
		"version is reused":       {inTurn(wrote(1), under(wrote(2), versionOf(1))), "two values"},
		"version is missing":      {inTurn(under(wrote(1), "")), "without a version"},
		"garbled value":           {inTurn(wrote(1), saw(garbled)), "nobody wrote"},
	} {
		if err := check(test.history, time.Minute); (err == nil) != (test.want == "") || (err != nil && !strings.Contains(err.Error(), test.want)) {
			t.Errorf("%s: got %v, want %q", name, err, test.want)
		}
	}
}

// soundHistory is as long as a key's gets. Its operations overlap, and take effect in order.
func soundHistory(dice *rand.Rand) (history []op) {
	current, unknowns := absent, 0
	for i := range maxOps {
		o := did(mix[dice.IntN(len(mix))], absent, absent, done)
		if o.verb == putIf || o.verb == deleteIf {
			o.expect = max(current, 1)
		}
		switch o.verb {
		case get, scan:
			o.value = current
		case put, putIf, putIfAbsent:
			o.value = valueID(i + 2)
		case del, deleteIf:
		}
		var applies bool
		if applies, current = o.apply(current); !applies {
			o.outcome = conflict
		}
		if o.verb.writes() && unknowns < maxUnknown && dice.IntN(50) == 0 {
			o.outcome, unknowns = unknown, unknowns+1
		}
		point := time.Duration(100 * (i + 3))
		history = append(history, at(did(o.verb, o.value, o.expect, o.outcome), point-time.Duration(dice.IntN(200)), point+time.Duration(dice.IntN(200))))
	}
	return history
}

func TestCheckFindsOneStaleReadInAFullHistory(t *testing.T) {
	for seed := range uint64(10) {
		history := soundHistory(rand.New(rand.NewPCG(seed, 0)))
		if err := check(history, time.Minute); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		early := history[slices.IndexFunc(history, func(o op) bool { return o.verb == put && o.outcome == done })]
		late := maxOps/2 + slices.IndexFunc(history[maxOps/2:], func(o op) bool { return o.verb == get })
		history[late].value, history[late].version = early.value, early.version
		if err := check(history, time.Minute); err == nil || !strings.Contains(err.Error(), "not linearizable") {
			t.Errorf("seed %d: a doctored read gave %v", seed, err)
		}
	}
}

func TestCheckThatTimesOutIsNoPass(t *testing.T) {
	var history []op
	for i := range valueID(60) {
		history = append(history, did(put, i+1, absent, unknown))
	}
	if err := check(inTurn(append(history, saw(99))...), 10*time.Millisecond); err == nil || !strings.Contains(err.Error(), "no pass") {
		t.Errorf("got %v", err)
	}
}

func TestEveryChangeGarblesAValue(t *testing.T) {
	value := valueID(7).bytes(100)
	if identify(value) != 7 || identify(value[:99]) != garbled || identify(nil) != garbled {
		t.Fatal("a whole value is not told from a short one")
	}
	for bit := range 8 * len(value) {
		flipped := slices.Clone(value)
		if flipped[bit/8] ^= 1 << (bit % 8); identify(flipped) != garbled {
			t.Errorf("bit %d can change unnoticed", bit)
		}
	}
}

func TestLedgerKnowsWhatMayBeThere(t *testing.T) {
	var e entry
	e.wrote(1, done)
	e.wrote(2, unknown)
	e.wrote(3, failed)
	for i, read := range []struct {
		value valueID
		ok    bool
	}{{1, true}, {absent, false}, {3, false}, {2, true}, {1, false}} {
		if err := e.found(read.value); (err == nil) != read.ok {
			t.Errorf("read %d of %v: %v", i, read.value, err)
		}
	}
}

func TestScansAreCheckedAsAWhole(t *testing.T) {
	var r keyring
	r.bury(&key{name: "d", history: []op{wrote(1), did(put, 2, absent, unknown)}}, 100)
	item := func(name string, value valueID) client.Item {
		return client.Item{Key: []byte(name), Value: value.bytes(0)}
	}
	for name, test := range map[string]struct {
		items   []client.Item
		reverse bool
		start   time.Duration
		ok      bool
	}{
		"in order":           {[]client.Item{item("b", 5), item("c", 6)}, false, 200, true},
		"in reverse":         {[]client.Item{item("c", 6), item("b", 5)}, true, 200, true},
		"out of order":       {[]client.Item{item("c", 6), item("b", 5)}, false, 200, false},
		"twice":              {[]client.Item{item("b", 5), item("b", 5)}, false, 200, false},
		"below the start":    {[]client.Item{item("a", 5)}, false, 200, false},
		"at the end":         {[]client.Item{item("x", 5)}, false, 200, false},
		"back from the dead": {[]client.Item{item("d", 1)}, false, 200, false},
		"not yet deleted":    {[]client.Item{item("d", 1)}, false, 50, true},
		"written late":       {[]client.Item{item("d", 2)}, false, 200, true},
	} {
		if err := r.checkScan(call{Key: []byte("b"), End: []byte("x"), Reverse: test.reverse}, test.items, op{start: test.start, strong: true}); (err == nil) != test.ok {
			t.Errorf("%s: %v", name, err)
		}
	}
}
