package kinetic

import "strconv"

// MessageType says what a command is. Zero is absent.
type MessageType int32

// The request types. See [MessageType.Response] for the replies'.
const (
	TypeGet           MessageType = 2
	TypePut           MessageType = 4
	TypeDelete        MessageType = 6
	TypeGetNext       MessageType = 8
	TypeGetPrevious   MessageType = 10
	TypeGetKeyRange   MessageType = 12
	TypeGetVersion    MessageType = 16
	TypeSetup         MessageType = 22
	TypeGetLog        MessageType = 24
	TypeSecurity      MessageType = 26
	TypePush          MessageType = 28
	TypeNoop          MessageType = 30
	TypeFlush         MessageType = 32
	TypePinOp         MessageType = 36
	TypeMediaScan     MessageType = 38
	TypeMediaOptimize MessageType = 40
	TypeStartBatch    MessageType = 42
	TypeEndBatch      MessageType = 44
	TypeAbortBatch    MessageType = 46
	TypeSetPowerLevel MessageType = 48

	// TypeDeleteRange (ExtDeleteRange) deletes every key within the bounds of
	// a Range, durably by the time of the reply.
	TypeDeleteRange MessageType = 1002
)

// Response returns the type of the reply to a request of type t.
func (t MessageType) Response() MessageType { return t - 1 }

var typeNames = map[MessageType]string{
	TypeGet:           "GET",
	TypePut:           "PUT",
	TypeDelete:        "DELETE",
	TypeGetNext:       "GETNEXT",
	TypeGetPrevious:   "GETPREVIOUS",
	TypeGetKeyRange:   "GETKEYRANGE",
	TypeGetVersion:    "GETVERSION",
	TypeSetup:         "SETUP",
	TypeGetLog:        "GETLOG",
	TypeSecurity:      "SECURITY",
	TypePush:          "PEER2PEERPUSH",
	TypeNoop:          "NOOP",
	TypeFlush:         "FLUSHALLDATA",
	TypePinOp:         "PINOP",
	TypeMediaScan:     "MEDIASCAN",
	TypeMediaOptimize: "MEDIAOPTIMIZE",
	TypeStartBatch:    "START_BATCH",
	TypeEndBatch:      "END_BATCH",
	TypeAbortBatch:    "ABORT_BATCH",
	TypeSetPowerLevel: "SET_POWER_LEVEL",
	TypeDeleteRange:   "DELETE_RANGE",
}

// String returns the type's name in the protocol.
func (t MessageType) String() string {
	if name, ok := typeNames[t]; ok {
		return name
	}
	if name, ok := typeNames[t+1]; ok {
		return name + "_RESPONSE"
	}
	return "type " + strconv.Itoa(int(t))
}

// StatusCode is the outcome of a request.
type StatusCode int32

// The status codes. VersionFailure is about the cluster version, and
// VersionMismatch about a key's.
const (
	StatusInvalid StatusCode = iota - 1
	StatusNotAttempted
	StatusSuccess
	StatusHMACFailure
	StatusNotAuthorized
	StatusVersionFailure
	StatusInternalError
	StatusHeaderRequired
	StatusNotFound
	StatusVersionMismatch
	StatusServiceBusy
	StatusExpired
	StatusDataError
	StatusPermDataError
	StatusRemoteConnectionError
	StatusNoSpace
	StatusNoSuchHMACAlgorithm
	StatusInvalidRequest
	StatusNestedOperationErrors
	StatusDeviceLocked
	StatusDeviceAlreadyUnlocked
	StatusConnectionTerminated
	StatusInvalidBatch
	StatusHibernate
	StatusShutdown
)

