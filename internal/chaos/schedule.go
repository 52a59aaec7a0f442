package chaos

import (
	"iter"
	"math/rand/v2"
	"slices"
	"time"
)

// Kind is a kind of fault.
type Kind string

// The kinds. Kill is SIGKILL and a restart; Freeze is SIGSTOP and SIGCONT.
const (
	KillServer   Kind = "kill-server"
	KillLeader   Kind = "kill-leader"
	KillDrive    Kind = "kill-drive"
	KillRegion   Kind = "kill-region"
	FreezeServer Kind = "freeze-server"
	FreezeLeader Kind = "freeze-leader"
	FreezeDrive  Kind = "freeze-drive"
	FreezeRegion Kind = "freeze-region"
	CutRegion    Kind = "cut-region"
	CutLeader    Kind = "cut-leader"
	CutOneWay    Kind = "cut-one-way"
	CutPair      Kind = "cut-pair"
	Delay        Kind = "wan-delay"
	FullDrive    Kind = "full-drive"
	WipeDrive    Kind = "wipe-drive"
	WipeServer   Kind = "wipe-server"
	FlipValues   Kind = "flip-values"
	FlipFiles    Kind = "flip-files"
)

// Kinds lists every kind.
func Kinds() []Kind {
	return []Kind{
		KillServer, KillLeader, KillDrive, KillRegion, FreezeServer, FreezeLeader, FreezeDrive, FreezeRegion,
		CutRegion, CutLeader, CutOneWay, CutPair, Delay, FullDrive, WipeDrive, WipeServer, FlipValues, FlipFiles,
	}
}

// Destroys reports whether the fault loses stored data, so that the next such must
// wait for its repair.
func (k Kind) Destroys() bool {
	return k == WipeDrive || k == WipeServer || k == FlipValues || k == FlipFiles
}

// Fault is a planned fault. Dice settles whom it hits, among those who have the
// role when it strikes.
type Fault struct {
	Kind Kind
	Dice uint64
	// Hold is the time until the next fault of its round, or until the round heals.
	Hold time.Duration
}

// Round is one or two faults that overlap and heal together, and then a rest. Only
// the first can be one that destroys.
type Round struct {
	Faults []Fault
	Rest   time.Duration
}

// Schedule returns a seed's endless rounds. They are dealt from a shuffled deck, so
// every kind comes once before any comes again. Faults last about pace.
func Schedule(seed uint64, kinds []Kind, pace time.Duration) iter.Seq[Round] {
	return func(yield func(Round) bool) {
		dice := rand.New(rand.NewPCG(seed, 0))
		around := func(d time.Duration) time.Duration { return d/4 + time.Duration(dice.Int64N(int64(d)*3/2+1)) }
		for len(kinds) > 0 {
			deck := slices.Clone(kinds)
			dice.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
			for len(deck) > 0 {
				round := Round{Rest: around(pace / 2)}
				size := 1
				if len(deck) > 1 && !deck[1].Destroys() && dice.IntN(2) == 0 {
					size = 2
				}
				for _, kind := range deck[:size] {
					round.Faults = append(round.Faults, Fault{Kind: kind, Dice: dice.Uint64(), Hold: around(pace)})
				}
				if deck = deck[size:]; !yield(round) {
					return
				}
			}
		}
	}
}
