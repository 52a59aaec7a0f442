package drive

import (
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const (
	maxKeySize     = 4096
	maxVersionSize = 2048
	maxTagSize     = 4096
	maxIdentities  = 1000
	maxPINSize     = 32

	// maxListed keys of the largest size fit one reply, so a short page always
	// means the end. A listing with versions has a flag for that, and may ask
	// for more.
	maxListed         = 200
	maxListedExtended = kinetic.MaxListedVersions
	// maxListedBytes leaves room in a reply for its header and an end key.
	maxListedBytes = kinetic.MaxCommandSize - 2*maxKeySize

	// Of a drive's memory, a fifth caches records and a quarter is the engine's. The rest
	// is for the program, requests in flight, gaps in the heap, and garbage. With larger
	// shares, full caches leave the collector so little room that it never stops.
	defaultMemory = 512 << 20
	cacheShare    = 5
	engineShare   = 4

	maxConnections     = 4096
	maxNodeConnections = 1024
	// Frames that have begun and not ended hold at most maxArrivingBytes, and on
	// connections that have shown no key yet, maxUnprovenBytes.
	maxArrivingBytes = 128 << 20
	maxUnprovenBytes = 32 << 20
	// A connection is not read while maxConnectionBytes of its requests and
	// replies are in flight, nor while any are and the drive as a whole has
	// maxDriveBytes. A request counts for requestOverhead more than its size.
	maxConnectionBytes = 16 << 20
	maxDriveBytes      = 256 << 20
	requestOverhead    = 4 << 10
	// maxOutstanding is how many small requests a client may count on being
	// taken at once, of reads and of writes each.
	maxOutstanding = 1024
	// maxReaders bounds the goroutines that read the store for a connection.
	maxReaders = 16
	// maxJobs bounds the pushes, media operations and range deletes at work.
	maxJobs = 64

	maxBatches        = 256
	maxBatchMembers   = 4096
	maxBatchBytes     = 32 << 20
	maxAllBatchesSize = 128 << 20

	// mediaScanBytes is how much one MEDIASCAN reads before it reports.
	mediaScanBytes = 16 << 20
	// deleteRangeStep is how many keys a range delete removes per commit;
	// other writes wait for one step at most.
	deleteRangeStep = 16384

	socketBuffer = 32 << 10
	// defaultIOTimeout is the time allowed for a TLS handshake, for the rest of
	// a frame that has begun, and for a client to take what is sent to it.
	defaultIOTimeout = 30 * time.Second
	// idleTimeout is far above that of our clients, so that they close first.
	idleTimeout = 10 * time.Minute
	// lingerTimeout is the time a client gets to read why it was cut off.
	lingerTimeout = time.Second
	acceptPause   = 100 * time.Millisecond
	// slowRead is how long a read may take before we suspect it of waiting for
	// the disk.
	slowRead = time.Millisecond
)

var announcedLimits = kinetic.Limits{
	MaxKeySize:            maxKeySize,
	MaxValueSize:          kinetic.MaxValueSize,
	MaxVersionSize:        maxVersionSize,
	MaxTagSize:            maxTagSize,
	MaxConnections:        maxConnections,
	MaxOutstandingReads:   maxOutstanding,
	MaxOutstandingWrites:  maxOutstanding,
	MaxMessageSize:        kinetic.MaxEnvelopeSize,
	MaxKeyRangeCount:      maxListed,
	MaxIdentityCount:      maxIdentities,
	MaxPinSize:            maxPINSize,
	MaxOperationsPerBatch: maxBatchMembers,
	MaxBatchesPerDevice:   maxBatches,
	MaxBatchSize:          maxBatchBytes,
	MaxDeletesPerBatch:    maxBatchMembers,
}
