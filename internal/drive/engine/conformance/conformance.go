// Package conformance is the one suite that every drive engine must pass.
package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// Opener opens the engine that dir stands for, which is empty for a new dir, and
// says whether it keeps its data when it is closed.
type Opener func(dir string) (e engine.Engine, keeps bool, err error)

// Run runs each case on an engine of its own.
func Run(t *testing.T, open Opener) {
	t.Helper()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			s := &subject{T: t, dir: t.TempDir(), opener: open, model: map[string]string{}}
			s.open()
			defer s.close()
			c.run(s)
			s.agrees()
			if s.keeps {
				s.close()
				s.open()
				s.agrees()
			}
		})
	}
}

// The bounds of all keys that the cases use.
const lowest, highest = "\x00", "\xff\xff\xff\xff\xff"

// subject is an engine, and a model of what it should hold.
type subject struct {
	*testing.T
	dir    string
	opener Opener
	engine engine.Engine
	keeps  bool
	model  map[string]string
}

func (s *subject) must(what string, err error) {
	s.Helper()
	if err != nil {
		s.Fatalf("%s: %v", what, err)
	}
}

func (s *subject) open() {
	e, keeps, err := s.opener(s.dir)
	s.must("open", err)
	s.engine, s.keeps = e, keeps
}

func (s *subject) close() {
	if e := s.engine; e != nil {
		s.engine = nil
		s.must("close", e.Close())
	}
}

func set(key, value string) engine.Op { return engine.Op{Key: []byte(key), Value: []byte(value)} }
func del(key string) engine.Op        { return engine.Op{Kind: engine.Delete, Key: []byte(key)} }
func delRange(start, end string) engine.Op {
	return engine.Op{Kind: engine.DeleteRange, Key: []byte(start), End: []byte(end)}
}

// commit changes the engine and the model, and then overwrites the ops' bytes.
func (s *subject) commit(sync bool, ops ...engine.Op) {
	s.Helper()
	before := s.engine.Generation()
	s.must("commit", s.engine.Commit(ops, sync))
	if s.engine.Generation() == before {
		s.Fatal("a commit left the generation as it was")
	}
	for _, op := range ops {
		switch key := string(op.Key); op.Kind {
		case engine.Set:
			s.model[key] = string(op.Value)
		case engine.Delete:
			delete(s.model, key)
		case engine.DeleteRange:
			maps.DeleteFunc(s.model, func(k, _ string) bool { return k >= key && k < string(op.End) })
		}
		clear(op.Key)
		clear(op.Value)
	}
}

func (s *subject) view(use func(engine.View) error) error {
	view, err := s.engine.View()
	if err != nil {
		return err
	}
	defer view.Release()
	return use(view)
}

func (s *subject) checkGet(view engine.View, key string) error {
	got, err := view.Get([]byte("kept:"), []byte(key))
	switch want, exists := s.model[key]; {
	case !exists && errors.Is(err, engine.ErrNotFound):
	case !exists:
		return fmt.Errorf("get of the absent key %.40q gave %.40q, %w", key, got, errors.Join(err, errors.New("want not found")))
	case err != nil:
		return fmt.Errorf("get %.40q: %w", key, err)
	case !bytes.Equal(got, []byte("kept:"+want)):
		return fmt.Errorf("get %.40q gave %d bytes %.40q, want %d bytes %.40q", key, len(got), got, len("kept:"+want), "kept:"+want)
	}
	return nil
}

func (s *subject) get(key string) {
	s.Helper()
	s.must("read", s.view(func(view engine.View) error { return s.checkGet(view, key) }))
}

// scan compares a scan that stops after limit keys, and reads its first key during the visit.
func (s *subject) scan(start, end string, reverse bool, limit int) {
	s.Helper()
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(s.model)), func(k string) bool { return k < start || k >= end })
	if reverse {
		slices.Reverse(want)
	}
	want = want[:min(limit, len(want))]
	what, seen := fmt.Sprintf("scan of [%.40q, %.40q), reverse %t", start, end, reverse), 0
	s.must(what, s.view(func(view engine.View) (wrong error) {
		err := view.Scan([]byte(start), []byte(end), reverse, func(key, value []byte) bool {
			switch {
			case seen >= len(want):
				wrong = fmt.Errorf("it went on to %.40q after its %d keys", key, len(want))
			case string(key) != want[seen] || string(value) != s.model[want[seen]]:
				wrong = fmt.Errorf("key %d is %.40q = %.40q, want %.40q = %.40q", seen, key, value, want[seen], s.model[want[seen]])
			case seen == 0:
				wrong = s.checkGet(view, string(key))
			}
			seen++
			return wrong == nil && seen < limit
		})
		return errors.Join(wrong, err)
	}))
	if seen != len(want) {
		s.Fatalf("%s: got %d keys, want %d", what, seen, len(want))
	}
}

// agrees compares everything, in both directions.
func (s *subject) agrees() {
	s.Helper()
	s.scan(lowest, highest, false, len(s.model)+1)
	s.scan(lowest, highest, true, len(s.model)+1)
}
