package object

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kinetickv/kinetickv/client"
)

var dataM, dataX, dataNew, dataP1, dataP2 = long("m", 2), long("x", 1), long("n", 2), long("p", 1), long("q", 1)

// scene is where each operation starts: three objects, and an upload to the name "a".
type scene struct {
	*world
	id    string
	parts []Part
}

func newScene(t *testing.T) scene {
	s := scene{world: newWorld(t)}
	s.put("m", dataM)
	s.put("x", dataX)
	s.put("s", "small")
	s.id, s.parts = s.upload("a", dataP1, dataP2)
	return s
}

// state is the objects that differ from the scene's, with "" for none.
type state map[string]string

func (st state) is(contents map[string]string) bool {
	want := map[string]string{"m": dataM, "x": dataX, "s": "small"}
	maps.Copy(want, st)
	maps.DeleteFunc(want, func(_, data string) bool { return data == "" })
	return maps.Equal(want, contents)
}

type operation struct {
	run func(ctx context.Context, s scene, b *Bucket) error
	// states are those that it passes through after the scene's.
	states []state
}

func putOf(name, data string, cond Condition) operation {
	return operation{func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.Put(ctx, name, strings.NewReader(data), PutOptions{If: cond, MD5: true}))
	}, []state{{name: data}}}
}

func renameOf(to, from, data string) operation {
	return operation{func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.Rename(ctx, to, Source{Name: from}, CopyOptions{}))
	}, []state{{to: data}, {to: data, from: ""}}}
}

var operations = map[string]operation{
	"put small":     putOf("m", "tiny", nil),
	"put if absent": putOf("n", "tiny", IfAbsent()),
	"put new":       putOf("n", dataNew, nil),
	"put over":      putOf("m", dataNew, nil),
	"rename back":   renameOf("b", "m", dataM),
	"rename on":     renameOf("x", "m", dataM),
	"rename small":  renameOf("b", "s", "small"),
	"delete": {func(ctx context.Context, _ scene, b *Bucket) error {
		return b.Delete(ctx, "m", func(*Info) error { return nil })
	}, []state{{"m": ""}}},
	"write": {func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.WriteAt(ctx, "m", 3, strings.NewReader(dataX)))
	}, []state{{"m": dataM[:3] + dataX + dataM[3+len(dataX):]}}},
	"append": {func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.Append(ctx, "s", strings.NewReader("grows")))
	}, []state{{"s": "smallgrows"}}},
	"truncate": {func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.Truncate(ctx, "m", 5))
	}, []state{{"m": dataM[:5]}}},
	"compact": {func(ctx context.Context, _ scene, b *Bucket) error {
		var e Edit
		for i := range 5 {
			e.Patches = append(e.Patches, Patch{int64(2*i + 1), strings.NewReader("_")})
		}
		return errOf(b.Edit(ctx, "m", e))
	}, []state{{"m": "m_m_m_m_m_" + dataM[10:]}}},
	"copy": {func(ctx context.Context, _ scene, b *Bucket) error {
		return errOf(b.Copy(ctx, "b", Source{Name: "m"}, CopyOptions{}))
	}, []state{{"b": dataM}}},
	"exchange": {func(ctx context.Context, _ scene, b *Bucket) error { return b.Exchange(ctx, "m", "x") }, []state{
		{"aside": dataM}, {"aside": dataM, "m": dataX}, {"aside": dataM, "m": dataX, "x": dataM}, {"m": dataX, "x": dataM},
	}},
	"complete": {func(ctx context.Context, s scene, b *Bucket) error {
		return errOf(b.CompleteUpload(ctx, "a", s.id, s.parts, CompleteOptions{}))
	}, []state{{"a": dataP1 + dataP2}}},
	"put part": {func(ctx context.Context, s scene, b *Bucket) error {
		return errOf(b.PutPart(ctx, "a", s.id, 2, strings.NewReader(dataNew), PutOptions{}))
	}, []state{{}}},
	"copy part": {func(ctx context.Context, s scene, b *Bucket) error {
		return errOf(b.CopyPart(ctx, "a", s.id, 3, Source{Name: "m"}, 5, 20, PutOptions{MD5: true}))
	}, []state{{}}},
	"abort": {func(ctx context.Context, s scene, b *Bucket) error { return b.AbortUpload(ctx, "a", s.id) }, []state{{}}},
}

