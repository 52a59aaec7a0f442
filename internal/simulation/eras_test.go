package simulation

import "testing"

// A put-if-absent and a delete both span the start of an era, and the put is read after an
// older value. Only the delete makes that linearizable.
func TestALateDeleteLetsALateIfAbsentApply(t *testing.T) {
	old, fresh := state{value: "old", token: "1"}, state{value: "fresh", token: "2"}
	r := register{landed: map[string]bool{fresh.value: true}, ops: []*operation{
		{verb: putIfAbsent, state: fresh, outcome: succeeded, began: 1, ended: 14},
		{verb: get, state: old, outcome: succeeded, began: 11, ended: 12},
		{verb: get, state: fresh, outcome: succeeded, began: 15, ended: 16},
	}}
	e := era{from: 10, to: always.to}
	if r.check(e, false) == nil {
		t.Error("the put applied, though nothing had deleted the key")
	}
	r.ops = append(r.ops, &operation{verb: remove, outcome: succeeded, began: 2, ended: 13})
	if err := r.check(e, false); err != nil {
		t.Error(err)
	}
}
