package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func filesIn(t *testing.T, files vfs.FS) (paths []string) {
	folders, err := files.List("values")
	check(t, err)
	for _, folder := range folders {
		names, _ := files.List("values/" + folder)
		for _, name := range names {
			paths = append(paths, "values/"+folder+"/"+name)
		}
	}
	return paths
}

// checkFiles expects a sound file for each large value, and no other.
func checkFiles(t *testing.T, s *Store, files vfs.FS) {
	t.Helper()
	check(t, s.reap())
	large := 0
	check(t, s.Walk(Span{}, func(r *Record, damaged bool) bool {
		if damaged {
			t.Errorf("key %s is damaged", r.Key)
		}
		if len(r.Value) >= minFiled {
			large++
		}
		return true
	}))
	if found := filesIn(t, files); len(found) != large {
		t.Fatalf("%d large values have the files %q", large, found)
	}
}

// store writes a value that repeats its version's last byte.
func store(s *Store, key string, version uint32, size int, durable bool) error {
	done := make(chan error)
	record := Record{Key: []byte(key), Version: fmt.Appendf(nil, "%08d", version), Value: bytes.Repeat([]byte{'0' + byte(version%10)}, size)}
	s.Submit(&Write{Mutations: []Mutation{{Record: record, Condition: Always}}, Sync: durable, Done: func(_ int, err error) { done <- err }})
	return <-done
}

func TestFilesSurvivePowerLossAtAnyMoment(t *testing.T) {
	files := vfs.NewCrashableMem()
	s := openOn(t, files)
	defer s.Close()
	var durable atomic.Uint32
	var stop atomic.Bool
	var writing sync.WaitGroup
	defer writing.Wait()
	defer stop.Store(true)
	check(t, store(s, "k", 0, minFiled, true))
	writing.Go(func() {
		for version := uint32(1); !stop.Load(); version++ {
			if synced := version%3 == 0; store(s, "k", version, minFiled, synced) != nil {
				t.Error("a write failed")
			} else if synced {
				durable.Store(version)
			}
		}
	})
	for seed := range uint64(40) {
		floor := fmt.Sprintf("%08d", durable.Load())
		left := files.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: int(seed % 2 * 100), RNG: rand.New(rand.NewPCG(seed, 0))})
		revived := openOn(t, left)
		r, err := revived.Get([]byte("k"), true)
		if err != nil || string(r.Version) < floor || r.Value[0] != r.Version[7] {
			t.Fatalf("version %s was durable, and after the crash there is %q: %v", floor, r.Version, err)
		}
		checkFiles(t, revived, left)
		check(t, revived.Close())
	}
}

// Listings bypass the cache, so a read that followed one could go back in time.
func TestReadsNeverGoBackAndNeverMissAFile(t *testing.T) {
	s := openOn(t, vfs.NewMem())
	defer s.Close()
	check(t, store(s, "k", 0, 1, true))
	var stop atomic.Bool
	var reading sync.WaitGroup
	for range 3 {
		reading.Go(func() {
			for !stop.Load() {
				listed, err := s.First(Span{}, false, true, func([]byte) bool { return true })
				r, failure := s.Get([]byte("k"), true)
				if err = errors.Join(err, failure); err != nil || bytes.Compare(r.Version, listed.Version) < 0 || r.Value[0] != r.Version[7] {
					t.Errorf("version %s was listed, and then %s read: %v", listed.Version, r.Version, err)
					return
				}
			}
		})
	}
	for version := uint32(1); version < 300; version++ {
		check(t, store(s, "k", version, []int{1, 1, maxInline + 1, minFiled}[version%4], true))
	}
	stop.Store(true)
	reading.Wait()
}

func TestDamagedFileIsReportedAndReplaced(t *testing.T) {
	files := vfs.NewMem()
	s := openOn(t, files)
	defer s.Close()
	for name, harm := range map[string][]byte{"flipped": make([]byte, minFiled), "short": {1}, "gone": nil} {
		check(t, store(s, "k", 1, minFiled, true))
		checkFiles(t, s, files)
		path := filesIn(t, files)[0]
		if check(t, files.Remove(path)); harm != nil {
			f, err := files.Create(path, vfs.WriteCategoryUnspecified)
			check(t, err)
			_, err = f.Write(harm)
			check(t, errors.Join(err, f.Close()))
		}
		if _, err := s.Get([]byte("k"), true); !errors.Is(err, ErrDamaged) {
			t.Errorf("a file that is %s reads with %v", name, err)
		}
	}
	check(t, errors.Join(store(s, "other", 1, minFiled, true), s.Erase(), s.Compact(t.Context(), Span{})))
	checkFiles(t, s, files)
}

// The walk lets go of its view to judge a missing file, and so sees what came meanwhile.
// Judging it within the view would hang a bolt store that had to grow.
func TestWalkJudgesAMissingFileOutsideItsView(t *testing.T) {
	files := vfs.NewMem()
	s := openOn(t, files)
	defer s.Close()
	check(t, store(s, "b", 1, minFiled, true))
	check(t, files.Remove(filesIn(t, files)[0]))
	check(t, store(s, "a", 2, minFiled, true))
	var seen []string
	check(t, s.Walk(Span{}, func(r *Record, damaged bool) bool {
		if seen = append(seen, fmt.Sprintf("%s %s %t", r.Key, r.Version, damaged)); len(seen) == 1 {
			check(t, store(s, "c", 3, 1, true))
		}
		return true
	}))
	if got := fmt.Sprint(seen); got != "[a 00000002 false b 00000001 true c 00000003 false]" {
		t.Errorf("the walk saw %s", got)
	}
}

func TestFilesGoThoughNobodyAsksForASync(t *testing.T) {
	files := vfs.NewMem()
	s := openOn(t, files)
	defer s.Close()
	for version := range uint32(3 * maxBuried) {
		check(t, store(s, "k", version, minFiled, false))
	}
	for end := time.Now().Add(time.Minute); len(filesIn(t, files)) > maxBuried; time.Sleep(time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("one value has %d files", len(filesIn(t, files)))
		}
	}
}