// check fails unless the objects are as an operation that ended with err may leave them.
func (s scene) check(op operation, err error, when string) {
	s.Helper()
	allowed := []state{{}}
	switch {
	case err == nil:
		allowed = op.states[len(op.states)-1:]
	case errors.Is(err, client.ErrOutcomeUnknown):
		allowed = append(allowed, op.states...)
	case len(op.states) > 2:
		allowed = append(allowed, op.states[0]) // an exchange could not remove its copy
	}
	if got := s.contents(); !slices.ContainsFunc(allowed, func(st state) bool { return st.is(got) }) {
		s.Fatalf("%s, with the error %v, the objects are %q", when, err, got)
	}
}

// atEveryStep runs try on a new scene for each n, until it says that there was no such step.
func atEveryStep(t *testing.T, try func(s scene, op operation, n int) (reached bool)) {
	for name, op := range operations {
		t.Run(name, func(t *testing.T) {
			n := 0
			for try(newScene(t), op, n) {
				n++
			}
			if n < 2 {
				t.Fatalf("only %d steps were tried", n)
			}
		})
	}
}

// A step is refused, or applied with its answer lost, or applied long afterwards. Then the
// process goes on, or is cut off for good.
func TestFailureAtEveryStep(t *testing.T) {
	for _, fault := range []string{"refused", "unanswered", "late"} {
		for _, dies := range []bool{false, true} {
			t.Run(fmt.Sprint(fault, " dies=", dies), func(t *testing.T) {
				atEveryStep(t, func(s scene, op operation, n int) bool { return s.fail(op, n, fault, dies) })
			})
		}
	}
}

func (s scene) fail(op operation, n int, fault string, dies bool) bool {
	var dead atomic.Bool
	late := func() {}
	h, reached := at(n, func(apply func()) error {
		dead.Store(dies)
		switch {
		case apply == nil || fault == "refused":
			return client.ErrUnavailable
		case fault == "late":
			late = apply
		default:
			apply()
		}
		return client.ErrOutcomeUnknown
	})
	err := op.run(s.Context(), s, s.through(func(apply func()) error {
		if dead.Load() {
			return client.ErrUnavailable
		}
		return h(apply)
	}))
	hit := reached()
	s.check(op, err, fmt.Sprint("after step ", n))
	s.collect(ruthless)
	late()
	s.check(op, err, fmt.Sprint("after step ", n, " and a collection"))
	s.checkTidy()
	s.check(op, err, fmt.Sprint("after step ", n, " and two collections"))
	return hit
}

func TestCollectionAtEveryStep(t *testing.T) {
	for name, o := range map[string]CollectOptions{"gentle": gentle, "ruthless": ruthless} {
		t.Run(name, func(t *testing.T) {
			atEveryStep(t, func(s scene, op operation, n int) bool {
				var failed error
				h, reached := at(n, func(func()) error {
					failed = errors.Join(errOf(s.s.Collect(s.Context(), o)), errOf(s.s.Collect(s.Context(), o)))
					return nil
				})
				err := op.run(s.Context(), s, s.through(h))
				hit := reached()
				if must(s.T, failed); name == "gentle" || !strings.Contains(fmt.Sprint(err), errRevoked.Error()) {
					must(s.T, err)
				}
				s.checkTidy()
				s.check(op, err, fmt.Sprint("with a collection at step ", n))
				return hit
			})
		})
	}
}

// The operation runs between two steps of a pass. So may a second pass, which deletes the
// intent that the first one needs.
func TestOperationAtEveryStepOfCollection(t *testing.T) {
	for _, rival := range []bool{false, true} {
		t.Run(fmt.Sprint("rival=", rival), func(t *testing.T) {
			atEveryStep(t, func(s scene, op operation, n int) bool {
				var failed error
				h, reached := at(n, func(func()) error {
					if failed = op.run(s.Context(), s, s.Bucket); failed == nil && rival {
						_, failed = s.s.Collect(s.Context(), gentle)
					}
					return nil
				})
				if _, err := s.store(h).Collect(s.Context(), gentle); !rival || !errors.Is(err, ErrConflict) {
					must(s.T, err)
				}
				if must(s.T, failed); reached() {
					s.check(op, nil, fmt.Sprint("at step ", n))
					s.checkTidy()
				}
				return reached()
			})
		})
	}
}

