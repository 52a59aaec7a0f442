package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// maxReadTries bounds how often a read starts over because its file was replaced.
const maxReadTries = 16

// Get returns the record under key, with its value only if withValue is set.
// The record's Key is the argument; its other slices must not be modified.
func (s *Store) Get(key []byte, withValue bool) (record Record, err error) {
	for range maxReadTries {
		if record, err = s.get(key, withValue); !s.replaced(err) {
			return record, err
		}
	}
	return record, errReplaced
}

func (s *Store) get(key []byte, withValue bool) (Record, error) {
	encoded, hit, ticket := s.cache.get(key)
	if hit {
		// A value that lies apart must come from the same view as its header.
		if h, err := parseCached(encoded); err != nil {
			return Record{}, err
		} else if !withValue || !h.apart() {
			return s.complete(nil, key, &h, withValue)
		}
	} else if s.absence.certain(key) {
		return Record{}, ErrNotFound
	}
	view, err := s.engine.View()
	if err != nil {
		return Record{}, err
	}
	defer view.Release()
	if encoded, err = s.readHeader(view, key); err != nil {
		return Record{}, err
	}
	if !hit {
		s.cache.fill(ticket, key, encoded)
	}
	h, err := parseCached(encoded)
	if err != nil {
		return Record{}, err
	}
	return s.complete(view, key, &h, withValue)
}

// First returns the lowest record in span whose key accept allows, or with
// reverse the highest.
func (s *Store) First(span Span, reverse, withValue bool, accept func(key []byte) bool) (record Record, err error) {
	for range maxReadTries {
		if record, err = s.first(span, reverse, withValue, accept); !s.replaced(err) {
			return record, err
		}
	}
	return record, errReplaced
}

func (s *Store) first(span Span, reverse, withValue bool, accept func(key []byte) bool) (Record, error) {
	record, outcome := Record{}, ErrNotFound
	err := s.scan(span, reverse, func(view engine.View, key []byte, h *header) bool {
		if !accept(key) {
			return true
		}
		h.version, h.tag, h.inline = bytes.Clone(h.version), bytes.Clone(h.tag), bytes.Clone(h.inline)
		record, outcome = s.complete(view, bytes.Clone(key), h, withValue)
		return false
	})
	if err != nil {
		return Record{}, err
	}
	return record, outcome
}

// List visits the records in span, without their values, until visit returns false.
// It may call value for the one at hand. The slices are valid only during the visit.
func (s *Store) List(span Span, reverse bool, visit func(r *Record, size int, value func() ([]byte, error)) bool) error {
	var (
		record  Record
		current *header
		in      engine.View
	)
	value := func() ([]byte, error) {
		whole, err := s.complete(in, record.Key, current, true)
		return whole.Value, err
	}
	return s.scan(span, reverse, func(view engine.View, key []byte, h *header) bool {
		record, current, in = Record{Key: key, Version: h.version, Tag: h.tag, Algorithm: h.algorithm}, h, view
		return visit(&record, h.valueSize, value)
	})
}

// Walk visits the whole records in span, in order, until visit returns false.
// A record whose value cannot be read comes without it, and with damaged set.
// The record's slices are valid only during the visit.
func (s *Store) Walk(span Span, visit func(r *Record, damaged bool) bool) error {
	for {
		var stopped Record
		var failure error
		err := s.scan(span, false, func(view engine.View, key []byte, h *header) bool {
			record, err := s.complete(view, key, h, true)
			if _, missing := errors.AsType[*missingFile](err); !missing && (err == nil || errors.Is(err, ErrDamaged)) {
				return visit(&record, err != nil)
			}
			stopped, failure = Record{Key: bytes.Clone(key), Version: bytes.Clone(h.version), Tag: bytes.Clone(h.tag), Algorithm: h.algorithm}, err
			return false
		})
		if _, missing := errors.AsType[*missingFile](failure); !missing || err != nil {
			return errors.Join(err, failure)
		}
		// Only now that the view is released can a missing file be judged.
		if !s.replaced(failure) && !visit(&stopped, true) {
			return nil
		}
		span.Start = After(stopped.Key)
	}
}

func (s *Store) scan(span Span, reverse bool, visit func(engine.View, []byte, *header) bool) error {
	view, err := s.engine.View()
	if err != nil {
		return err
	}
	defer view.Release()
	var (
		h       header
		failure error
	)
	start, end := span.bounds(kindHeader)
	err = view.Scan(start, end, reverse, func(key, value []byte) bool {
		h, failure = parseHeader(value)
		return failure == nil && visit(view, key[1:], &h)
	})
	if err = errors.Join(err, failure); errors.Is(err, ErrDamaged) {
		s.cache.forget() // a repair must meet the damage, to write round it
	}
	return err
}

// readHeader returns nil for a key that is absent.
func (s *Store) readHeader(view engine.View, key []byte) ([]byte, error) {
	encoded, err := view.Get(nil, engineKey(kindHeader, key))
	switch {
	case errors.Is(err, ErrNotFound):
		s.missed()
		return nil, nil
	case err == nil && len(encoded) == 0:
		return nil, errBadHeader
	}
	return encoded, err
}

func parseCached(encoded []byte) (header, error) {
	if encoded == nil {
		return header{}, ErrNotFound
	}
	return parseHeader(encoded)
}

// complete turns a header into a record. On an error the record lacks only
// its value.
func (s *Store) complete(view engine.View, key []byte, h *header, withValue bool) (Record, error) {
	r := Record{Key: key, Version: h.version, Tag: h.tag, Algorithm: h.algorithm}
	if !withValue {
		return r, nil
	}
	if h.filed {
		var err error
		if r.Value, err = s.readFile(key, h); err != nil {
			r.Value = nil
		}
		return r, err
	}
	if !h.apart() {
		r.Value = h.inline
		return r, nil
	}
	value, err := view.Get(nil, engineKey(kindValue, key))
	if err != nil && !errors.Is(err, ErrNotFound) {
		return r, err
	}
	if len(value) != h.valueSize {
		return r, fmt.Errorf("%w: the value has %d of its %d bytes", ErrDamaged, len(value), h.valueSize)
	}
	r.Value = value
	return r, nil
}
