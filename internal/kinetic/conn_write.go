package kinetic

import (
	"fmt"
	"net"
	"sync"
	"time"
)

const (
	// A write carries at most this many calls, and stops growing at this size.
	maxWriteCalls = 256
	maxWriteBytes = 256 << 10
	// maxPooledBuffer keeps the buffer of a huge batch out of the pool.
	maxPooledBuffer = 4 << 20
	// lastWordsTimeout is how long the reader has, after a write fails, to find
	// the replies and the reason that the drive sent before hanging up.
	lastWordsTimeout = 250 * time.Millisecond
)

// writeBuffers is shared so that idle connections hold none.
var writeBuffers = sync.Pool{New: func() any { return new([]byte) }}

// writer is the state of the goroutine that sends.
type writer struct {
	*Conn
	signer   *Signer
	sequence int64
	batch    []failure // the calls taken, each with the error from encoding it
}

func (c *Conn) writeLoop(sock net.Conn) {
	w := writer{Conn: c, signer: NewSigner(c.cfg.Identity, c.cfg.Key)}
	busy := false
	for range c.wake {
		if busy {
			c.letGather()
		}
		for w.take() {
			var err error
			if busy, err = w.send(sock); err != nil {
				time.AfterFunc(lastWordsTimeout, func() { c.fail(err, nil) })
				return
			}
		}
	}
}

// take moves the calls for one write from the lanes to the batch.
func (w *writer) take() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.due() {
		return false
	}
	writesWait := w.writesWait()
	for size := 0; size < maxWriteBytes && len(w.batch) < maxWriteCalls; {
		call := w.lanes[classRead].ready()
		if other := w.lanes[classWrite].ready(); other != nil && !writesWait && (call == nil || other.order < call.order) {
			call = other
		}
		if call == nil {
			break
		}
		w.lanes[call.class].remove(call)
		w.lanes[call.class].outstanding++
		call.state = callEncoding
		size += call.size
		w.batch = append(w.batch, failure{call: call})
	}
	w.heldOut = w.heldOut && (w.lanes[classRead].ready() != nil || w.lanes[classWrite].ready() != nil)
	return len(w.batch) > 0
}

// send encodes and writes the batch, and reports whether several requests are
// now in flight. Values are copied, so that a call can finish, and its owner
// reuse them, while the write is blocked.
func (w *writer) send(sock net.Conn) (busy bool, err error) {
	pooled := writeBuffers.Get().(*[]byte)
	buf := (*pooled)[:0]
	for i := range w.batch {
		taken := &w.batch[i]
		start := len(buf)
		if buf, taken.err = w.encode(buf, taken.call); taken.err != nil {
			buf = buf[:start]
		}
	}
	failures, inFlight := w.commit()
	report(failures)
	if inFlight > 0 && len(buf) > 0 {
		_, err = sock.Write(buf)
	}
	if cap(buf) <= maxPooledBuffer {
		*pooled = buf
		writeBuffers.Put(pooled)
	}
	return inFlight > 1, err
}

func (w *writer) encode(buf []byte, call *Call) (_ []byte, err error) {
	if w.cfg.Prepare != nil {
		if err := w.cfg.Prepare(call, w.handshake); err != nil {
			return buf, err
		}
	}
	for i := range call.Members {
		m := &call.Members[i]
		if buf, err = w.appendFrame(buf, &m.Command, m.Value, nil); err != nil {
			return buf, err
		}
	}
	return w.appendFrame(buf, &call.Command, call.Value, call.PIN)
}

func (w *writer) appendFrame(buf []byte, cmd *Command, value, pin []byte) ([]byte, error) {
	w.sequence++
	cmd.Header.ConnectionID = Some(w.handshake.ConnectionID)
	cmd.Header.Sequence = Some(w.sequence)
	var f Frame
	if pin != nil {
		f = Frame{Auth: AuthPIN, PIN: pin, Command: cmd.Append(nil), Value: value}
	} else {
		f = w.signer.Sign(cmd, value)
	}
	start := len(buf)
	buf, err := f.Append(buf)
	envelope := len(buf) - start - prefixSize - len(value)
	if limit := Bound(w.handshake.Limits.MaxMessageSize, MaxEnvelopeSize); err == nil && envelope > limit {
		err = fmt.Errorf("%w: envelope of %d bytes, the drive's limit is %d", ErrTooLarge, envelope, limit)
	}
	if err != nil {
		return buf, fmt.Errorf("%w: %w", ErrUnsendable, err)
	}
	return buf, nil
}

// commit makes the batch pending, before its first byte can reach the drive.
// If the connection is down nothing is in flight, and nothing may be written.
func (w *writer) commit() (failures []failure, inFlight int) {
	now := time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.pending) == 0 {
		w.progress = now
	}
	for _, taken := range w.batch {
		call := taken.call
		if taken.err == nil {
			taken.err = w.err
		}
		if taken.err != nil {
			w.lanes[call.class].outstanding--
			w.finish(call)
			failures = append(failures, taken)
			continue
		}
		call.state = callSent
		w.pending[call.Command.Header.Sequence.V] = slot{call: call, class: call.class, sentAt: now}
		w.armTimer(call.Deadline)
		if call.cancelled != nil {
			failures = append(failures, w.giveUp(call, call.cancelled))
		}
	}
	clear(w.batch)
	w.batch, w.crowded = w.batch[:0], len(w.pending) >= crowdedConn
	return failures, len(w.pending)
}
