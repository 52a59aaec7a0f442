package kineticctl

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// readPage interprets the reply to a listing. Either range may be nil.
func readPage(asked, got *kinetic.Range) (Result, error) {
	if asked == nil || got == nil {
		return Result{}, nil
	}
	res := Result{More: len(got.Keys) >= int(asked.MaxReturned.V)}
	if asked.WithVersions {
		res.More = got.More
	}
	switch {
	case len(got.Keys) > int(asked.MaxReturned.V):
		return Result{}, malformed("a listing has more keys than were asked for")
	case asked.WithVersions && len(got.Versions) != len(got.Keys):
		return Result{}, malformed("a listing lacks a version for each key")
	case res.More && len(got.Keys) == 0:
		return Result{}, malformed("an unfinished listing has no keys")
	}
	res.Entries = make([]Entry, len(got.Keys))
	for i, key := range got.Keys {
		res.Entries[i].Key = key
		if asked.WithVersions {
			res.Entries[i].Version = got.Versions[i]
		}
	}
	return res, nil
}

// readValues cuts up the values that came with a listing.
func readValues(got *kinetic.Range, all []byte) ([]Value, error) {
	if len(got.Sizes) == 0 {
		return nil, nil
	}
	if len(got.Tags) != len(got.Sizes) || len(got.Sizes) > len(got.Keys) {
		return nil, malformed("a listing's tags, sizes and keys do not match")
	}
	values := make([]Value, len(got.Sizes))
	for i, size := range got.Sizes {
		if int64(size) > int64(len(all)) {
			return nil, malformed("a listing's values are cut short")
		}
		values[i], all = Value{Value: all[:size:size], Tag: got.Tags[i]}, all[size:]
	}
	return values, nil
}

// lacksVersions reports whether a listing was to have versions, but went to a
// drive without the extension.
func (x *exchange) lacksVersions() bool {
	return x.op == OpList && x.versions && !x.call.Command.Body.Range.WithVersions
}

// listing is what is needed to go on with an OpList. It shares no bytes with
// the request, since Do may have returned by then.
type listing struct {
	clusterVersion int64
	deadline       time.Time // of the whole request
	span           kinetic.Range
}

func (x *exchange) listing() *listing {
	cmd := &x.call.Command
	l := &listing{clusterVersion: cmd.Header.ClusterVersion.V, deadline: x.call.Deadline, span: *cmd.Body.Range}
	l.span.StartKey, l.span.EndKey = bytes.Clone(l.span.StartKey), bytes.Clone(l.span.EndKey)
	return l
}

// startPart sends one more request on behalf of a listing.
func (d *Drive) startPart(l *listing, t kinetic.MessageType, body kinetic.Body, done func(*kinetic.Reply, error)) {
	call := newCall(t, l.clusterVersion, body)
	call.Deadline = l.deadline
	call.Done = func(reply kinetic.Reply, err error) { done(&reply, d.check(call, &reply, err)) }
	if err := d.shared.send(call); err != nil {
		done(nil, d.failed(err, false))
	}
}

// addVersions completes a page of keys by asking for all their versions at once.
func (d *Drive) addVersions(l *listing, page Result, done func(Result, error)) {
	if len(page.Entries) == 0 {
		done(page, nil)
		return
	}
	errs := make([]error, len(page.Entries))
	var answered atomic.Int64
	for i := range page.Entries {
		entry := &page.Entries[i]
		body := kinetic.Body{KeyValue: &kinetic.KeyValue{Key: entry.Key}}
		d.startPart(l, kinetic.TypeGetVersion, body, func(reply *kinetic.Reply, err error) {
			if errs[i] = err; err == nil && reply.Body.KeyValue != nil {
				entry.Version = reply.Body.KeyValue.DBVersion
			}
			if answered.Add(1) == int64(len(errs)) {
				d.dropVanished(l, page, errs, done)
			}
		})
	}
}

// dropVanished finishes a page whose versions are in. If no key is left to
// continue from, it lists on, until the request's deadline.
func (d *Drive) dropVanished(l *listing, page Result, errs []error, done func(Result, error)) {
	last := page.Entries[len(page.Entries)-1].Key
	kept := page.Entries[:0]
	for i, err := range errs {
		if err == nil {
			kept = append(kept, page.Entries[i])
		} else if !errors.Is(err, ErrNotFound) {
			done(Result{}, err)
			return
		}
	}
	if page.Entries = kept; len(kept) > 0 || !page.More {
		done(page, nil)
		return
	}
	if time.Now().After(l.deadline) {
		done(Result{}, d.failed(context.DeadlineExceeded, false))
		return
	}
	if l.span.Reverse {
		l.span.EndKey, l.span.EndInclusive = last, false
	} else {
		l.span.StartKey, l.span.StartInclusive = last, false
	}
	d.startPart(l, kinetic.TypeGetKeyRange, kinetic.Body{Range: &l.span}, func(reply *kinetic.Reply, err error) {
		if err != nil {
			done(Result{}, err)
		} else if next, err := readPage(&l.span, reply.Body.Range); err != nil {
			done(Result{}, d.failed(err, false))
		} else {
			d.addVersions(l, next, done)
		}
	})
}

// awaitVersions is addVersions that waits.
func (d *Drive) awaitVersions(ctx context.Context, l *listing, page Result) (Result, error) {
	var full Result
	finished := make(chan error, 1)
	d.addVersions(l, page, func(res Result, err error) {
		full = res
		finished <- err
	})
	select {
	case err := <-finished:
		return full, err
	case <-ctx.Done():
		return Result{}, d.failed(ctx.Err(), false)
	}
}
