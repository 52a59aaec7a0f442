//go:build system && linux

package integration

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// orderPace leaves a small machine to the cluster, and to its restarts.
	orderPace    = 25 * time.Millisecond
	commandPace  = 500 * time.Millisecond
	ordersEach   = 200
	longestOrder = 8 << 10
	// orderTime bounds the load, should the test never end it.
	orderTime = 7 * time.Minute
)

// orders is load on the table of that name, in which no call may fail, and none is
// tried again. Each region has a long-lived client, and the command line comes with
// no cached routes each time.
type orders struct {
	t       *testing.T
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
	shops   []*shop
}

// shop is the only writer of its keys, so it knows what each must hold.
type shop struct {
	region string
	table  *client.Table
	random *rand.Rand
	stored map[string]client.Item
}

func startOrders(t *testing.T, s *site, regions []client.Config) *orders {
	o := &orders{t: t}
	o.ctx, o.stop = context.WithTimeout(t.Context(), orderTime)
	for i, cfg := range regions {
		kv, err := client.Open(t.Context(), cfg)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { kv.Close() })
		shop := &shop{cfg.Region, kv.Table("orders"), rand.New(rand.NewPCG(5, uint64(i))), map[string]client.Item{}}
		o.shops = append(o.shops, shop)
		o.repeat(cfg.Region, orderPace, shop.call)
	}
	o.repeat("the command line", commandPace, func(n int) error {
		const script = `kkv put first "$1" >/dev/null && kkv get first`
		cmd := exec.Command("sh", "-c", script, "sh", fmt.Sprint(n))
		cmd.Dir, cmd.Env = s.dir, append(cmd.Environ(), "KKV_TABLE=orders", "KKV_TOKEN_FILE=shop.token", "KKV_REGION="+regions[n%len(regions)].Region)
		if out, err := cmd.CombinedOutput(); err != nil || string(out) != fmt.Sprint(n) {
			return errors.Join(err, fmt.Errorf("it printed %q", out))
		}
		return nil
	})
	t.Cleanup(func() {
		o.stop()
		o.running.Wait()
	})
	return o
}

func (o *orders) repeat(who string, pace time.Duration, call func(n int) error) {
	o.running.Go(func() {
		var slowest time.Duration
		for n := 0; ; n++ {
			began := time.Now()
			if err := call(n); err != nil {
				o.t.Errorf("%s: call %d failed at %s: %v", who, n, began.Format(time.TimeOnly), err)
				return
			}
			slowest = max(slowest, time.Since(began))
			select {
			case <-o.ctx.Done():
				o.t.Logf("%s: %d calls, the slowest in %v", who, n+1, slowest.Round(time.Millisecond))
				return
			case <-time.After(pace):
			}
		}
	})
}

// call has no deadline but the client's own default.
func (s *shop) call(n int) (err error) {
	ctx, key := context.Background(), fmt.Sprintf("%s/%d", s.region, s.random.IntN(ordersEach))
	old, exists := s.stored[key]
	item := client.Item{Value: fmt.Appendf(nil, "%d%s", n, strings.Repeat(".", s.random.IntN(longestOrder)))}
	switch kind := s.random.IntN(10); {
	case kind < 3:
		got, err := s.table.Get(ctx, []byte(key))
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
		if got.Version != old.Version || string(got.Value) != string(old.Value) {
			return fmt.Errorf("%s holds %.12q, want %.12q", key, got.Value, old.Value)
		}
		return nil
	case kind == 3:
		delete(s.stored, key)
		return s.table.Delete(ctx, []byte(key))
	case kind < 6 && exists:
		item.Version, err = s.table.Put(ctx, []byte(key), item.Value, client.IfVersion(old.Version))
	default:
		item.Version, err = s.table.Put(ctx, []byte(key), item.Value)
	}
	s.stored[key] = item
	return err
}

// finish ends the load, reads everything back from every region, and returns how many
// keys the load has left.
func (o *orders) finish() int {
	if o.ctx.Err() != nil {
		o.t.Error("the load ended before the restarts did")
	}
	o.stop()
	o.running.Wait()
	want := map[string]string{}
	for _, s := range o.shops {
		if len(s.stored) == 0 {
			o.t.Errorf("%s stored nothing", s.region)
		}
		for key, item := range s.stored {
			want[key] = string(item.Value)
		}
	}
	for _, s := range o.shops {
		got := map[string]string{}
		for item, err := range s.table.Scan(o.t.Context(), client.ScanOptions{}) {
			if err != nil {
				o.t.Fatal(err)
			}
			got[string(item.Key)] = string(item.Value)
		}
		if delete(got, "first"); !maps.Equal(got, want) {
			o.t.Errorf("%s reads %d keys, which differ from the %d that were written", s.region, len(got), len(want))
		}
	}
	return len(want)
}
