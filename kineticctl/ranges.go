package kineticctl

import (
	"bytes"
	"context"
	"errors"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// DeleteRange durably deletes every key in r, whose Reverse and Limit are
// ignored. It is bounded by ctx, not Config.Timeout. It is not atomic: it may
// miss keys written meanwhile, and after an error some keys may be gone.
func (d *Drive) DeleteRange(ctx context.Context, clusterVersion int64, r Range) error {
	r.Reverse, r.Limit = false, 0
	if r.empty() {
		_, err := d.Do(ctx, Request{Op: OpNoop, ClusterVersion: clusterVersion})
		return err
	}
	return d.aside(ctx, func(conn *kinetic.Conn, h *kinetic.Handshake) error {
		if h.Supports(kinetic.ExtDeleteRange) {
			_, err := d.ask(ctx, conn.Do, newCall(kinetic.TypeDeleteRange, clusterVersion, kinetic.Body{Range: r.wire()}))
			return err
		}
		// A flush covers only its own connection's writes, so all use this one.
		began, err := d.deleteByPages(ctx, conn, clusterVersion, r)
		if err == nil {
			_, err = d.ask(ctx, conn.Do, d.brief(newCall(kinetic.TypeFlush, clusterVersion, kinetic.Body{})))
		}
		if err != nil && began {
			return d.partly(err)
		}
		return err
	})
}

// deleteByPages lists and deletes, and reports whether it sent any delete.
func (d *Drive) deleteByPages(ctx context.Context, conn *kinetic.Conn, clusterVersion int64, r Range) (began bool, err error) {
	for !r.empty() {
		span := r.wire()
		reply, err := d.ask(ctx, conn.Do, d.brief(newCall(kinetic.TypeGetKeyRange, clusterVersion, kinetic.Body{Range: span})))
		if err != nil {
			return began, err
		}
		page, err := readPage(span, reply.Body.Range)
		if err != nil {
			return began, d.failed(err, false)
		}
		began = began || len(page.Entries) > 0
		if err := d.deleteAll(ctx, conn, clusterVersion, page.Entries); err != nil || !page.More {
			return began, err
		}
		next := successor(page.Entries[len(page.Entries)-1].Key)
		if bytes.Compare(next, r.Start) <= 0 {
			return began, d.failed(malformed("a listing went backwards"), false)
		}
		r.Start = next
	}
	return began, nil
}

// deleteAll pipelines the deletes of one page, without waiting for the disk.
func (d *Drive) deleteAll(ctx context.Context, conn *kinetic.Conn, clusterVersion int64, entries []Entry) error {
	results := make(chan error, len(entries))
	for _, e := range entries {
		kv := &kinetic.KeyValue{Key: e.Key, Force: true, Sync: kinetic.SyncWriteBack}
		call := d.brief(newCall(kinetic.TypeDelete, clusterVersion, kinetic.Body{KeyValue: kv}))
		call.Done = func(reply kinetic.Reply, err error) { results <- d.check(call, &reply, err) }
		if err := conn.Send(call); err != nil {
			return d.failed(err, false)
		}
	}
	for range entries {
		select {
		case err := <-results:
			if err != nil && !errors.Is(err, ErrNotFound) {
				return err
			}
		case <-ctx.Done():
			return d.failed(ctx.Err(), false)
		}
	}
	return nil
}

// MediaScan has the drive check the records in r, whose Limit bounds the
// damaged keys returned and whose Reverse is ignored. The drive may stop early:
// then next is the Start to go on from, and otherwise nil. It is bounded by
// ctx, not Config.Timeout.
func (d *Drive) MediaScan(ctx context.Context, clusterVersion int64, r Range) (damaged [][]byte, next []byte, err error) {
	if r.Reverse = false; r.Limit < 0 {
		return nil, nil, d.failed(invalid("negative limit %d", r.Limit), false)
	}
	if r.empty() {
		_, err := d.Do(ctx, Request{Op: OpNoop, ClusterVersion: clusterVersion})
		return nil, nil, err
	}
	asked := r.wire()
	var reply kinetic.Reply
	err = d.aside(ctx, func(conn *kinetic.Conn, _ *kinetic.Handshake) error {
		reply, err = d.ask(ctx, conn.Do, newCall(kinetic.TypeMediaScan, clusterVersion, kinetic.Body{Range: asked}))
		return err
	})
	got := reply.Body.Range
	if err != nil || got == nil {
		return nil, nil, err
	}
	reached := got.EndKey
	if len(got.Keys) >= int(asked.MaxReturned.V) {
		reached = got.Keys[len(got.Keys)-1] // the simulator echoes the bound regardless
	}
	rest := Range{Start: successor(reached), End: r.End}
	if len(reached) == 0 || bytes.Compare(reached, r.Start) < 0 || bytes.Compare(reached, asked.EndKey) >= 0 || rest.empty() {
		return got.Keys, nil, nil
	}
	return got.Keys, rest.Start, nil
}

// successor returns the least byte string above key.
func successor(key []byte) []byte {
	return append(key[:len(key):len(key)], 0)
}
