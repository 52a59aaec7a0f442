package drive

import (
	"errors"
	"slices"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// noKeyValue is the empty body that single-key replies start with. It is
// shared, and never changed.
var noKeyValue = &kinetic.KeyValue{}

// keyValue returns the request's arguments, and gives the reply an empty body.
func (r *request) keyValue() *kinetic.KeyValue {
	r.reply.Body.KeyValue = noKeyValue
	if r.Body.KeyValue == nil {
		return noKeyValue
	}
	return r.Body.KeyValue
}

func checkSize(what string, field []byte, limit int) error {
	if len(field) > limit {
		return invalid("the %s has %d bytes; the limit is %d", what, len(field), limit)
	}
	return nil
}

func checkKey(key []byte) error {
	if len(key) == 0 {
		return invalid("the key is empty")
	}
	return checkSize("key", key, maxKeySize)
}

func (r *request) lookUp(key []byte, withValue bool) (store.Record, error) {
	if err := checkKey(key); err != nil {
		return store.Record{}, err
	}
	if err := r.needOn(kinetic.PermRead, key); err != nil {
		return store.Record{}, err
	}
	return r.drive.store.Get(key, withValue)
}

func (r *request) get() error {
	kv := r.keyValue()
	record, err := r.lookUp(kv.Key, !kv.MetadataOnly)
	if err == nil {
		r.replyWith(&record)
	}
	return err
}

func (r *request) getVersion() error {
	record, err := r.lookUp(r.keyValue().Key, false)
	if err == nil {
		r.answer = kinetic.KeyValue{Key: record.Key, DBVersion: record.Version}
		r.reply.Body.KeyValue = &r.answer
	}
	return err
}

// getNeighbour serves GETNEXT and GETPREVIOUS, passing over forbidden keys.
// The empty key lies beyond both ends.
func (r *request) getNeighbour() error {
	kv, readable := r.keyValue(), r.grant(kinetic.PermRead)
	if err := checkSize("key", kv.Key, maxKeySize); err != nil {
		return err
	}
	if !readable.any() {
		return errDenied
	}
	reverse := r.Header.Type == kinetic.TypeGetPrevious
	var whole store.Span
	if !reverse {
		whole.Start = store.After(kv.Key)
	} else if len(kv.Key) > 0 {
		whole.End = kv.Key
	}
	spans := readable.narrow(whole)
	if reverse {
		slices.Reverse(spans)
	}
	for _, span := range spans {
		record, err := r.drive.store.First(span, reverse, !kv.MetadataOnly, readable.allows)
		if err == nil {
			r.replyWith(&record)
		}
		if !errors.Is(err, store.ErrNotFound) {
			return err
		}
	}
	return store.ErrNotFound
}

func (r *request) replyWith(record *store.Record) {
	r.reply.Body.KeyValue = &r.answer
	r.answer = kinetic.KeyValue{
		Key:       record.Key,
		DBVersion: record.Version,
		Tag:       record.Tag,
		Algorithm: kinetic.Algorithm(record.Algorithm),
	}
	r.replyValue = record.Value
}

// mutate serves a PUT or DELETE outside a batch.
func (r *request) mutate() (err error) {
	if r.mutation[0], err = r.parseMutation(); err != nil {
		return err
	}
	sync := r.keyValue().Sync
	if sync < kinetic.SyncWriteThrough || sync > kinetic.SyncFlush {
		return invalid("a write needs a synchronization: WRITETHROUGH, WRITEBACK or FLUSH")
	}
	// The store has one log, so a sync also flushes all earlier writes.
	r.write = store.Write{Mutations: r.mutation[:], Sync: sync != kinetic.SyncWriteBack}
	return r.needToApply(&r.mutation[0])
}

func (r *request) parseMutation() (store.Mutation, error) {
	kv := r.keyValue()
	m := store.Mutation{
		Record: store.Record{Key: kv.Key, Version: kv.NewVersion, Tag: kv.Tag, Value: r.value, Algorithm: int32(kv.Algorithm)},
		Delete: r.Header.Type == kinetic.TypeDelete,
		Expect: kv.DBVersion,
	}
	switch {
	case kv.MetadataOnly:
		return m, invalid("metadataOnly is not for writes")
	case m.Delete && len(r.value) > 0:
		return m, invalid("DELETE takes no value")
	case kv.KeepHigher && r.extended() && !m.Delete:
		m.Condition = store.IfHigher
	case kv.Force:
		m.Condition = store.Always
	}
	return m, errors.Join(
		checkKey(kv.Key),
		checkSize("new version", kv.NewVersion, maxVersionSize),
		checkSize("expected version", kv.DBVersion, maxVersionSize),
		checkSize("tag", kv.Tag, maxTagSize),
	)
}

func (r *request) needToApply(m *store.Mutation) error {
	if m.Delete {
		return r.needOn(kinetic.PermDelete, m.Key)
	}
	return r.needOn(kinetic.PermWrite, m.Key)
}

func (r *request) flush() error {
	if !r.grant(kinetic.PermWrite).any() && !r.grant(kinetic.PermDelete).any() {
		return errDenied
	}
	r.write.Sync = true
	return nil
}
