package kinetic

import "math"

// GetLog is the body of GETLOG, of its reply and of the handshake.
type GetLog struct {
	Types         []LogType
	Utilizations  []Utilization
	Temperatures  []Temperature
	Capacity      *Capacity
	Configuration *Configuration
	Statistics    []Statistics
	Messages      []byte
	Limits        *Limits
	Device        *Device
}

// Utilization is a component's load.
type Utilization struct {
	Name  string
	Value float32 // 0 to 1; always written
}

// Temperature is a sensor's readings in Celsius. All are always written.
type Temperature struct {
	Name                              string
	Current, Minimum, Maximum, Target float32
}

// Capacity is a drive's size and use. Both fields are always written.
type Capacity struct {
	NominalBytes uint64
	PortionFull  float32
}

// Configuration identifies a drive.
type Configuration struct {
	Vendor                  string
	Model                   string
	SerialNumber            []byte
	WorldWideName           []byte
	Version                 string
	CompilationDate         string
	SourceHash              string
	ProtocolVersion         string
	ProtocolCompilationDate string
	ProtocolSourceHash      string
	Interfaces              []Interface
	Port                    int32
	TLSPort                 int32
	PowerLevel              PowerLevel

	// Extensions repeats the names in ExtensionsLog, so that the handshake
	// tells them without a round trip.
	Extensions []string
}

// Interface is a network port of a drive.
type Interface struct {
	Name            string
	MAC, IPv4, IPv6 []byte
}

// Statistics counts the requests of one type since start-up.
type Statistics struct {
	Type         MessageType
	Count, Bytes uint64 // always written
	MaxLatency   uint64
}

// Device names a vendor's log. The reply's value is its content.
type Device struct {
	Name []byte
}

// NoLimit is how a drive announces that a limit does not apply.
const NoLimit = math.MaxUint32

// Limits are the bounds that a drive announces. Zero is not announced.
type Limits struct {
	MaxKeySize            uint32
	MaxValueSize          uint32
	MaxVersionSize        uint32
	MaxTagSize            uint32
	MaxConnections        uint32
	MaxOutstandingReads   uint32
	MaxOutstandingWrites  uint32
	MaxMessageSize        uint32
	MaxKeyRangeCount      uint32
	MaxIdentityCount      uint32
	MaxPinSize            uint32
	MaxOperationsPerBatch uint32
	MaxBatchesPerDevice   uint32
	MaxBatchSize          uint32
	MaxDeletesPerBatch    uint32
}

// fields lists the limits in the order of their field numbers, from 1.
func (l *Limits) fields() [15]*uint32 {
	return [...]*uint32{
		&l.MaxKeySize, &l.MaxValueSize, &l.MaxVersionSize, &l.MaxTagSize, &l.MaxConnections,
		&l.MaxOutstandingReads, &l.MaxOutstandingWrites, &l.MaxMessageSize, &l.MaxKeyRangeCount,
		&l.MaxIdentityCount, &l.MaxPinSize, &l.MaxOperationsPerBatch, &l.MaxBatchesPerDevice,
		&l.MaxBatchSize, &l.MaxDeletesPerBatch,
	}
}

// ExtensionsLog names the device log in which a drive announces its
// extensions, one name a line. A standard drive answers NOT_FOUND.
const ExtensionsLog = "kinetickv.extensions"

// The names of the extensions.
const (
	ExtKeepHigher   = "keep-higher"   // KeyValue.KeepHigher
	ExtPush         = "push"          // P2POperation.PeerClusterVersion, PeerWWN and KeepHigher
	ExtListVersions = "list-versions" // Range.WithVersions, Versions and More
	ExtListValues   = "list-values"   // Range.ValuesFor, Tags and Sizes
	ExtDeleteRange  = "delete-range"  // TypeDeleteRange
)

// MaxListedVersions is the most keys that a listing may ask for under ExtListVersions,
// whatever limit the drive announces for others.
const MaxListedVersions = 4096
