package integration

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// spineWriter changes keys of its own until a write fails.
type spineWriter struct {
	// acked has each key's last acknowledged value, which is empty after a delete.
	acked map[string]string
	// key and value are those of the last write, and err is how that ended.
	key, value string
	err        error
}

func (w *spineWriter) run(ctx context.Context, kv *client.Client, name string, acks *atomic.Int64) {
	const maxWrites, keys = 100_000, 101
	for i := 0; i < maxWrites && w.err == nil; i++ {
		w.key, w.value = spineKey(i%keys, fmt.Sprint(name, "/", i%keys)), fmt.Sprint(i, strings.Repeat(".", i%2000))
		switch {
		case i%7 == 0:
			w.value, w.err = "", kv.Delete(ctx, []byte(w.key))
		case w.acked[w.key] == "" && i%2 == 0:
			_, w.err = kv.Put(ctx, []byte(w.key), []byte(w.value), client.IfAbsent())
		default:
			_, w.err = kv.Put(ctx, []byte(w.key), []byte(w.value))
		}
		if w.err == nil {
			w.acked[w.key] = w.value
			acks.Add(1)
		}
	}
}

// check takes the writer's keys out of got. Only a write whose outcome was unknown
// may have gone either way.
func (w *spineWriter) check(t *testing.T, got map[string]string) {
	t.Helper()
	if errors.Is(w.err, client.ErrOutcomeUnknown) && got[w.key] == w.value {
		w.acked[w.key] = w.value
	}
	for key, value := range w.acked {
		if got[key] != value {
			t.Errorf("%q came back as %.20q, want %.20q; the last write, of %q, ended with: %v", key, got[key], value, w.key, w.err)
		}
		delete(got, key)
	}
}

func TestSpineSurvivesKillingEverything(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	r := newSpineRig(t, dev.Options{Drives: 4})
	_, err := r.client("").CreateTable(t.Context(), "kept", client.TableOptions{Hashed: true})
	r.must(err)
	ctx, cancel := context.WithCancel(t.Context())
	var (
		writers []*spineWriter
		writing sync.WaitGroup
		acks    atomic.Int64
	)
	defer writing.Wait()
	defer cancel()
	for _, region := range []string{"us-east", "eu-west", "ap-south"} {
		kv := r.client(region)
		for i := range 4 {
			w := &spineWriter{acked: map[string]string{}}
			writers = append(writers, w)
			writing.Go(func() { w.run(ctx, kv, fmt.Sprint(region, i), &acks) })
		}
	}
	testutil.Eventually(t, spinePatience, "keys have been overwritten", func() error {
		if n := acks.Load(); n < 2000 {
			return fmt.Errorf("%d writes are acknowledged", n)
		}
		return nil
	})
	r.each(r.Kill, func(dev.Member) bool { return true })
	cancel()
	writing.Wait()
	r.must(r.Close())

	r = newSpineRig(t, dev.Options{Dir: r.Dir()})
	kv := r.client("eu-west")
	got := r.contents(kv)
	for _, w := range writers {
		if !errors.Is(w.err, context.Canceled) {
			t.Errorf("a writer was not at work until the end: %v", w.err)
		}
		w.check(t, got)
	}
	if len(got) > 0 {
		t.Errorf("nobody wrote %.40q", got)
	}
	_, err = kv.Table("kept").Put(t.Context(), []byte("key"), nil)
	r.must(err)
	r.awaitHealth()
}