var statusNames = [...]string{
	"NOT_ATTEMPTED", "SUCCESS", "HMAC_FAILURE", "NOT_AUTHORIZED",
	"VERSION_FAILURE", "INTERNAL_ERROR", "HEADER_REQUIRED", "NOT_FOUND",
	"VERSION_MISMATCH", "SERVICE_BUSY", "EXPIRED", "DATA_ERROR",
	"PERM_DATA_ERROR", "REMOTE_CONNECTION_ERROR", "NO_SPACE", "NO_SUCH_HMAC_ALGORITHM",
	"INVALID_REQUEST", "NESTED_OPERATION_ERRORS", "DEVICE_LOCKED", "DEVICE_ALREADY_UNLOCKED",
	"CONNECTION_TERMINATED", "INVALID_BATCH", "HIBERNATE", "SHUTDOWN",
}

// String returns the code's name in the protocol.
func (c StatusCode) String() string {
	if c >= 0 && int(c) < len(statusNames) {
		return statusNames[c]
	}
	return "status " + strconv.Itoa(int(c))
}

// AuthType says how a frame is authenticated.
type AuthType int32

// The ways to authenticate.
const (
	AuthHMAC        AuthType = 1
	AuthPIN         AuthType = 2
	AuthUnsolicited AuthType = 3
)

// Sync says how durable a write is when its reply comes.
type Sync int32

// The durability levels.
const (
	SyncWriteThrough Sync = 1
	SyncWriteBack    Sync = 2
	SyncFlush        Sync = 3
)

// Algorithm says what made a tag. Values from 100 are for private use.
type Algorithm int32

// The tag algorithms.
const (
	AlgSHA1   Algorithm = 1
	AlgSHA2   Algorithm = 2
	AlgSHA3   Algorithm = 3
	AlgCRC32C Algorithm = 4
	AlgCRC64  Algorithm = 5
	AlgCRC32  Algorithm = 6
)

// Priority orders requests: larger runs first. Absent (zero) means normal.
type Priority int32

// The priorities that all protocol versions share.
const (
	PriorityLowest  Priority = 1
	PriorityLower   Priority = 3
	PriorityNormal  Priority = 5
	PriorityHigher  Priority = 7
	PriorityHighest Priority = 9
)

// LogType names a section of GetLog.
type LogType int32

// The log sections.
const (
	LogUtilizations  LogType = 0
	LogTemperatures  LogType = 1
	LogCapacities    LogType = 2
	LogConfiguration LogType = 3
	LogStatistics    LogType = 4
	LogMessages      LogType = 5
	LogLimits        LogType = 6
	LogDevice        LogType = 7
)

// Permission is a right that a Scope grants.
type Permission int32

// The permissions.
const (
	PermRead     Permission = 0
	PermWrite    Permission = 1
	PermDelete   Permission = 2
	PermRange    Permission = 3
	PermSetup    Permission = 4
	PermP2P      Permission = 5
	PermGetLog   Permission = 7
	PermSecurity Permission = 8
	PermPower    Permission = 9
)

// HMACAlgorithm names an identity's signature algorithm.
type HMACAlgorithm int32

// HMACSHA1 is the only one.
const HMACSHA1 HMACAlgorithm = 1

// PinOp is an operation that a PIN authorises.
type PinOp int32

// The PIN operations.
const (
	PinUnlock      PinOp = 1
	PinLock        PinOp = 2
	PinErase       PinOp = 3
	PinSecureErase PinOp = 4
)

// PowerLevel is a drive's power state.
type PowerLevel int32

// The power levels.
const (
	PowerOperational PowerLevel = 1
	PowerHibernate   PowerLevel = 2
	PowerShutdown    PowerLevel = 3
	PowerFail        PowerLevel = 4
)

// SetupOp says what a SETUP changes.
type SetupOp int32

// The kinds of SETUP.
const (
	SetupFirmware       SetupOp = 1
	SetupClusterVersion SetupOp = 2
)

// SecurityOp says what a SECURITY request changes.
type SecurityOp int32

// The kinds of SECURITY request.
const (
	SecurityACL      SecurityOp = 1
	SecurityErasePIN SecurityOp = 2
	SecurityLockPIN  SecurityOp = 3
)
