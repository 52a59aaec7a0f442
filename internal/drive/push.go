package drive

import (
	"context"
	"errors"
	"net"
	"strconv"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const (
	// A push keeps at most this much unanswered at its peer.
	pushWindowCalls = 512
	pushWindowBytes = 4 << 20
	// maxPushTime bounds a push that asks for no shorter time.
	maxPushTime     = time.Hour
	peerDialTimeout = 5 * time.Second
	// maxExplained operations of a push get a message beside their status code.
	maxExplained = 16
)

// pusher is a push at work. Records go out as pipelined WRITEBACK PUTs, and
// one flush at the end makes them all durable at the peer.
type pusher struct {
	*request
	in     *kinetic.P2POperation
	peer   *kinetic.Conn
	header kinetic.Header // for requests to the peer

	results   []kinetic.Operation
	explained int
	answers   chan answer // has room for the whole window
	calls     int
	bytes     int
	lost      error // why the peer can no longer be relied on
}

// answer is the outcome of the PUT for one operation.
type answer struct {
	index, size int
	status      kinetic.Status
	err         error
}

func (r *request) push() error {
	if err := r.need(kinetic.PermP2P); err != nil {
		return err
	}
	in := r.Body.P2P
	if in == nil || in.Peer == nil || in.Peer.Hostname == "" || len(in.Peer.Hostname) > 255 || in.Peer.Port < 1 || in.Peer.Port > 65535 {
		return invalid("a push needs the peer's host and port")
	}
	if !r.extended() {
		in = &kinetic.P2POperation{Peer: in.Peer, Operations: in.Operations}
	}
	limit := maxPushTime
	if ms := r.Header.Timeout; ms > 0 && ms < limit.Milliseconds() {
		limit = time.Duration(ms) * time.Millisecond
	}
	ctx, cancel := context.WithTimeout(r.conn.ctx, limit)
	defer cancel()
	p := &pusher{request: r, in: in, header: kinetic.Header{ClusterVersion: kinetic.Some(in.PeerClusterVersion.V)}}
	if err := p.dial(ctx); err != nil {
		return err
	}
	defer p.peer.Close()
	defer context.AfterFunc(ctx, p.peer.Close)()
	return p.run(ctx)
}

func (p *pusher) dial(ctx context.Context) (err error) {
	cfg := kinetic.ConnConfig{
		Addr:        net.JoinHostPort(p.in.Peer.Hostname, strconv.Itoa(int(p.in.Peer.Port))),
		WWN:         string(p.in.PeerWWN),
		Identity:    p.account.Identity,
		Key:         p.account.Key,
		Timeout:     p.drive.cfg.ioTimeout,
		DialTimeout: peerDialTimeout,
		Dial:        p.drive.cfg.Latency.Dialer(p.drive.cfg.Listen),
	}
	if p.in.Peer.TLS || p.drive.keyring != nil {
		cfg.TLS = p.drive.peerTLS()
	}
	if p.peer, err = kinetic.Dial(ctx, cfg); err != nil {
		return peerFailure(ctx, err)
	}
	return nil
}

func peerFailure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return refuse(kinetic.StatusExpired, "the push ran out of time")
	}
	return refuse(kinetic.StatusRemoteConnectionError, "peer: %v", err)
}

func (p *pusher) run(ctx context.Context) error {
	p.results = make([]kinetic.Operation, len(p.in.Operations))
	for i := range p.results {
		p.results[i].Status = kinetic.NewStatus(kinetic.StatusNotAttempted, "")
	}
	p.answers = make(chan answer, pushWindowCalls)
	stopped := p.copyAll()
	p.flushPeer(ctx)
	if stopped == nil {
		p.runNested(ctx)
	}
	complete := p.report()
	switch {
	case stopped != nil:
		return stopped
	case p.lost != nil:
		return peerFailure(ctx, p.lost)
	case !complete:
		return refuse(kinetic.StatusNestedOperationErrors, "some keys were not copied")
	}
	return nil
}

// copyAll sends the records and waits for their answers. It returns an error
// if this drive's settings change so as to refuse the push.
func (p *pusher) copyAll() (stopped error) {
	for i := 0; i < len(p.results) && stopped == nil; i++ {
		for p.calls == pushWindowCalls || p.bytes >= pushWindowBytes {
			p.await()
		}
		if p.lost != nil {
			break
		}
		var (
			record  store.Record
			failure error
		)
		stopped = p.step(func() error {
			record, failure = p.lookUp(p.in.Operations[i].Key, true)
			return p.need(kinetic.PermP2P)
		})
		if stopped == nil {
			p.send(i, &record, failure)
		}
	}
	for p.calls > 0 {
		p.await()
	}
	return stopped
}

// send starts the PUT for operation i, unless reading its record failed.
func (p *pusher) send(i int, record *store.Record, failure error) {
	op := &p.in.Operations[i]
	switch {
	case failure != nil:
	case kinetic.Algorithm(record.Algorithm) == kinetic.AlgCRC32C && !tagMatches(record):
		failure = refuse(kinetic.StatusPermDataError, "the value does not match its CRC32C tag")
	default:
		failure = errors.Join(checkSize("new key", op.NewKey, maxKeySize), checkSize("version", op.Version, maxVersionSize))
	}
	if failure != nil {
		p.settle(i, statusOf(failure))
		return
	}
	size := len(record.Key) + len(record.Version) + len(record.Value)
	call := p.call(kinetic.TypePut, kinetic.Body{KeyValue: p.putFor(op, record)})
	call.Value = record.Value
	call.Done = func(reply kinetic.Reply, err error) { p.answers <- answer{i, size, reply.Status, err} }
	if p.lost = p.peer.Send(call); p.lost == nil {
		p.calls++
		p.bytes += size
	}
}

