package kinetic

import (
	"bufio"
	"fmt"
	"maps"
	"slices"
	"time"
)

func (c *Conn) readLoop(r *bufio.Reader) {
	signer := NewSigner(c.cfg.Identity, c.cfg.Key)
	room := new(KeyValue)
	for {
		f, err := ReadFrame(r)
		reply := Reply{Value: f.Value}
		if err == nil {
			err = reply.DecodeInto(f.Command, room)
		}
		if err != nil {
			c.fail(fmt.Errorf("connection lost: %w", err), nil)
			return
		}
		if f.Auth == AuthUnsolicited || !reply.Header.AckSequence.Set {
			c.failUnmatched(&f, &reply.Status)
			return
		}
		call, err := c.match(&f, &reply, signer.Verify(&f))
		if err != nil {
			c.fail(err, nil)
			return
		}
		if call != nil {
			if !call.Brief && reply.Body.KeyValue != nil {
				room = new(KeyValue)
			}
			call.Done(reply, nil)
		}
	}
}

// match frees the slot that a reply answers and finishes its call, if any.
func (c *Conn) match(f *Frame, reply *Reply, verified bool) (*Call, error) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	ack := reply.Header.AckSequence.V
	s, ok := c.pending[ack]
	if !ok {
		return nil, nil // the simulator answers batch members that it refuses
	}
	if s.call != nil {
		if !verified && !c.mayBeUnverified(s.call, f, reply) {
			return nil, ErrBadSignature
		}
		if err := checkType(s.call, reply); err != nil {
			return nil, err
		}
		c.finish(s.call)
	}
	delete(c.pending, ack)
	c.progress, c.active = now, now
	c.lanes[s.class].outstanding--
	c.wakeWriter()
	return s.call, nil
}

// mayBeUnverified reports whether a reply is acceptable though the
// connection's key did not sign it.
func (c *Conn) mayBeUnverified(call *Call, f *Frame, reply *Reply) bool {
	switch {
	case call.PIN != nil:
		return true
	case reply.Status.Outcome() == StatusHMACFailure: // signed with the key that we lack
		return true
	}
	return call.ReplyKey != nil && NewSigner(c.cfg.Identity, call.ReplyKey).Verify(f)
}

// checkType makes sure that a success is the success of this call.
func checkType(call *Call, reply *Reply) error {
	sent, got := call.Command.Header.Type, reply.Header.Type
	switch {
	case got == sent.Response() || reply.Status.Outcome() != StatusSuccess:
		return nil
	case got == 0: // the simulator's way of ignoring a type that it does not know
		reply.Status = NewStatus(StatusInvalidRequest, "the drive does not know "+sent.String())
		return nil
	}
	return fmt.Errorf("%w: %v in reply to %v", ErrMalformed, got, sent)
}

// failUnmatched ends the connection for a frame that names no request. At most
// one pending request is certain to have been refused: the others may have
// passed under a key, or before a lock, that has just changed.
func (c *Conn) failUnmatched(f *Frame, status *Status) {
	cause := &FatalError{Code: status.Outcome(), Message: status.Message}
	var pick func([]int64) int64
	switch {
	case f.Auth == AuthUnsolicited:
		// Firmware checks these on arrival and then reads no further.
		if cause.Code == StatusHMACFailure || cause.Code == StatusDeviceLocked {
			pick = slices.Max
		}
	case len(f.Command) == 0:
		// The simulator, which answers in order, does not know the identity.
		cause.Code, cause.Message = StatusHMACFailure, "unknown identity"
		pick = slices.Min
	case cause.Code == StatusInvalidRequest || cause.Code == StatusHeaderRequired:
		pick = slices.Min // the simulator again, refusing a header
	}
	c.fail(cause, func() *Call {
		if pick == nil || len(c.pending) == 0 {
			return nil
		}
		call := c.pending[pick(slices.Collect(maps.Keys(c.pending)))].call
		if call != nil && len(call.Members) > 0 {
			return nil // the simulator commits a batch without its refused members
		}
		return call
	})
}
