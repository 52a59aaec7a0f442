package simulation

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/anishathalye/porcupine"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

type verb int

const (
	get verb = iota
	scan
	put
	remove
	putIfVersion
	deleteIfVersion
	putIfAbsent
	verbs
)

var verbNames = [verbs]string{"get", "scan", "put", "delete", "put-if-version", "delete-if-version", "put-if-absent"}

func (v verb) swaps() bool { return v >= putIfVersion }

type outcome int

const (
	// unknown is also the outcome of an operation that never returned.
	unknown outcome = iota
	succeeded
	conflicted
	notApplied
	outcomes
)

var outcomeNames = [outcomes]string{"unknown", "ok", "conflict", "not applied"}

// state is what a key holds; the zero state is nothing. Every write has a value of
// its own. The token is empty until a write whose outcome is unknown has been seen.
type state struct{ value, token string }

// matches reports whether seen can be a sighting of s.
func (s state) matches(seen state) bool {
	return s == seen || (s.value != "" && s.token == "" && s.value == seen.value)
}

// operation is one call on one key. Its state is what it read or wrote.
type operation struct {
	state
	client       string
	key          *register
	verb         verb
	expect       state
	outcome      outcome
	began, ended int64
	// stamp is a write's, and weak means that the client took the table for weak.
	stamp replica.Stamp
	weak  bool
}

func (op *operation) String() string {
	text := fmt.Sprintf("%d-%d %s %s %v", op.began, op.ended, op.client, verbNames[op.verb], op.key)
	if op.expect != (state{}) {
		text += fmt.Sprint(" expecting ", op.expect)
	}
	return fmt.Sprintf("%s %v: %s", text, op.state, outcomeNames[op.outcome])
}

// register is a key and its history.
type register struct {
	table replica.TableID
	key   rangetable.Key
	ops   []*operation
	// values has, by token, the value that a drive first stored under it. A scan
	// for keys only is credited with that value.
	values map[string]string
	// landed has the values that some drive stored, as data or as a swap's choice.
	landed map[string]bool
	copies []copied
}

func (r *register) String() string { return fmt.Sprintf("%d/%+q", r.table, string(r.key)) }

func (r *register) add(op *operation) *operation {
	op.key, r.ops = r, append(r.ops, op)
	return op
}

// history is all that the clients saw. Its clock ticks at each call and return.
type history struct {
	keys  []*register // in routing order
	clock int64
	eras  []era // firstTable's
}

func (h *history) tick() int64 {
	h.clock++
	return h.clock
}

// isData tells a key's data from its Paxos records, by the last byte of the section.
func isData(s replica.Section) bool { return s[len(s)-1] == 0 }

// stored is told of every record that a drive takes.
func (h *history) stored(d *disk, r stored) {
	section, key, _ := replica.SplitKey(r.key)
	for _, reg := range h.keys {
		if reg.key != key || reg.table != section.Table() {
			continue
		}
		if isData(section) {
			reg.copies = append(reg.copies, copied{r.Version, d})
		}
		if len(r.Value) == 0 {
			continue
		}
		if reg.landed[string(r.Value)] = true; isData(section) {
			version, _ := replica.ParseVersion(r.Version) // a bad one fails whoever reads it
			if token := version.Token(); reg.values[token] == "" {
				reg.values[token] = string(r.Value)
			}
		}
	}
}

// step is the sequential specification: whether op can happen in s, and the state after.
func step(s state, op *operation) (bool, state) {
	switch {
	case s == anything && op.outcome == conflicted:
		return true, s
	case s == anything:
		return true, op.state
	case op.verb == get || op.verb == scan:
		return s.matches(op.state), op.state
	case op.verb.swaps() && !s.matches(op.expect):
		return op.outcome != succeeded, s
	}
	return op.outcome != conflicted, op.state
}

// anything is what a key holds when an era of linearizability begins in mid-run.
var anything = state{token: "anything"}

// check fails if the key's history is not linearizable within the era.
func (r *register) check(e era, anyForfeit bool) error {
	counted, late := r.during(e, anyForfeit)
	model := porcupine.Model{
		Init: func() any { return state{} },
		Step: func(s, op, _ any) (bool, any) { return late.step(s.(state), op.(*operation)) },
	}
	if e.from > 0 {
		model.Init = func() any { return anything }
	}
	var ops []porcupine.Operation
	for _, op := range counted {
		// A value that no drive took had no effect, and would only widen the search.
		if op.outcome == notApplied || (op.outcome == unknown && op.value != "" && !r.landed[op.value]) {
			continue
		}
		ended := op.ended
		if op.outcome == unknown {
			ended = math.MaxInt64
		}
		ops = append(ops, porcupine.Operation{Input: op, Call: op.began, Return: ended})
	}
	if !porcupine.CheckOperations(model, ops) {
		return fmt.Errorf("%w: the history of %v is not linearizable in %v:\n%s", ErrUnsafe, r, e, r.listing())
	}
	for i, op := range r.ops {
		if op.token != "" && slices.ContainsFunc(r.ops[:i], func(o *operation) bool { return o.token == op.token && o.value != op.value }) {
			return fmt.Errorf("%w: two values of %v have the version %s:\n%s", ErrUnsafe, r, op.token, r.listing())
		}
	}
	return nil
}

func (r *register) listing() string {
	var lines []string
	for _, op := range r.ops {
		lines = append(lines, op.String())
	}
	return strings.Join(lines, "\n")
}
