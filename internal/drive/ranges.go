package drive

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// elementFraming is the most that a key or version takes in a reply beyond
// its bytes.
const elementFraming = 4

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

// list serves GETKEYRANGE, leaving out forbidden keys.
func (r *request) list() error {
	whole, err := r.span()
	if err != nil {
		return err
	}
	in, listable := r.Body.Range, r.grant(kinetic.PermRange)
	// A version is part of the record, which takes READ to see.
	readable := r.grant(kinetic.PermRead)
	p := page{limit: maxListed, withVersions: in.WithVersions && r.extended()}
	if p.withVersions {
		p.limit = maxListedExtended
	}
	if p.limit, err = r.maxReturned(p.limit); err != nil {
		return err
	}
	if !listable.any() || p.withVersions && !readable.any() {
		return errDenied
	}
	spans := listable.narrow(whole)
	if in.Reverse {
		slices.Reverse(spans)
	}
	for i := 0; i < len(spans) && !p.more && err == nil; i++ {
		err = r.drive.store.List(spans[i], in.Reverse, func(key, version []byte) bool {
			return !listable.allows(key) || p.withVersions && !readable.allows(key) || p.add(key, version)
		})
	}
	if err == nil && (len(p.keys) > 0 || p.withVersions) {
		r.reply.Body.Range = &kinetic.Range{Keys: p.keys, Versions: p.versions, More: p.more && p.withVersions}
		r.replySize = p.size
	}
	return err
}

// page collects the keys of one reply.
type page struct {
	limit        int
	withVersions bool

	keys, versions [][]byte
	size           int
	more           bool   // a key was left out
	arena          []byte // backs the latest keys and versions
}

// add reports whether there was room for key.
func (p *page) add(key, version []byte) bool {
	size := len(key) + elementFraming
	if p.withVersions {
		size += len(version) + elementFraming
	}
	if len(p.keys) == p.limit || p.size+size > maxListedBytes {
		p.more = true
		return false
	}
	p.size += size
	p.keys = append(p.keys, p.keep(key))
	if p.withVersions {
		p.versions = append(p.versions, p.keep(version))
	}
	return true
}

// keep copies b, with one allocation for many calls.
func (p *page) keep(b []byte) []byte {
	if p.arena == nil || len(b) > cap(p.arena)-len(p.arena) {
		p.arena = make([]byte, 0, max(p.size, 1024))
	}
	start := len(p.arena)
	p.arena = append(p.arena, b...)
	return p.arena[start:]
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
