package replica

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Mode is a table's replication mode. All share the one record format, and differ
// only in which drives a collect and a raise wait for.
type Mode string

// The modes. The empty Mode is Quorum.
const (
	Quorum   Mode = "quorum"
	Chain    Mode = "chain"
	Primary  Mode = "primary"
	Eventual Mode = "eventual"
)

// Modes lists them, the default first.
var Modes = []Mode{Quorum, Chain, Primary, Eventual}

// Known reports whether this build has the mode.
func (m Mode) Known() bool { return m == "" || slices.Contains(Modes, m) }

// Weak reports whether the mode acknowledges a write that one copy holds.
func (m Mode) Weak() bool { return m == Primary || m == Eventual }

// ErrNoSwaps is the refusal of a conditional write by a weak table.
var ErrNoSwaps = errors.New("a conditional write needs mode quorum or chain")

// Rules is a table's settings in one generation of the catalogue.
//
// A client uses a row only with rules of the row's generation or a later one, so
// clients of neighbouring generations work side by side. A switch therefore takes two:
// the first sets Next, under which operations suit both modes; the second, made once
// every range has been fenced at the first and, if need be, caught up since, sets Mode.
type Rules struct {
	Mode Mode `msgpack:"mode,omitempty"`
	Next Mode `msgpack:"next,omitempty"`
	// Since is the generation that set Mode. Older rows do not look after single copies.
	Since uint64 `msgpack:"since,omitempty"`
	// TTL is the lifetime of a value whose put names none; 0 is for ever.
	TTL time.Duration `msgpack:"ttl,omitempty"`
}

// Needs returns what the rules ask of every range. It is zero only for a quorum table
// that is not being switched, which callers take as leave for shortcuts.
func (r Rules) Needs() (needs rangetable.Needs) {
	if r.chained() {
		needs |= rangetable.NeedTail
	}
	if r.Mode.Weak() || r.Next.Weak() {
		needs |= rangetable.NeedEveryCopy
	}
	// From the other modes, every write is on a quorum already, which is all that the next needs.
	if r.Next == Chain || (r.Next != "" && r.Mode.Weak()) {
		needs |= rangetable.NeedSettling
	}
	return needs
}

func (r Rules) chained() bool { return r.Mode == Chain || r.Next == Chain }

func (r Rules) tailed(row *rangetable.Row) bool { return r.chained() && row.Tail != rangetable.NoTail }

func (r Rules) leased(row *rangetable.Row) bool {
	return r.Mode == Chain && r.Next == "" && row.Tail == rangetable.TailLeased
}

// writes returns the mode that a write to that row follows. A weak one falls back to
// a quorum where one copy would not do: during a move, only that reaches the targets.
func (r Rules) writes(row *rangetable.Row) Mode {
	switch original := &row.Drives[0]; {
	case r.tailed(row):
		return Chain
	case !r.Mode.Weak() || r.Next != "" || row.Catalogue < r.Since || len(row.Targets) > 0:
		return Quorum
	case r.Mode == Primary && (original.Lost || original.Behind):
		return Quorum
	}
	return r.Mode
}

// Level is what a read asks for.
type Level int

// The levels.
const (
	// Strong sees every acknowledged write, and unless the mode is weak is linearizable.
	Strong Level = iota
	// Nearest asks one drive.
	Nearest
	// Usual is Nearest in a weak mode, and else Strong.
	Usual
)

// Near reports whether a read at that level asks just the nearest drive.
// The drives of a row from before the mode are none that a later switch would fence.
func (r Rules) Near(row *rangetable.Row, level Level) bool {
	return level == Nearest || (level == Usual && r.Mode.Weak() && (r.Next == "" || r.Next.Weak()) && row.Catalogue >= r.Since)
}

// loose reports whether a read at that level looks for writes that one copy holds.
// It cannot be linearizable, so it writes nothing back.
func (r Rules) loose(level Level) bool { return level == Strong && r.Mode.Weak() }

// witnesses returns the drives that a read must hear from besides a quorum.
func (r Rules) witnesses(row *rangetable.Row, level Level) (must driveSet) {
	if r.tailed(row) {
		must = tailOf(row)
	}
	for i := range row.Drives {
		if r.loose(level) && !row.Drives[i].Lost && (i == 0 || r.Mode == Eventual) {
			must |= 1 << i
		}
	}
	return must
}

func (r Rules) permitSwaps() error {
	if r.Mode.Weak() {
		return fmt.Errorf("%w: in mode %s the copies do not agree on an order of writes", ErrNoSwaps, r.Mode)
	}
	return nil
}