func (p *pusher) putFor(op *kinetic.Operation, record *store.Record) *kinetic.KeyValue {
	kv := &kinetic.KeyValue{
		Key:        record.Key,
		NewVersion: record.Version,
		Tag:        record.Tag,
		Algorithm:  kinetic.Algorithm(record.Algorithm),
		Sync:       kinetic.SyncWriteBack,
		KeepHigher: p.in.KeepHigher,
	}
	if len(op.NewKey) > 0 {
		kv.Key = op.NewKey
	}
	// A standard peer takes keep-higher for create-only, which lowers nothing.
	if !kv.KeepHigher {
		kv.DBVersion, kv.Force = op.Version, op.Force
	}
	return kv
}

func (p *pusher) call(t kinetic.MessageType, body kinetic.Body) *kinetic.Call {
	call := &kinetic.Call{Command: kinetic.Command{Header: p.header, Body: body}}
	call.Command.Header.Type = t
	return call
}

func (p *pusher) await() {
	a := <-p.answers
	p.calls--
	p.bytes -= a.size
	p.settle(a.index, p.outcome(a.status, a.err))
}

// outcome is the status that a call to the peer gives its operation.
func (p *pusher) outcome(status kinetic.Status, err error) kinetic.Status {
	if err == nil {
		return status
	}
	if p.lost == nil {
		p.lost = err
	}
	return kinetic.NewStatus(kinetic.StatusRemoteConnectionError, "")
}

// settle records an operation's status, keeping the reply small.
func (p *pusher) settle(i int, status kinetic.Status) {
	const maxMessage = 256
	if len(status.Message) > maxMessage || p.explained == maxExplained {
		status.Message = ""
	}
	if status.Message != "" {
		p.explained++
	}
	p.results[i].Status = kinetic.NewStatus(status.Outcome(), status.Message)
}

func (p *pusher) succeeded(i int) bool {
	return p.results[i].Status.Outcome() == kinetic.StatusSuccess
}

// flushPeer makes the copies durable. If it cannot, none counts as a success.
func (p *pusher) flushPeer(ctx context.Context) {
	var flushed kinetic.Status
	for i := range p.results {
		if !p.succeeded(i) {
			continue
		}
		if !flushed.Code.Set {
			reply, err := p.peer.Do(ctx, p.call(kinetic.TypeFlush, kinetic.Body{}))
			flushed = p.outcome(reply.Status, err)
			flushed.Code = kinetic.Some(flushed.Outcome())
		}
		p.settle(i, flushed)
	}
}

// runNested has the peer run the pushes attached to the keys that it took.
func (p *pusher) runNested(ctx context.Context) {
	for i, op := range p.in.Operations {
		switch {
		case op.P2P == nil || !p.succeeded(i):
		case p.lost != nil:
			p.settle(i, p.outcome(kinetic.Status{}, p.lost))
		default:
			reply, err := p.peer.Do(ctx, p.call(kinetic.TypePush, kinetic.Body{P2P: op.P2P}))
			status := p.outcome(reply.Status, err)
			if status.Outcome() == kinetic.StatusSuccess && !allSucceeded(reply.Body.P2P) {
				status = kinetic.NewStatus(kinetic.StatusNestedOperationErrors, "")
			}
			p.settle(i, status)
			// Nested results are detail; those that no reply could hold are dropped.
			if p.replySize += len(reply.Append(nil)); p.replySize < kinetic.MaxCommandSize {
				p.results[i].P2P = reply.Body.P2P
			}
		}
	}
}

// allSucceeded goes by the operations, because other drives overstate the flag.
func allSucceeded(push *kinetic.P2POperation) bool {
	if push == nil {
		return false
	}
	for i := range push.Operations {
		if push.Operations[i].Status.Outcome() != kinetic.StatusSuccess {
			return false
		}
	}
	return true
}

// report fills in the reply, and returns whether every operation succeeded.
func (p *pusher) report() bool {
	out := &kinetic.P2POperation{Operations: p.results}
	out.AllSucceeded = kinetic.Some(allSucceeded(out))
	p.reply.Body.P2P = out
	if !p.in.PeerClusterVersion.Set { // some older clients match results by key
		for i, op := range p.in.Operations {
			r := &p.results[i]
			r.Key, r.Version, r.NewKey, r.Force = op.Key, op.Version, op.NewKey, op.Force
		}
	}
	if p.replySize = len(p.reply.Append(nil)); p.replySize > maxListedBytes {
		for i := range p.results {
			code := p.results[i].Status.Outcome()
			if code < 0 || code > kinetic.StatusShutdown { // would take more than one byte
				code = kinetic.StatusInternalError
			}
			p.results[i] = kinetic.Operation{Status: kinetic.NewStatus(code, "")}
		}
	}
	return out.AllSucceeded.V
}
