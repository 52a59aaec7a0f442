package kineticctl

import (
	"math"
	"sync"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Op says what a Request does.
type Op int

// The operations. All that take Record.Key need it non-empty, except OpGetNext,
// which then finds the first key.
const (
	OpGet         Op = iota + 1 // the record of Record.Key
	OpGetVersion                // its Version alone
	OpGetNext                   // the record of the nearest key after Record.Key
	OpGetPrevious               // the record of the nearest key before it
	OpPut                       // store Record
	OpDelete                    // remove Record.Key
	OpList                      // one page of the keys in Range
	OpNoop                      // check the key and the cluster version
	OpFlush                     // make this connection's acknowledged WriteBack writes durable
)

// Algorithm says what made a record's tag. Drives do not check tags on a write.
type Algorithm int32

// The tag algorithms. Zero is none, and values from 100 are for private use.
const (
	SHA1 Algorithm = iota + 1
	SHA2
	SHA3
	CRC32C
	CRC64
	CRC32
)

// Sync says how durable a write is when it succeeds.
type Sync int

// The durability levels.
const (
	WriteThrough Sync = iota // this write is durable
	WriteBack                // it can be lost until a flush
	Flush                    // it and all acknowledged WriteBack writes are durable
)

// Record is what a drive stores under a key.
type Record struct {
	Key, Value, Version, Tag []byte
	Algorithm                Algorithm
}

// Range is the keys from Start up to but not including End. An empty End is no
// bound. The bounds may be longer than a key can be.
type Range struct {
	Start, End []byte
	// Reverse takes keys from the top, in descending order.
	Reverse bool
	// Limit is the most keys wanted. It is lowered to the drive's limit and to
	// what fits a reply, which is also what zero asks for. A listing with versions
	// may get more than that from a drive that has the extension.
	Limit int
}

// Request is one operation on a drive.
type Request struct {
	Op             Op
	ClusterVersion int64
	Record         Record

	// Expect is the version that OpPut or OpDelete must find. Empty matches a
	// missing key, and also a key whose version is empty.
	Expect []byte
	// Force ignores Expect.
	Force bool
	// KeepHigher lets OpPut succeed whatever it finds, storing Record only if
	// its version is bytewise higher. A drive that lacks the extension does a
	// put conditional on Expect instead.
	KeepHigher bool
	// MetadataOnly reads a record without its value.
	MetadataOnly bool
	Sync         Sync
	// Lazy lets the request wait a few milliseconds, to be sent and synced with others.
	Lazy bool

	Range Range
	// Versions makes OpList return versions too. A drive that lacks the
	// extension is asked for each, and keys that vanish meanwhile are dropped.
	Versions bool
	// ValuesFor, with Versions, asks for the values of so many of the first keys. Only a
	// drive with the extension sends any, and only as many as fit a reply.
	ValuesFor int
}

// Entry is one key of a listing.
type Entry struct {
	Key, Version []byte
}

// Value is what a listing gives of a record beyond its Entry.
type Value struct {
	Value, Tag []byte
}

// Result is the answer to a Request.
type Result struct {
	Record  Record
	Entries []Entry
	// Values go with the first of the entries, by position.
	Values []Value
	// More says that keys may remain after the last entry. It is never true
	// with no entries.
	More bool
}

// exchange is a Request in wire form, in one allocation.
type exchange struct {
	call     kinetic.Call
	kv       kinetic.KeyValue
	op       Op
	versions bool

	// For Start. finished is x.finish, bound once.
	drive    *Drive
	done     func(Result, error)
	finished func(kinetic.Reply, error)
}

var exchanges = sync.Pool{New: func() any { return new(exchange) }}

// finish ends an exchange that Start began, and frees it.
func (x *exchange) finish(reply kinetic.Reply, err error) {
	d, done := x.drive, x.done
	res, err := d.result(x, &reply, err)
	if err == nil && x.lacksVersions() {
		d.addVersions(x.listing(), res, done)
		return
	}
	*x = exchange{finished: x.finished}
	exchanges.Put(x)
	done(res, err)
}

var opTypes = [...]kinetic.MessageType{
	OpGet: kinetic.TypeGet, OpGetVersion: kinetic.TypeGetVersion, OpGetNext: kinetic.TypeGetNext,
	OpGetPrevious: kinetic.TypeGetPrevious, OpPut: kinetic.TypePut, OpDelete: kinetic.TypeDelete,
	OpList: kinetic.TypeGetKeyRange, OpNoop: kinetic.TypeNoop, OpFlush: kinetic.TypeFlush,
}

var syncModes = [...]kinetic.Sync{
	WriteThrough: kinetic.SyncWriteThrough, WriteBack: kinetic.SyncWriteBack, Flush: kinetic.SyncFlush,
}

func (r *Request) validate() error {
	switch {
	case r.Op < OpGet || r.Op > OpFlush:
		return invalid("unknown operation %d", r.Op)
	case r.Sync < WriteThrough || r.Sync > Flush:
		return invalid("unknown sync mode %d", r.Sync)
	case r.Op <= OpDelete && r.Op != OpGetNext && len(r.Record.Key) == 0:
		return invalid("empty key") // drives disagree on what it means
	case len(r.Record.Value) > kinetic.MaxValueSize: // before it can fill the queue
		return invalid("value of %d bytes, the limit is %d", len(r.Record.Value), kinetic.MaxValueSize)
	case r.KeepHigher && (r.Op != OpPut || r.Force):
		return invalid("KeepHigher is only for a put without Force")
	case r.Range.Limit < 0:
		return invalid("negative limit %d", r.Range.Limit)
	}
	return nil
}

func newExchange(r *Request) (*exchange, error) {
	if err := r.validate(); err != nil {
		return nil, err
	}
	x := exchanges.Get().(*exchange)
	x.op, x.versions, x.call.Lazy = r.Op, r.Versions, r.Lazy
	cmd := &x.call.Command
	cmd.Header = header(opTypes[r.Op], r.ClusterVersion)
	switch r.Op {
	case OpNoop, OpFlush:
	case OpList:
		if r.Range.empty() {
			// Firmware refuses such a range, but the fence must still be checked.
			cmd.Header.Type, x.versions = kinetic.TypeNoop, false
			break
		}
		cmd.Body.Range = r.Range.wire()
		cmd.Body.Range.WithVersions, cmd.Body.Range.ValuesFor = r.Versions, int32(min(r.ValuesFor, math.MaxInt32))
	case OpPut:
		x.kv = kinetic.KeyValue{
			Key: r.Record.Key, NewVersion: r.Record.Version, DBVersion: r.Expect,
			Tag: present(r.Record.Tag), Algorithm: kinetic.Algorithm(r.Record.Algorithm),
			Force: r.Force, KeepHigher: r.KeepHigher, Sync: syncModes[r.Sync],
		}
		cmd.Body.KeyValue, x.call.Value = &x.kv, r.Record.Value
	case OpDelete:
		x.kv = kinetic.KeyValue{Key: r.Record.Key, DBVersion: r.Expect, Force: r.Force, Sync: syncModes[r.Sync]}
		cmd.Body.KeyValue = &x.kv
	default:
		x.kv = kinetic.KeyValue{Key: present(r.Record.Key), MetadataOnly: r.MetadataOnly && r.Op != OpGetVersion}
		cmd.Body.KeyValue = &x.kv
	}
	return x, nil
}

// present makes sure that a field is written, even if it is empty.
func present(b []byte) []byte {
	if b == nil {
		return []byte{}
	}
	return b
}

func (r *Range) empty() bool {
	return len(r.End) > 0 && string(r.Start) >= string(r.End)
}

// wire returns the range as yet unfitted to a drive: see fitRange.
func (r *Range) wire() *kinetic.Range {
	return &kinetic.Range{
		StartKey: present(r.Start), StartInclusive: true, EndKey: r.End, Reverse: r.Reverse,
		MaxReturned: kinetic.Some(int32(min(r.Limit, math.MaxInt32))),
	}
}

// result interprets the end of an exchange.
func (d *Drive) result(x *exchange, reply *kinetic.Reply, err error) (Result, error) {
	if err := d.check(&x.call, reply, err); err != nil {
		return Result{}, err
	}
	var res Result
	switch kv := reply.Body.KeyValue; x.op {
	case OpList:
		if res, err = readPage(x.call.Command.Body.Range, reply.Body.Range); err == nil && reply.Body.Range != nil {
			res.Values, err = readValues(reply.Body.Range, reply.Value)
		}
		if err != nil {
			return Result{}, d.failed(err, false)
		}
	case OpGetVersion:
		if kv != nil {
			res.Record.Version = kv.DBVersion
		}
	case OpGet, OpGetNext, OpGetPrevious:
		if kv == nil {
			return Result{}, d.failed(malformed("a successful read has no record"), false)
		}
		res.Record = Record{
			Key: kv.Key, Value: reply.Value, Version: kv.DBVersion,
			Tag: kv.Tag, Algorithm: Algorithm(max(kv.Algorithm, 0)),
		}
	}
	return res, nil
}
