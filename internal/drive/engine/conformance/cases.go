package conformance

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

var cases = []struct {
	name string
	run  func(*subject)
}{
	{"Empty", empty}, {"ByteOrder", byteOrder}, {"OpsInOrder", opsInOrder}, {"Sizes", sizes},
	{"ManyKeys", manyKeys}, {"Random", random}, {"Readers", readers},
}

func empty(s *subject) {
	s.get("absent")
	s.agrees()
	s.commit(true)
	s.commit(true, del("absent"), delRange(lowest, highest))
	s.must("compact", s.engine.Compact(s.Context(), []byte(lowest), []byte(highest)))
	space, err := s.engine.Space()
	s.must("space", err)
	if space.Free <= 0 || space.Headroom < 0 {
		s.Fatalf("an empty engine has the space %+v", space)
	}
}

// byteOrder has keys that text, patterns and Redis's bounds would treat specially.
func byteOrder(s *subject) {
	keys := []string{"\x00", "\x00\x00", "\n", " ", "%", "(", "*", "+", "-", "10", "9", "A", "[", "a", "a\x00", "a\x00b", "a ", "a\xff", "\x80", "é", "\xff", "\xff\xff"}
	var ops []engine.Op
	for _, key := range keys {
		ops = append(ops, set(key, key+"\x00\r\n\xff"))
	}
	s.commit(true, ops...)
	for i, key := range keys {
		s.get(key)
		s.get(key + "\x01")
		for _, reverse := range []bool{false, true} {
			s.scan(key, highest, reverse, 3)
			s.scan(lowest, key, reverse, 3)
			s.scan(key, keys[(i+2)%len(keys)], reverse, 3)
		}
	}
}

func opsInOrder(s *subject) {
	s.commit(false, set("a", "1"), set("a", "2"), set("b", "1"), del("b"), del("c"), set("c", "1"))
	s.agrees()
	s.commit(false, set("d", "1"), set("e", "1"), delRange("c", "e"), set("cc", "1"))
}

func sizes(s *subject) {
	longest, noise := strings.Repeat("k", 4098), make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(noise) // never fails
	s.commit(true, set("empty", ""), set(longest, "long"), set("large1", string(noise)), set("large2", string(noise[1:])), set("large3", string(noise[2:])))
	for key := range s.model {
		s.get(key)
	}
	s.agrees()
	s.commit(true, set("large2", "small"), del("large1"))
}

// manyKeys crosses the pages of scans and of trees.
func manyKeys(s *subject) {
	var ops []engine.Op
	for i := range 5000 {
		ops = append(ops, set(fmt.Sprintf("k%05d", i*7919%5000), strconv.Itoa(i)))
	}
	s.commit(true, ops...)
	s.agrees()
	s.commit(true, delRange("k00100", "k04000"))
	s.must("compact", s.engine.Compact(s.Context(), []byte(lowest), []byte(highest)))
	s.scan(lowest, "k03000", true, 5)
	s.scan("k00200", highest, false, 5)
}

func random(s *subject) {
	rng := rand.New(rand.NewPCG(8, 3))
	key := func() string {
		k := make([]byte, 1+rng.IntN(4))
		for i := range k {
			k[i] = "\x00ab\xff"[rng.IntN(4)]
		}
		return string(k)
	}
	for round := range 60 {
		var ops []engine.Op
		for i := range rng.IntN(24) {
			switch a, b, kind := key(), key(), rng.IntN(40); {
			case kind == 0 && a < b:
				ops = append(ops, delRange(a, b))
			case kind < 10:
				ops = append(ops, del(a))
			default:
				ops = append(ops, set(a, strings.Repeat(fmt.Sprint(round, i), rng.IntN(600))))
			}
		}
		s.commit(round%8 == 0, ops...)
		for range 4 {
			s.get(key())
			s.scan(key(), key(), rng.IntN(2) == 0, 1+rng.IntN(50))
		}
	}
}

// readers checks that views beside a writer are whole, unchanging and not stale.
func readers(s *subject) {
	const rounds, width = 30, 40
	write := func(round int) {
		var ops []engine.Op
		for i := range width {
			ops = append(ops, set(fmt.Sprint("k", i), strconv.Itoa(round)))
		}
		s.commit(false, ops...)
	}
	write(0)
	var (
		acknowledged atomic.Int64
		stop         atomic.Bool
		reading      errgroup.Group
	)
	looked := make(chan struct{}, 1)
	for range 3 {
		reading.Go(func() (err error) {
			for err == nil && !stop.Load() {
				floor := acknowledged.Load()
				err = s.view(func(view engine.View) error { return uniform(view, width, floor) })
				stop.CompareAndSwap(false, err != nil)
				select {
				case looked <- struct{}{}:
				default:
				}
			}
			return err
		})
	}
	defer func() {
		stop.Store(true)
		s.must("a reader", reading.Wait())
	}()
	for round := 1; round <= rounds && !stop.Load(); round++ {
		<-looked
		write(round)
		acknowledged.Store(int64(round))
	}
}

// uniform checks that a view has width keys, all of one round that is at least floor.
func uniform(view engine.View, width int, floor int64) error {
	first, err := view.Get(nil, []byte("k0"))
	if round, _ := strconv.ParseInt(string(first), 10, 64); err != nil || round < floor {
		return errors.Join(fmt.Errorf("a view has round %q after round %d was committed", first, floor), err)
	}
	same := 0
	err = view.Scan([]byte(lowest), []byte(highest), false, func(_, value []byte) bool {
		if string(value) == string(first) {
			same++
		}
		return true
	})
	if err == nil && same != width {
		err = fmt.Errorf("a view has %d of the %d keys of round %s", same, width, first)
	}
	return err
}
