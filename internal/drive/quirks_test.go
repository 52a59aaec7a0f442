package drive

import (
	"crypto/sha1"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// quirk is a recorded reply that we do not repeat.
type quirk struct {
	why     string
	instead func(*message) // turns the recorded reply into ours
}

// quirks is keyed by transcript and line. We follow the specification, and
// where that is silent, Seagate's firmware.
var quirks = map[string]quirk{
	"acl:21": {"a listing leaves out forbidden keys", all(status(kinetic.StatusSuccess), lists("app/1"))},
	"acl:23": {"GETNEXT passes over forbidden keys", status(kinetic.StatusNotFound)},

	"bad-hmac:3":              {"a bad signature is fatal", hangsUp(kinetic.StatusHMACFailure)},
	"bad-hmac:5":              {"a bad signature is fatal", hangsUp(kinetic.StatusHMACFailure)},
	"p2p-identity-peer-leg:6": {"a bad signature is fatal", hangsUp(kinetic.StatusHMACFailure)},

	"batch-failed:10": {"a batch fails with its member's status", status(kinetic.StatusVersionMismatch)},
	"edge-batch:9":    {"a batch fails with its member's status", status(kinetic.StatusVersionMismatch)},
	"edge-batch:14":   {"a wrong count fails the batch", all(status(kinetic.StatusInvalidBatch), noBody)},
	"edge-batch:16":   {"an unknown batch is INVALID_BATCH", hangsUp(kinetic.StatusInvalidBatch)},

	"edge-header:5":  {"a repeated sequence is acknowledged", func(m *message) { m.Header.AckSequence = kinetic.Some[int64](1) }},
	"edge-header:9":  {"the connection ID is checked", status(kinetic.StatusInvalidRequest)},
	"edge-header:13": {"a request needs a type", status(kinetic.StatusInvalidRequest)},
	"edge-header:17": {"we know SET_POWER_LEVEL, but cannot hibernate", all(status(kinetic.StatusInvalidRequest), func(m *message) {
		m.Header.Type = kinetic.TypeSetPowerLevel.Response()
	})},
	"edge-header:19": {"an unknown identity is fatal", hangsUp(kinetic.StatusHMACFailure)},
	"edge-header:21": {"a PIN without TLS is fatal", hangsUp(kinetic.StatusInvalidRequest)},
	"edge-header:23": {"a PIN without TLS is fatal", hangsUp(kinetic.StatusInvalidRequest)},

	"edge-keyvalue:17": {"metadataOnly is refused on a write", status(kinetic.StatusInvalidRequest)},
	"edge-keyvalue:23": {"the empty key is refused", status(kinetic.StatusInvalidRequest)},
	"edge-keyvalue:25": {"the empty key is refused", all(status(kinetic.StatusInvalidRequest), func(m *message) {
		m.Body.KeyValue, m.value = &kinetic.KeyValue{}, nil
	})},
	"edge-keyvalue:27": {"maxReturned defaults to the limit", all(status(kinetic.StatusSuccess), lists("k"))},
	"edge-keyvalue:33": {"GETLOG needs a type", all(status(kinetic.StatusInvalidRequest), noBody)},

	"getlog:13":    {"we make up no temperatures", func(m *message) { m.Body.GetLog.Temperatures = nil }},
	"key-range:25": {"an empty end key is no bound", lists("b", "c", "d", "e")},

	"next-previous-version:25": {"GETPREVIOUS of the empty key is the last record", all(status(kinetic.StatusSuccess), func(m *message) {
		m.value = []byte("val-f")
		m.Body.KeyValue = &kinetic.KeyValue{Key: []byte("f"), DBVersion: []byte("v-f"), Tag: sha1Of("val-f"), Algorithm: kinetic.AlgSHA1}
	})},
	"next-previous-version:27": {"GETVERSION echoes the key", echoes("d")},
	"version-conflicts:23":     {"GETVERSION echoes the key", echoes("k")},

	"p2p-cluster-version:11": {"a failed operation fails the push", status(kinetic.StatusNestedOperationErrors)},
	"p2p-push:20":            {"a failed operation fails the push", status(kinetic.StatusNestedOperationErrors)},
	"p2p-version-field:16":   {"a failed operation fails the push", status(kinetic.StatusNestedOperationErrors)},
	"p2p-version-field:18":   {"a failed operation fails the push", status(kinetic.StatusNestedOperationErrors)},
	"p2p-identity:14":        {"a push signs with the requester's key", pushes(kinetic.StatusSuccess, kinetic.StatusSuccess)},
	"p2p-push:25":            {"a push keeps the algorithm", algorithm(kinetic.AlgSHA1)},
	"p2p-push:27":            {"a push keeps the algorithm", algorithm(kinetic.AlgSHA1)},
	"p2p-push:29":            {"a push keeps the algorithm", algorithm(kinetic.AlgSHA1)},
	"p2p-version-field:25":   {"a push keeps the algorithm", algorithm(kinetic.AlgCRC32)},
	"p2p-version-field:14":   {"a push with no version only creates", pushes(kinetic.StatusNestedOperationErrors, kinetic.StatusVersionMismatch)},
	"p2p-version-field:21": {"a push with no version only creates", func(m *message) {
		m.value = []byte("dest")
		m.Body.KeyValue.DBVersion, m.Body.KeyValue.Tag = []byte("newer"), []byte{}
	}},

	"pin:11": {"a request to a locked drive is fatal", hangsUp(kinetic.StatusDeviceLocked)},
}

func all(changes ...func(*message)) func(*message) {
	return func(m *message) {
		for _, change := range changes {
			change(m)
		}
	}
}

func status(code kinetic.StatusCode) func(*message) {
	return func(m *message) { m.Status.Code = kinetic.Some(code) }
}

func hangsUp(code kinetic.StatusCode) func(*message) {
	return all(func(m *message) { *m = message{auth: kinetic.AuthUnsolicited} }, status(code))
}

func noBody(m *message) { m.Body = kinetic.Body{} }

func lists(keys ...string) func(*message) {
	return func(m *message) {
		m.Body.Range = &kinetic.Range{}
		for _, key := range keys {
			m.Body.Range.Keys = append(m.Body.Range.Keys, []byte(key))
		}
	}
}

func echoes(key string) func(*message) {
	return func(m *message) { m.Body.KeyValue.Key = []byte(key) }
}

func algorithm(a kinetic.Algorithm) func(*message) {
	return func(m *message) { m.Body.KeyValue.Algorithm = a }
}

// pushes gives the statuses of a push and of its one operation.
func pushes(overall, operation kinetic.StatusCode) func(*message) {
	return all(status(overall), func(m *message) {
		m.Body.P2P.Operations[0].Status.Code = kinetic.Some(operation)
		m.Body.P2P.AllSucceeded = kinetic.Some(operation == kinetic.StatusSuccess)
	})
}

func sha1Of(value string) []byte {
	sum := sha1.Sum([]byte(value))
	return sum[:]
}
