package fleet

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// A drive is waited for three times as long as it usually takes, within these
	// bounds. The lower one keeps scheduling noise from doubling the load.
	minPatience, maxPatience = 15 * time.Millisecond, time.Second
	patienceFactor           = 3
	// roundTripPerKM is light in fibre, there and back: the guess before any reply.
	roundTripPerKM = 10 * time.Microsecond
	// A drive that failed is asked last for shunFor.
	shunFor     = time.Second
	suspectRank = 10 * replica.BehindRank
)

var started = time.Now()

// now is a monotonic clock that is never zero.
func now() time.Duration { return time.Since(started) + 1 }

// Drive is a replica.Drive over a Kinetic connection.
type Drive struct {
	// Raw is for the commands that the protocol does not use.
	Raw      *kineticctl.Drive
	config   kineticctl.Config
	address  address
	distance float64

	wanted   atomic.Bool // since the fleet's last sweep
	pending  atomic.Int64
	progress atomic.Int64 // when it last answered, or was asked while idle
	failed   atomic.Int64 // when a request last failed, if none has succeeded since
	latency  atomic.Int64 // a moving average; a lost update does no harm
}

func newDrive(cfg kineticctl.Config, distance float64) *Drive {
	d := &Drive{Raw: kineticctl.New(cfg), config: cfg, distance: distance}
	d.wanted.Store(true)
	return d
}

// Patience implements replica.Drive.
func (d *Drive) Patience() time.Duration {
	usual := time.Duration(d.latency.Load())
	if usual == 0 {
		usual = minPatience + time.Duration(d.distance)*roundTripPerKM
	}
	return min(max(patienceFactor*usual, minPatience), maxPatience)
}

// Rank implements replica.Drive: the distance, unless the drive fails or has stalled.
func (d *Drive) Rank() float64 {
	if d.failedLately() || d.stalled(d.Patience()) {
		return d.distance + suspectRank
	}
	return d.distance
}

// Silence implements replica.Drive.
func (d *Drive) Silence() time.Duration {
	switch {
	case d.failed.Load() != 0: // a fresh connection does not start the wait over
		return replica.Grace
	case d.pending.Load() == 0:
		return 0
	}
	return now() - time.Duration(d.progress.Load())
}

// stalled reports whether the drive has owed a reply for that long and sent none.
func (d *Drive) stalled(patience time.Duration) bool {
	return d.pending.Load() > 0 && now()-time.Duration(d.progress.Load()) > patience
}

func (d *Drive) failedLately() bool {
	failed := time.Duration(d.failed.Load())
	return failed != 0 && now()-failed < shunFor
}

// Send implements replica.Drive.
func (d *Drive) Send(req replica.Request, done func(replica.Reply)) {
	if req.Op == replica.OpList && req.Rough {
		d.listRoughly(req, done)
		return
	}
	d.send(command(req), done)
}

// roughStride is how many keys of a rough listing share one version.
const roughStride = 16

func (d *Drive) listRoughly(req replica.Request, done func(replica.Reply)) {
	list := command(req)
	list.Versions = false
	d.send(list, func(page replica.Reply) {
		var waiting atomic.Int64
		waiting.Store(1)
		arrived := func() {
			if waiting.Add(-1) == 0 {
				done(page)
			}
		}
		for run := range slices.Chunk(page.Listed, roughStride) {
			waiting.Add(1)
			d.Send(replica.Request{Op: replica.OpVersion, Epoch: req.Epoch, Key: run[0].Key}, func(sample replica.Reply) {
				for i := range run {
					run[i].Version = sample.Record.Version // after a failure they weigh nothing
				}
				arrived()
			})
		}
		arrived()
	})
}

// flight is a request on its way. They are reused, with landed bound once.
type flight struct {
	drive  *Drive
	sent   time.Duration
	done   func(replica.Reply)
	landed func(kineticctl.Result, error)
}

var flights = sync.Pool{New: func() any { return new(flight) }}

