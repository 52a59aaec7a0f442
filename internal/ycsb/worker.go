package ycsb

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// MaxScan is the most items that a scan asks for. Lengths are uniform from 1.
	MaxScan   = 100
	scanWidth = 200
)

// worker is one closed loop. Other goroutines read only its atomics.
type worker struct {
	run    *run
	random *rand.Rand

	busySince atomic.Int64  // when its latest operation began, from run.began
	inserting atomic.Uint64 // at most the index that it is inserting

	keyBuffer, endBuffer [KeySize]byte
	value                []byte
	scanned              scanCheck
	visit                func(key, value []byte)

	stale int
	took  [opKinds]histogram
}

func newWorker(r *run, n uint64) *worker {
	w := &worker{run: r, random: rand.New(rand.NewPCG(r.seed, mask(r.runs*MaxWorkers+n))), value: make([]byte, r.valueSize)}
	w.visit = w.scanned.visit
	w.inserting.Store(math.MaxUint64)
	return w
}

func (w *worker) work(ctx context.Context) error {
	defer w.busySince.Store(math.MaxInt64)
	r := w.run
	for now := time.Since(r.began); ctx.Err() == nil; {
		if r.Count > 0 && r.started.Add(1) > int64(r.Count) {
			break
		}
		w.busySince.Store(int64(now))
		op, began := r.Mix.pick(w.random.IntN(100)), now
		if err := w.do(ctx, op); err != nil {
			return fmt.Errorf("%v %s: %w", op, w.keyBuffer[:], err)
		}
		now = time.Since(r.began)
		w.took[op].add(now - began)
		if r.Duration > 0 && now >= r.Duration {
			break
		}
	}
	return nil
}

func (w *worker) do(ctx context.Context, op Op) error {
	if op == Insert {
		return w.insert(ctx)
	}
	id := idOf(w.choose())
	switch op {
	case Read:
		return w.read(ctx, id)
	case Scan:
		return w.scan(ctx, id)
	case Modify:
		if err := w.read(ctx, id); err != nil {
			return err
		}
	}
	return w.write(ctx, id)
}

// choose returns the index of a key whose insert has been acknowledged.
func (w *worker) choose() uint64 {
	switch r := w.run; r.Distribution {
	case Zipfian:
		return scramble(r.zipf.rank(w.random.Float64())) % uint64(r.keys)
	case Latest:
		return r.settled.Load() - 1 - r.zipf.rank(w.random.Float64())
	}
	return w.random.Uint64N(uint64(w.run.keys))
}

func (w *worker) write(ctx context.Context, id uint64) error {
	w.run.fill(w.value, id, w.random.Uint64())
	return w.run.store.Put(ctx, w.run.key(&w.keyBuffer, id), w.value)
}

func (w *worker) insert(ctx context.Context) error {
	r := w.run
	w.inserting.Store(r.next.Load()) // before it takes an index, so that settle never passes that
	if err := w.write(ctx, idOf(r.next.Add(1)-1)); err != nil {
		return err
	}
	w.inserting.Store(math.MaxUint64)
	if r.Distribution == Latest {
		r.settle()
	}
	return nil
}

func (w *worker) read(ctx context.Context, id uint64) error {
	r := w.run
	key := r.key(&w.keyBuffer, id)
	value, err := r.store.Get(ctx, key, r.Nearest)
	if r.Nearest && errors.Is(err, ErrMissing) {
		w.stale++
		value, err = r.store.Get(ctx, key, false)
	}
	if err != nil {
		return err
	}
	return r.checkValue(value, id)
}

func (w *worker) scan(ctx context.Context, id uint64) error {
	r := w.run
	at, _ := slices.BinarySearch(r.sorted, id)
	ahead, end := r.sorted[at:], uint64(idMask)
	if len(ahead) > scanWidth {
		ahead, end = ahead[:scanWidth], ahead[scanWidth]
	}
	ask := Range{Start: r.key(&w.keyBuffer, id), End: r.key(&w.endBuffer, end), Limit: 1 + w.random.IntN(MaxScan), Nearest: r.Nearest}
	for {
		w.scanned = scanCheck{data: r.Dataset, due: ahead, low: id, end: end, room: ask.Limit}
		if err := r.store.Scan(ctx, ask, w.visit); err != nil {
			return err
		}
		if err := w.scanned.finish(); !ask.Nearest || !errors.Is(err, ErrMissing) {
			return err
		}
		w.stale++
		ask.Nearest = false
	}
}

// scanCheck follows one scan. Every key from before the run must come, in order, until
// the limit is reached. Keys inserted since may come between them.
type scanCheck struct {
	data     *Dataset
	due      []uint64
	low, end uint64 // the next id must be in [low, end)
	room     int
	err      error
}

func (s *scanCheck) visit(key, value []byte) {
	if s.err != nil {
		return
	}
	id, ours := s.data.parseKey(key)
	switch {
	case s.room == 0:
		s.err = errors.New("it gave more items than its limit")
	case !ours || id < s.low || id >= s.end:
		s.err = fmt.Errorf("it gave %.40q, which is out of order or out of range", key)
	case len(s.due) > 0 && id > s.due[0]:
		s.err = s.skipped()
	default:
		if len(s.due) > 0 && id == s.due[0] {
			s.due = s.due[1:]
		}
		s.low, s.room, s.err = id+1, s.room-1, s.data.checkValue(value, id)
	}
}

func (s *scanCheck) finish() error {
	if s.err == nil && s.room > 0 && len(s.due) > 0 {
		return s.skipped()
	}
	return s.err
}

func (s *scanCheck) skipped() error {
	return fmt.Errorf("it left out %s%012x: %w", s.data.prefix, s.due[0], ErrMissing)
}
