package drive

import (
	"bytes"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// request is a request and its reply. One goroutine at a time owns it.
type request struct {
	kinetic.Command
	conn    *conn
	drive   *Drive
	value   []byte
	pin     []byte
	account *account // nil if a PIN authenticates the request
	charged int      // guarded by the outbox

	asked, answer kinetic.KeyValue // room for the two bodies

	write    store.Write // what a writing handler asks the store to do
	mutation [1]store.Mutation
	batch    *batch // what an END_BATCH commits

	reply      kinetic.Command
	replyValue []byte
	page       *page   // backs the reply to a listing
	buffer     *buffer // backs the frame, if that may be reused
	replySize  int     // roughly, of a reply whose body may be large
}

// authenticate finds who sent r. Its errors are fatal.
func (r *request) authenticate(frame *kinetic.Frame) error {
	switch frame.Auth {
	case kinetic.AuthPIN:
		if !r.conn.secure {
			return fatal(kinetic.StatusInvalidRequest, "PIN operations need the TLS port")
		}
		if r.conn.stranger {
			return fatal(kinetic.StatusNotAuthorized, "PIN operations need a server's certificate")
		}
		r.pin = frame.PIN
		return nil
	case kinetic.AuthHMAC:
		r.account = r.drive.settings.Load().accounts[frame.Identity]
		if r.account == nil || !r.conn.signers.get(r.account).Verify(frame) {
			return fatal(kinetic.StatusHMACFailure, "identity %d is unknown, or the request was not signed with its key", frame.Identity)
		}
		if r.conn.stranger && string(r.account.Key) == kinetic.FactoryKey {
			return fatal(kinetic.StatusHMACFailure, "the factory key needs a server's certificate")
		}
		return nil
	}
	return fatal(kinetic.StatusInvalidRequest, "authentication type %d is not for requests", frame.Auth)
}

// checkHeader places r in its connection, which defeats replays.
func (r *request) checkHeader() error {
	h, c := &r.Header, r.conn
	switch {
	case *h == kinetic.Header{}:
		return refuse(kinetic.StatusHeaderRequired, "the request has no header")
	case h.ConnectionID.V != c.id:
		return invalid("the connection ID is %d, not %d", c.id, h.ConnectionID.V)
	case c.lastSequence.Set && h.Sequence.V <= c.lastSequence.V:
		return invalid("sequence %d does not follow %d", h.Sequence.V, c.lastSequence.V)
	}
	c.lastSequence = kinetic.Some(h.Sequence.V)
	if (r.account == nil) != (h.Type == kinetic.TypePinOp) {
		return invalid("a PIN authenticates PIN operations, and an HMAC everything else")
	}
	return nil
}

var errLocked = fatal(kinetic.StatusDeviceLocked, "the drive is locked")

// admit checks r against the current settings, and brings its grants up to
// date. The verdict holds for as long as the caller holds the gate.
func (r *request) admit() error {
	s := r.drive.settings.Load()
	if r.account == nil {
		return nil // PIN operations do their own checks
	}
	current := s.accounts[r.account.Identity]
	if current == nil || current != r.account && !bytes.Equal(current.Key, r.account.Key) {
		return refuse(kinetic.StatusNotAuthorized, "identity %d has been revoked", r.account.Identity)
	}
	r.account = current
	switch {
	case s.locked:
		return errLocked
	case r.Header.ClusterVersion.V != s.ClusterVersion:
		return r.versionFailure()
	case current.MaxPriority > 0 && r.Header.Priority > current.MaxPriority:
		return refuse(kinetic.StatusNotAuthorized, "the identity may use priorities up to %d", current.MaxPriority)
	}
	return nil
}

func (r *request) versionFailure() error {
	version := r.drive.settings.Load().ClusterVersion
	r.reply.Header.ClusterVersion = kinetic.Some(version)
	return refuse(kinetic.StatusVersionFailure, "the drive is at cluster version %d", version)
}

// step runs a short part of a job behind the gate, if r is still admissible.
func (r *request) step(f func() error) error {
	r.drive.gate.RLock()
	defer r.drive.gate.RUnlock()
	if err := r.admit(); err != nil {
		return err
	}
	return f()
}

// need checks a permission that takes no key.
func (r *request) need(p kinetic.Permission) error {
	if !r.grant(p).any() {
		return errDenied
	}
	return nil
}

// needOn checks a permission on one key.
func (r *request) needOn(p kinetic.Permission, key []byte) error {
	if !r.grant(p).allows(key) {
		return errDenied
	}
	return nil
}

func (r *request) grant(p kinetic.Permission) grant {
	return grant{scopes: r.account.Scopes, permission: p, secure: r.conn.secure}
}

// extended reports whether the private fields of r count.
func (r *request) extended() bool { return !r.drive.cfg.Standard }

// finish answers r. See outbox.post for urgent.
func (r *request) finish(err error, urgent bool) {
	h := &r.reply.Header
	if r.Header != (kinetic.Header{}) {
		h.ConnectionID, h.AckSequence = kinetic.Some(r.conn.id), kinetic.Some(r.Header.Sequence.V)
	}
	if r.Header.Type > 0 {
		h.Type = r.Header.Type.Response()
	}
	r.reply.Status = statusOf(err)
	r.drive.statistics.count(r)
	r.conn.out.post(r, urgent)
}