func (d *Drive) send(cmd kineticctl.Request, done func(replica.Reply)) {
	f := flights.Get().(*flight)
	if f.drive, f.sent, f.done = d, now(), done; f.landed == nil {
		f.landed = f.land
	}
	if d.pending.Add(1) == 1 {
		d.progress.Store(int64(f.sent))
	}
	d.Raw.Start(cmd, f.landed)
}

func (f *flight) land(result kineticctl.Result, err error) {
	d, sent, done := f.drive, f.sent, f.done
	f.drive, f.done = nil, nil
	flights.Put(f)
	reply, answered := translate(result, err)
	d.observe(sent, answered)
	done(reply)
	// Only now, so that Drain also waits for what done has sent.
	d.pending.Add(-1)
}

func (d *Drive) observe(sent time.Duration, answered bool) {
	at := now()
	if !answered {
		d.failed.Store(int64(at))
		return
	}
	d.failed.Store(0)
	d.progress.Store(int64(at))
	took, usual := int64(at-sent), d.latency.Load()
	if usual == 0 {
		usual = took
	}
	d.latency.Store(usual + (took-usual)/8)
}

func command(req replica.Request) kineticctl.Request {
	cmd := kineticctl.Request{ClusterVersion: int64(req.Epoch), Lazy: req.Lazy, Record: kineticctl.Record{Key: req.Key}}
	switch req.Op {
	case replica.OpGet:
		cmd.Op = kineticctl.OpGet
	case replica.OpVersion:
		cmd.Op = kineticctl.OpGetVersion
	case replica.OpRaise, replica.OpReplace:
		cmd.Op, cmd.Expect, cmd.KeepHigher = kineticctl.OpPut, req.Expect, req.Op == replica.OpRaise
		cmd.Record = kineticctl.Record{
			Key: req.Key, Value: req.Record.Value, Version: req.Record.Version, Tag: req.Record.Tag, Algorithm: kineticctl.CRC32C,
		}
	case replica.OpList:
		cmd.Op, cmd.Versions, cmd.Record = kineticctl.OpList, true, kineticctl.Record{}
		cmd.ValuesFor = req.ValuesFor
		cmd.Range = kineticctl.Range{Start: req.Key, End: req.End, Reverse: req.Reverse, Limit: req.Limit}
	}
	return cmd
}

// translate also reports whether the drive is working, whatever its answer was.
func translate(result kineticctl.Result, err error) (reply replica.Reply, answered bool) {
	if errors.Is(err, kineticctl.ErrNotFound) {
		return reply, true
	}
	if err != nil {
		reply.Err, answered = Cause(err)
		reply.Maybe = kineticctl.OutcomeUnknown(err)
		return reply, answered
	}
	reply.Record = replica.Record{Version: result.Record.Version, Value: result.Record.Value, Tag: result.Record.Tag}
	if len(result.Entries) > 0 {
		reply.More, reply.Listed = result.More, make([]replica.Listed, len(result.Entries))
		for i, entry := range result.Entries {
			reply.Listed[i] = replica.Listed(entry)
		}
		if len(result.Values) > 0 {
			reply.Values = make([]replica.Record, len(result.Values))
			for i, v := range result.Values {
				reply.Values[i] = replica.Record{Version: result.Entries[i].Version, Value: v.Value, Tag: v.Tag}
			}
		}
	}
	return reply, true
}

// Cause returns a drive's error in the protocol's terms, and whether it has one.
func Cause(err error) (cause error, known bool) { //nolint:revive // the error is the result
	if fenced, ok := errors.AsType[*kineticctl.ClusterVersionError](err); ok {
		return &replica.FencedError{Drive: rangetable.Epoch(fenced.Drive)}, true
	}
	switch {
	case errors.Is(err, kineticctl.ErrVersionMismatch):
		return replica.ErrMismatch, true
	case errors.Is(err, kineticctl.ErrNoSpace):
		return replica.ErrNoSpace, true
	case errors.Is(err, kineticctl.ErrCorrupt):
		return fmt.Errorf("%w: %w", replica.ErrCorrupt, err), true
	}
	return err, false
}