// The source of a copy is deleted and collected between any two of its steps.
func TestSourceCollectedAtEveryStep(t *testing.T) {
	for n := 0; ; n++ {
		s := newScene(t)
		h, reached := at(n, func(func()) error {
			must(t, s.Delete(t.Context(), "m", nil))
			s.collect(gentle)
			return nil
		})
		_, err := s.through(h).Copy(t.Context(), "b", Source{Name: "m"}, CopyOptions{})
		if !reached() {
			return
		}
		if s.checkTidy(); err != nil {
			fails(t, err, ErrNotFound)
		} else {
			equal(t, read(t, s.Bucket, "b"), dataM)
		}
	}
}

func TestCollectorFailsAtEveryStep(t *testing.T) {
	for n := 0; ; n++ {
		s := newScene(t)
		must(t, operations["rename on"].run(t.Context(), s, s.Bucket))
		s.collect(CollectOptions{})
		s.put("x", dataNew)
		h, reached := at(n, func(func()) error { return client.ErrUnavailable })
		_, err := s.store(h).Collect(t.Context(), ruthless)
		if !reached() {
			return
		}
		fails(t, err, client.ErrUnavailable)
		s.checkTidy()
		equal(t, s.contents(), map[string]string{"s": "small", "x": dataNew})
	}
}

// Whichever of a put and the bucket's deletion runs inside the other, exactly one succeeds.
func TestPutRacesBucketDeletion(t *testing.T) {
	for _, data := range []string{"tiny", dataNew} {
		for _, putInside := range []bool{false, true} {
			for n := 0; racePutAndDeletion(newWorld(t), data, putInside, n); n++ {
				continue
			}
		}
	}
}

func racePutAndDeletion(w *world, data string, putInside bool, n int) bool {
	var putErr, deleteErr error
	outer := func(b *Bucket) { _, putErr = b.Put(w.Context(), "o", strings.NewReader(data), PutOptions{}) }
	inner := func(b *Bucket) { deleteErr = b.s.DeleteBucket(w.Context(), "bucket") }
	if putInside {
		outer, inner = inner, outer
	}
	h, reached := at(n, func(func()) error { inner(w.Bucket); return nil })
	if outer(w.through(h)); !reached() {
		return false
	}
	if w.checkTidy(); putErr == nil {
		fails(w.T, deleteErr, ErrNotEmpty)
		equal(w.T, read(w.T, w.Bucket, "o"), data)
	} else {
		fails(w.T, putErr, ErrNoBucket)
		must(w.T, deleteErr)
		equal(w.T, w.meta.keys, []string{collectorKey})
	}
	return true
}

// As above, but the writer believes its lease, and so makes no read at all.
func TestLeasedPutRacesBucketDeletion(t *testing.T) {
	for n, hit := 0, true; hit; n++ {
		w := newWorld(t)
		w.s.lease = bucketLease / 25
		must(t, w.check(t.Context()))
		var putErr error
		h, reached := at(n, func(func()) error {
			_, putErr = w.Put(t.Context(), "o", strings.NewReader("tiny"), PutOptions{})
			return nil
		})
		deleter := w.store(h)
		deleter.lease = w.s.lease
		err := deleter.DeleteBucket(t.Context(), "bucket")
		if hit = reached(); hit && (err == nil) == (putErr == nil) {
			t.Fatalf("at step %d the deletion gave %v, and the put %v", n, err, putErr)
		}
	}
}

func TestConcurrentAppendsAndCollections(t *testing.T) {
	w := newWorld(t)
	var writers sync.WaitGroup
	for _, letter := range []string{"a", "b", "c"} {
		writers.Go(func() {
			for range 20 {
				if _, err := w.Append(t.Context(), "log", strings.NewReader(letter+letter+"\n")); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for range 30 {
		w.collect(gentle)
	}
	writers.Wait()
	w.checkTidy()
	counts := map[string]int{}
	for line := range strings.Lines(read(t, w.Bucket, "log")) {
		counts[line]++
	}
	equal(t, counts, map[string]int{"aa\n": 20, "bb\n": 20, "cc\n": 20})
}
