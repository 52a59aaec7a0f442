package rangetable

// Needs is what the tables' replication modes ask of every range. It goes with a
// generation of the table catalogue.
type Needs uint8

// The needs, as bits.
const (
	// NeedTail means that some table is read from the tail of a chain.
	NeedTail Needs = 1 << iota
	// NeedEveryCopy means that some table has, or is about to have, writes that only one copy holds.
	NeedEveryCopy
	// NeedSettling means that some table is between two modes, and the next needs the copies alike.
	NeedSettling
	// NeedCatalogue means that even the default table has settings to look up.
	NeedCatalogue
)

// Has reports whether n includes need.
func (n Needs) Has(need Needs) bool { return n&need != 0 }

// TailStage says what part the last of a row's Drives has in chain tables. At every
// stage but NoTail their writes end on it, and a move cannot end.
//
//	NoTail -> TailJoining -> TailLeased -> TailLeaving -> NoTail
//
// TailJoining may also fall back to NoTail, since it has granted no lease.
type TailStage uint8

// The stages.
const (
	// NoTail has chain tables work by quorums.
	NoTail TailStage = iota
	// TailJoining lasts until the tail has been caught up.
	TailJoining
	// TailLeased lets a client that has lately seen a majority at the row's epoch
	// read the tail alone.
	TailLeased
	// TailLeaving lasts until no such client can be left.
	TailLeaving
)

// Last returns the drive that is the tail of a chain, at any stage but NoTail.
func (r *Row) Last() *Drive { return &r.Drives[len(r.Drives)-1] }
