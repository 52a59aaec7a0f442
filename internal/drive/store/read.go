package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// Get returns the record under key, with its value only if withValue is set.
// The record's Key is the argument; its other slices are the caller's own.
func (s *Store) Get(key []byte, withValue bool) (Record, error) {
	view, err := s.engine.View()
	if err != nil {
		return Record{}, err
	}
	defer view.Release()
	h, err := readHeader(view, key)
	if err != nil {
		return Record{}, err
	}
	return complete(view, key, &h, withValue)
}

// First returns the lowest record in span whose key accept allows, or with
// reverse the highest.
func (s *Store) First(span Span, reverse, withValue bool, accept func(key []byte) bool) (Record, error) {
	record, outcome := Record{}, ErrNotFound
	err := s.scan(span, reverse, func(view engine.View, key []byte, h *header) bool {
		if !accept(key) {
			return true
		}
		h.version, h.tag, h.inline = bytes.Clone(h.version), bytes.Clone(h.tag), bytes.Clone(h.inline)
		record, outcome = complete(view, bytes.Clone(key), h, withValue)
		return false
	})
	if err != nil {
		return Record{}, err
	}
	return record, outcome
}

// List visits the keys and versions in span until visit returns false. The
// slices are valid only during the visit.
func (s *Store) List(span Span, reverse bool, visit func(key, version []byte) bool) error {
	return s.scan(span, reverse, func(_ engine.View, key []byte, h *header) bool {
		return visit(key, h.version)
	})
}

// Walk visits the whole records in span, in order, until visit returns false.
// A record whose value cannot be read comes without it, and with damaged set.
// The record's slices are valid only during the visit.
func (s *Store) Walk(span Span, visit func(r *Record, damaged bool) bool) error {
	var failure error
	err := s.scan(span, false, func(view engine.View, key []byte, h *header) bool {
		record, err := complete(view, key, h, true)
		if err != nil && !errors.Is(err, ErrDamaged) {
			failure = err
			return false
		}
		return visit(&record, err != nil)
	})
	return errors.Join(err, failure)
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
	return errors.Join(err, failure)
}

func readHeader(view engine.View, key []byte) (header, error) {
	encoded, err := view.Get(nil, engineKey(kindHeader, key))
	if err != nil {
		return header{}, err
	}
	return parseHeader(encoded)
}

// complete turns a header into a record. On an error the record lacks only
// its value.
func complete(view engine.View, key []byte, h *header, withValue bool) (Record, error) {
	r := Record{Key: key, Version: h.version, Tag: h.tag, Algorithm: h.algorithm}
	if !withValue {
		return r, nil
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
