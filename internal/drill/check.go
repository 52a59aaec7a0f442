package drill

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/kinetickv/kinetickv/client"
)

// checkTimeout bounds the check of one key, which takes milliseconds unless many
// outcomes are unknown.
const checkTimeout = time.Minute

// op is one operation on one key. A scan is one for each key in its bounds.
type op struct {
	who        string
	verb       verb
	start, end time.Duration
	outcome    outcome
	// value is the one written or read, with its version if that is known.
	value   valueID
	version client.Version
	// expect is the value whose version was the condition.
	expect valueID
	// strong is set for a read that must see every acknowledged write.
	strong bool
	// lone names the drives that may be alone with a weak mode's acknowledged write.
	lone []string
}

func (o op) String() string {
	text := fmt.Sprintf("%11.6f %11.6f %-12s %-17s %-8s %v", o.start.Seconds(), o.end.Seconds(), o.who, o.verb, o.outcome, o.value)
	if o.expect != absent {
		text += fmt.Sprintf(" if %v", o.expect)
	}
	if len(o.lone) > 0 {
		text += fmt.Sprintf(" only on %s", strings.Join(o.lone, " or "))
	}
	return strings.TrimSpace(text + " " + string(o.version))
}

// check says what is wrong with the whole history of a key that began absent.
//
// Every write has a value of its own. So once values and versions are seen to
// correspond one to one, a model of the values covers the versions too.
func check(history []op, timeout time.Duration) error {
	if err := checkVersions(history); err != nil {
		return err
	}
	var operations []porcupine.Operation
	for _, o := range history {
		end := int64(o.end)
		switch {
		case o.outcome == failed, o.outcome == unknown && !o.verb.writes():
			continue
		case o.outcome == unknown:
			end = math.MaxInt64 // taking effect after all else is the same as never
		}
		operations = append(operations, porcupine.Operation{Input: o, Call: int64(o.start), Return: end})
	}
	switch porcupine.CheckOperationsTimeout(register, operations, timeout) {
	case porcupine.Ok:
		return nil
	case porcupine.Illegal:
		return fmt.Errorf("its %d operations are not linearizable", len(operations))
	}
	return fmt.Errorf("the check of its %d operations did not end within %v, which is no pass", len(operations), timeout)
}

func checkVersions(history []op) error {
	versions, values := map[valueID]client.Version{}, map[client.Version]valueID{}
	for _, o := range history {
		if o.outcome != done || o.value == absent {
			continue
		}
		version, knownValue := versions[o.value]
		value, knownVersion := values[o.version]
		switch {
		case o.value == garbled:
			return fmt.Errorf("a %s returned bytes that nobody wrote", o.verb)
		case o.version == "":
			return fmt.Errorf("value %v came without a version", o.value)
		case knownValue && version != o.version:
			return fmt.Errorf("value %v had two versions, %s and %s", o.value, version, o.version)
		case knownVersion && value != o.value:
			return fmt.Errorf("version %s had two values, %v and %v", o.version, value, o.value)
		}
		versions[o.value], values[o.version] = o.version, o.value
	}
	return nil
}

var register = porcupine.Model{
	Init: func() any { return absent },
	Step: func(state, input, _ any) (bool, any) { return input.(op).apply(state.(valueID)) },
}

// apply reports whether o could have happened to a key with a value, and the value after it.
func (o op) apply(value valueID) (bool, valueID) {
	conditional := o.verb != put && o.verb != del
	holds := !conditional || value == o.expect
	switch {
	case !o.verb.writes():
		return value == o.value, value
	case o.outcome == conflict:
		return !holds, value
	case holds:
		return true, o.value
	}
	return o.outcome == unknown, value
}

// spell lists a history in the order of its calls.
func spell(history []op) string {
	var text strings.Builder
	text.WriteString("start, end, client, operation, outcome, value, condition, version\n")
	for _, o := range slices.SortedStableFunc(slices.Values(history), func(a, b op) int { return int(a.start - b.start) }) {
		fmt.Fprintln(&text, o)
	}
	return text.String()
}
