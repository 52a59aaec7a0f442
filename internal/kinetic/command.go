// Package kinetic is the wire format of the Kinetic drive protocol: its
// messages, frames and signatures. It writes protocol 3.1.0 plus the two
// operation types that 4.x requires, which suits every version from 3.0.0 on.
//
// The messages are proto2, where an absent field differs from a zero one:
//
//   - A byte slice or a pointer is absent when nil. An empty slice is written.
//   - A scalar whose zero means something is an [Opt].
//   - Any other scalar is left out when zero, unless its comment says otherwise.
//
// Decoded byte slices alias the input. Fields and message types numbered from
// 1000 are private extensions (see [ExtensionsLog]), which standard drives skip.
package kinetic

// Opt is a scalar that may be absent. V is zero when it is.
type Opt[T any] struct {
	V   T
	Set bool
}

// Some returns v as a present field.
func Some[T any](v T) Opt[T] { return Opt[T]{V: v, Set: true} }

// Command is a request or a reply. Its parts are left out when they are zero.
type Command struct {
	Header Header
	Body   Body
	Status Status // replies only
}

// Header says what a command is and where it stands in its connection.
type Header struct {
	ClusterVersion Opt[int64]
	ConnectionID   Opt[int64]
	Sequence       Opt[int64] // requests: strictly increasing, in socket order
	AckSequence    Opt[int64] // replies: the request's Sequence
	Type           MessageType
	Timeout        int64 // milliseconds; firmware reads a push's as seconds
	EarlyExit      bool
	Priority       Priority
	TimeQuanta     int64
	BatchID        Opt[uint32]
}

// Body holds the arguments or results that go with the header's type.
type Body struct {
	KeyValue *KeyValue
	Range    *Range
	Setup    *Setup
	P2P      *P2POperation
	GetLog   *GetLog
	Security *Security
	PinOp    *PinOperation
	Batch    *Batch
	Power    *PowerManagement
}

// Status is the outcome of a request, or of one operation of a push.
type Status struct {
	Code    Opt[StatusCode]
	Message string // free text from the drive: never parse it
	Detail  []byte
}

// NewStatus returns a status with a code and an optional message.
func NewStatus(code StatusCode, message string) Status {
	return Status{Code: Some(code), Message: message}
}

// Outcome returns the code, or StatusInvalid if there is none.
func (s *Status) Outcome() StatusCode {
	if !s.Code.Set {
		return StatusInvalid
	}
	return s.Code.V
}

// KeyValue is the body of PUT, DELETE and the single-key reads.
type KeyValue struct {
	NewVersion   []byte
	Key          []byte
	DBVersion    []byte // request: the version expected; reply: the one stored
	Tag          []byte // firmware refuses a PUT where this is nil
	Algorithm    Algorithm
	MetadataOnly bool
	Force        bool
	Sync         Sync

	// KeepHigher (ExtKeepHigher) makes a PUT store its record only if the key
	// is absent or NewVersion is bytewise above the stored version. It succeeds
	// either way. DBVersion is then ignored, but still sent, so that a standard
	// drive does an ordinary conditional PUT.
	KeepHigher bool
}

// Range is the body of GETKEYRANGE, the media operations and range deletes.
type Range struct {
	StartKey       []byte // the lower bound, even in reverse
	EndKey         []byte
	StartInclusive bool
	EndInclusive   bool
	MaxReturned    Opt[int32]
	Reverse        bool
	Keys           [][]byte // the result

	// WithVersions (ExtListVersions) asks GETKEYRANGE for Versions and More.
	WithVersions bool
	// Versions holds the version of each of Keys, by position.
	Versions [][]byte
	// More says that keys may remain after the last of Keys: the reply reached
	// MaxReturned or was cut short to fit the envelope.
	More bool

	// ValuesFor (ExtListValues), beside WithVersions, asks for the values of so many of
	// the first keys. The reply's own value is those that fit it, end to end, and Tags
	// and Sizes have an element for each.
	ValuesFor int32
	Tags      [][]byte
	Sizes     []uint32
}

// Setup is the body of SETUP.
type Setup struct {
	NewClusterVersion Opt[int64]
	FirmwareDownload  bool    // 3.x only
	Op                SetupOp // 4.x only, and required there
}

// P2POperation asks a drive to copy keys to a peer, and reports how it went.
type P2POperation struct {
	Peer         *Peer
	Operations   []Operation
	AllSucceeded Opt[bool] // replies only; firmware overstates it

	// PeerClusterVersion (ExtPush) is the cluster version to send to the peer,
	// where a standard drive sends 0. Its presence marks an extended push,
	// whose records are durable at the peer when the reply comes.
	PeerClusterVersion Opt[int64]
	// PeerWWN (ExtPush) is the peer's expected world wide name. If the drive at
	// that address has another, nothing is sent: REMOTE_CONNECTION_ERROR.
	PeerWWN []byte
	// KeepHigher (ExtPush) writes each record as KeyValue.KeepHigher does,
	// ignoring the operations' Version.
	KeepHigher bool
}

// Peer is the destination of a push.
type Peer struct {
	Hostname string
	Port     int32
	TLS      bool
}

// Operation is one key of a push.
type Operation struct {
	Key     []byte
	Version []byte // expected at the peer; nil makes the simulator overwrite
	NewKey  []byte
	Force   bool
	Status  Status        // replies only
	P2P     *P2POperation // for the peer to run in turn; see MaxPushDepth
}

// Batch is the body of END_BATCH and of its reply.
type Batch struct {
	Count          Opt[int32]
	Sequences      []int64
	FailedSequence Opt[int64]
}

// Security is the body of SECURITY. It changes the ACLs or one of the PINs.
type Security struct {
	ACLs        []ACL
	OldLockPIN  []byte
	NewLockPIN  []byte
	OldErasePIN []byte
	NewErasePIN []byte
	Op          SecurityOp // 4.x only, and required there
}

// ACL is one identity's key and grants.
type ACL struct {
	Identity    int64 // always written
	Key         []byte
	Algorithm   HMACAlgorithm
	Scopes      []Scope
	MaxPriority Priority
}

// Scope grants permissions on the keys that have Value at Offset.
type Scope struct {
	Offset      int64
	Value       []byte
	Permissions []Permission
	TLSRequired bool
}

// PinOperation is the body of PINOP.
type PinOperation struct {
	Op PinOp
}

// PowerManagement is the body of SET_POWER_LEVEL.
type PowerManagement struct {
	Level PowerLevel
}
