package store

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func numbered(i int) []byte { return fmt.Appendf(nil, "key%06d", i) }

// insert stores the keys from one number up to another, each of which must be absent.
func insert(t *testing.T, s *Store, from, to int) {
	var writing sync.WaitGroup
	for i := from; i < to; i++ {
		writing.Add(1)
		s.Submit(&Write{Mutations: []Mutation{{Record: Record{Key: numbered(i), Version: []byte("1")}}}, Done: func(_ int, err error) {
			if err != nil {
				t.Errorf("insert %d: %v", i, err)
			}
			writing.Done()
		}})
	}
	writing.Wait()
}

func expectKeys(t *testing.T, s *Store, count int) {
	t.Helper()
	s.cache.forget()
	for i := range count + 100 {
		if _, err := s.Get(numbered(i), false); (i < count && err != nil) || (i >= count && !errors.Is(err, ErrNotFound)) {
			t.Fatalf("key %d of %d: %v", i, count, err)
		}
	}
}

func TestTheFilterHidesNoKey(t *testing.T) {
	const stored = 5000 // more than one step of the scan
	files := vfs.NewMem()
	s := openOn(t, files)
	insert(t, s, 0, stored)
	check(t, s.Close())
	s = openOn(t, files)
	defer s.Close()

	// Inserts bring on the scan, and go on beside it.
	count := stored
	for ; count < stored+2*minMisses; count += 16 {
		insert(t, s, count, count+16)
	}
	for began := time.Now(); s.absence.complete.Load() == nil; time.Sleep(time.Millisecond) {
		if time.Since(began) > time.Minute {
			t.Fatal("no filter was built")
		}
	}
	insert(t, s, count, count+100)
	count += 100
	expectKeys(t, s, count)
	known := 0
	for i := range 1000 {
		if s.absence.certain(numbered(count + i)) {
			known++
		}
	}
	if known < 900 {
		t.Errorf("the filter knows %d of 1000 absent keys", known)
	}

	tooMany := 2 * s.absence.words * keysPerWord
	insert(t, s, count, tooMany)
	if s.absence.complete.Load() != nil {
		t.Error("a filter is in use with twice the keys that it can hold")
	}
	expectKeys(t, s, tooMany)
}
