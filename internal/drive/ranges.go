package drive

import (
	"bytes"
	"errors"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// span returns the keys that r's range asks for. An empty end key is no bound.
func (r *request) span() (store.Span, error) {
	in := r.Body.Range
	if in == nil {
		return store.Span{}, invalid("%v needs a range", r.Header.Type)
	}
	span := store.Span{Start: in.StartKey}
	if !in.StartInclusive {
		span.Start = store.After(in.StartKey)
	}
	if len(in.EndKey) > 0 {
		span.End = in.EndKey
		if in.EndInclusive {
			span.End = store.After(in.EndKey)
		}
	}
	return span, errors.Join(checkSize("start key", in.StartKey, maxKeySize), checkSize("end key", in.EndKey, maxKeySize))
}

// maxReturned returns how many keys r asks for, which may not exceed limit.
func (r *request) maxReturned(limit int) (int, error) {
	n := r.Body.Range.MaxReturned
	switch {
	case !n.Set:
		return limit, nil
	case n.V < 0 || int(n.V) > limit:
		return 0, invalid("maxReturned is %d; it must be from 0 to %d", n.V, limit)
	}
	return int(n.V), nil
}

// deleteRange works upwards in durable steps, so that neither other writes nor
// a change of cluster version wait for all of it. Such a change stops it.
func (r *request) deleteRange() error {
	span, err := r.span()
	for done := false; err == nil && !done; {
		if err = r.conn.ctx.Err(); err != nil {
			break
		}
		err = r.step(func() (err error) {
			if !r.grant(kinetic.PermDelete).covers(span) {
				return errDenied
			}
			span.Start, err = r.drive.store.DeleteRange(span, deleteRangeStep)
			done = span.Start == nil
			return err
		})
	}
	return err
}

// mediaScan lists the records that are unreadable or do not match their tags.
// The reply's end key is the request's if the scan got that far, and otherwise
// the last key checked.
func (r *request) mediaScan() error {
	whole, err := r.span()
	if err != nil {
		return err
	}
	if r.Body.Range.Reverse {
		return invalid("MEDIASCAN does not run in reverse")
	}
	limit, err := r.maxReturned(maxListed)
	if err != nil {
		return err
	}
	if limit == 0 {
		limit = maxListed
	}
	return r.step(func() error { return r.scanMedia(whole, limit) })
}

func (r *request) scanMedia(whole store.Span, limit int) error {
	listable := r.grant(kinetic.PermRange)
	if !listable.any() {
		return errDenied
	}
	var (
		bad     [][]byte
		last    []byte
		read    int
		stopped bool
	)
	for _, span := range listable.narrow(whole) {
		err := r.drive.store.Walk(span, func(record *store.Record, damaged bool) bool {
			if !listable.allows(record.Key) {
				return true
			}
			if stopped = len(bad) == limit || read >= mediaScanBytes; stopped {
				return false
			}
			if damaged || !tagMatches(record) {
				bad = append(bad, bytes.Clone(record.Key))
				r.replySize += len(record.Key)
			}
			last = append(last[:0], record.Key...)
			read += store.Overhead + len(record.Key) + len(record.Version) + len(record.Value)
			return true
		})
		if err != nil {
			return err
		}
		if stopped {
			r.reply.Body.Range = &kinetic.Range{Keys: bad, EndKey: last}
			return nil
		}
	}
	r.reply.Body.Range = &kinetic.Range{Keys: bad, EndKey: r.Body.Range.EndKey}
	return nil
}

// mediaOptimize compacts a range. That changes no record, so it needs no gate.
func (r *request) mediaOptimize() error {
	whole, err := r.span()
	if err != nil {
		return err
	}
	if err := r.need(kinetic.PermRange); err != nil {
		return err
	}
	for _, span := range r.grant(kinetic.PermRange).narrow(whole) {
		if err := r.drive.store.Compact(r.conn.ctx, span); err != nil {
			return err
		}
	}
	r.reply.Body.Range = &kinetic.Range{EndKey: r.Body.Range.EndKey}
	return nil
}
