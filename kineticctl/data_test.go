package kineticctl_test

import (
	"bytes"
	"errors"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func TestSingleKeys(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		record := kineticctl.Record{
			Key: []byte("b\x00\xff"), Value: bytes.Repeat([]byte{7}, 1<<20), Version: []byte("1"),
			Tag: []byte("tag"), Algorithm: kineticctl.CRC32C,
		}
		do(t, d, kineticctl.Request{Op: kineticctl.OpPut, Record: record})
		for _, req := range []kineticctl.Request{on(kineticctl.OpGet, "b\x00\xff"), on(kineticctl.OpGetNext, ""), on(kineticctl.OpGetPrevious, "c")} {
			if got := do(t, d, req).Record; !reflect.DeepEqual(got, record) {
				t.Errorf("op %d: got %.20q", req.Op, got)
			}
			req.MetadataOnly = true
			if got := do(t, d, req).Record; len(got.Value) != 0 || string(got.Version) != "1" {
				t.Errorf("op %d, metadata only: got %.20q", req.Op, got)
			}
		}
		refused(t, try(t, d, on(kineticctl.OpGetNext, "c")), kineticctl.ErrNotFound)

		do(t, d, put("k", "1"))
		second := put("k", "2")
		refused(t, try(t, d, second), kineticctl.ErrVersionMismatch)
		second.Expect, second.Sync = []byte("1"), kineticctl.WriteBack
		do(t, d, second)
		do(t, d, kineticctl.Request{Op: kineticctl.OpFlush})
		if got := do(t, d, on(kineticctl.OpGetVersion, "k")).Record.Version; string(got) != "2" {
			t.Errorf("version %q", got)
		}
		remove := on(kineticctl.OpDelete, "k")
		refused(t, try(t, d, remove), kineticctl.ErrVersionMismatch)
		remove.Force, remove.Sync = true, kineticctl.Flush
		do(t, d, remove)
		refused(t, try(t, d, on(kineticctl.OpGet, "k")), kineticctl.ErrNotFound)
	})
}

func TestKeepHigher(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		if got := info(t, d).Extensions.KeepHigher; got != (k == extended) {
			t.Errorf("announced: %v", got)
		}
		do(t, d, put("k", "5"))
		for _, step := range []struct{ put, want string }{{"3", "5"}, {"7", "7"}} {
			req := put("k", step.put)
			req.KeepHigher = true
			if err := try(t, d, req); k == extended {
				must(t, err)
			} else {
				refused(t, err, kineticctl.ErrVersionMismatch)
				step.want = "5"
			}
			if got := do(t, d, on(kineticctl.OpGet, "k")).Record.Value; string(got) != "value "+step.want {
				t.Errorf("after %s: %q", step.put, got)
			}
		}
	})
}

func TestInvalidRequestsAreNotSent(t *testing.T) {
	f := newFake(t, true)
	d := connect(t, f.Addr)
	for _, spoil := range []func(*kineticctl.Request){
		func(r *kineticctl.Request) { r.Record.Key = make([]byte, 1025) },
		func(r *kineticctl.Request) { r.Record.Key = nil },
		func(r *kineticctl.Request) { r.Record.Value = make([]byte, 1<<20+1) },
		func(r *kineticctl.Request) { r.Record.Value = make([]byte, kinetic.MaxCallBytes+1) },
		func(r *kineticctl.Request) { r.Record.Version = make([]byte, 2049) },
		func(r *kineticctl.Request) { r.Expect = make([]byte, 2049) },
		func(r *kineticctl.Request) { r.Record.Tag = make([]byte, 129) },
		func(r *kineticctl.Request) { r.Op = 0 },
		func(r *kineticctl.Request) { r.Sync = 9 },
		func(r *kineticctl.Request) { r.KeepHigher, r.Force = true, true },
		func(r *kineticctl.Request) { r.Op, r.Range.Limit = kineticctl.OpList, -1 },
	} {
		req := put("k", "1")
		spoil(&req)
		refused(t, try(t, d, req), kineticctl.ErrInvalid)
	}
	do(t, d, put(strings.Repeat("k", 1024), "1"))
	if n := f.Requests.Load(); n != 1 {
		t.Errorf("the drive saw %d requests", n)
	}
}

func TestListing(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		size := info(t, d).Limits.MaxKeySize
		top := strings.Repeat("\xff", size)
		keys := slices.Concat([]string{"\x00"}, numbered(820, size), []string{top})
		load(t, d, keys...)
		for name, c := range map[string]struct {
			start, end string
			limit      int
			want       []string
		}{
			"everything":   {"", "", 0, keys},
			"huge limit":   {keys[800], "", 1 << 40, keys[800:]},
			"half open":    {keys[3], keys[9], 2, keys[3:9]},
			"long bounds":  {keys[3] + "\x00", keys[9] + "\x00", 1, keys[4:10]},
			"the last key": {top, "", 1, []string{top}},
			"no match":     {"a", "b", 0, nil},
			"inverted":     {"b", "a", 0, nil},
		} {
			for _, reverse := range []bool{false, true} {
				r := kineticctl.Range{Start: []byte(c.start), End: []byte(c.end), Limit: c.limit, Reverse: reverse}
				for _, versions := range []bool{false, true} {
					got := listAll(t, d, r, versions)
					if reverse {
						slices.Reverse(got)
					}
					if !slices.Equal(got, c.want) {
						t.Errorf("%s, reverse=%v, versions=%v: %d keys, want %d", name, reverse, versions, len(got), len(c.want))
					}
				}
			}
		}
		empty := kineticctl.Range{Start: []byte("a"), End: []byte("a")}
		fenced(t, try(t, d, kineticctl.Request{Op: kineticctl.OpList, ClusterVersion: 3, Range: empty}), 0)
	})
}

func TestListingDropsVanishedKeys(t *testing.T) {
	for reverse, want := range map[bool]string{false: "d", true: "e"} {
		f := newFake(t, true)
		d := connect(t, f.Addr)
		load(t, d, "a", "b", "c", "d", "e", "f", "g", "h")
		f.setHook(func(_ *session, r *request) bool {
			if kv := r.Body.KeyValue; kv != nil && string(kv.Key) != "d" && string(kv.Key) != "e" {
				delete(f.records, string(kv.Key))
			}
			return false
		})
		var page kineticctl.Result
		done := make(chan error, 1)
		req := kineticctl.Request{Op: kineticctl.OpList, Versions: true, Range: kineticctl.Range{Limit: 2, Reverse: reverse}}
		d.Start(req, func(res kineticctl.Result, err error) {
			page = res
			done <- err
		})
		must(t, await(t, done))
		if !reflect.DeepEqual(page.Entries, []kineticctl.Entry{{Key: []byte(want), Version: []byte("v" + want)}}) || !page.More {
			t.Errorf("reverse=%v: got %q, more=%v", reverse, page.Entries, page.More)
		}
	}
}

func TestPageFitsAnEnvelope(t *testing.T) {
	f := newFake(t, false)
	f.locked(func() { f.limits.MaxKeyRangeCount = 800 })
	d, keys := connect(t, f.Addr), numbered(300, 4096)
	load(t, d, keys...)
	if got := listAll(t, d, kineticctl.Range{}, false); !slices.Equal(got, keys) {
		t.Errorf("%d keys", len(got))
	}
}

func TestBatch(t *testing.T) {
	eachKind(t, func(t *testing.T, k kind) {
		d := connect(t, k.start(t))
		load(t, d, "old")
		remove := on(kineticctl.OpDelete, "old")
		writes := []kineticctl.Request{put("a", "va"), remove, put("b", "vb")}
		var blame *kineticctl.BatchError
		err := d.Batch(t.Context(), 0, writes)
		if !errors.As(err, &blame) || blame.Index != 1 || kineticctl.OutcomeUnknown(err) ||
			errors.Is(err, kineticctl.ErrVersionMismatch) != (k != simulator) {
			t.Errorf("got %v", err)
		}
		writes[1].Expect = []byte("vold")
		fenced(t, d.Batch(t.Context(), 1, writes), 0)
		if got := listAll(t, d, kineticctl.Range{}, true); !slices.Equal(got, []string{"old"}) {
			t.Errorf("after failed batches: %q", got)
		}
		must(t, d.Batch(t.Context(), 0, writes))
		must(t, d.Batch(t.Context(), 0, []kineticctl.Request{put("c", "vc")}))
		if got := listAll(t, d, kineticctl.Range{}, true); !slices.Equal(got, []string{"a", "b", "c"}) {
			t.Errorf("after the batches: %q", got)
		}
		for _, bad := range [][]kineticctl.Request{
			nil, {on(kineticctl.OpGet, "a")}, {put(strings.Repeat("k", 5000), "")}, slices.Repeat([]kineticctl.Request{remove}, 24001),
		} {
			refused(t, d.Batch(t.Context(), 0, bad), kineticctl.ErrInvalid)
		}
	})
}

func TestBatchThatLostAMember(t *testing.T) {
	f := newFake(t, false)
	f.setHook(func(s *session, r *request) bool {
		drop := r.Body.KeyValue != nil && string(r.Body.KeyValue.Key) == "b"
		if drop {
			s.Answer(r.Reply(kinetic.StatusVersionFailure), nil)
		}
		return drop
	})
	if err := connect(t, f.Addr).Batch(t.Context(), 0, []kineticctl.Request{put("a", ""), put("b", "")}); !kineticctl.OutcomeUnknown(err) {
		t.Errorf("got %v", err)
	}
}

func TestFullDrive(t *testing.T) {
	const capacity = 8 << 20
	d := connect(t, openDrive(t, drive.Config{Capacity: capacity}).Addr())
	var err error
	for _, key := range numbered(2*capacity>>18, 5) {
		req := put(key, "1")
		req.Record.Value = make([]byte, 1<<18)
		if err = try(t, d, req); err != nil {
			break
		}
	}
	refused(t, err, kineticctl.ErrNoSpace)
	if c, err := d.Capacity(t.Context(), 0); err != nil || c.Total != capacity || c.Used < capacity/2 || c.Used > capacity {
		t.Errorf("capacity %+v, %v", c, err)
	}
}

func TestLogs(t *testing.T) {
	d := connect(t, extended.start(t))
	load(t, d, "a", "b")
	if log, err := d.Log(t.Context(), 0); err != nil || log.Traffic["PUT"].Count != 2 {
		t.Errorf("log %+v, %v", log, err)
	}
	if names, err := d.DeviceLog(t.Context(), 0, kinetic.ExtensionsLog); err != nil || !bytes.Contains(names, []byte(kinetic.ExtPush)) {
		t.Errorf("extensions %q, %v", names, err)
	}
	_, err := d.DeviceLog(t.Context(), 0, "no.such.log")
	refused(t, err, kineticctl.ErrNotFound)
}

// BenchmarkGet reads one small record from 64 goroutines.
func BenchmarkGet(b *testing.B) {
	d := connect(b, openDrive(b, drive.Config{}).Addr())
	_, err := d.Do(b.Context(), put("k", "1"))
	must(b, err)
	get := on(kineticctl.OpGet, "k")
	b.ReportAllocs()
	b.ResetTimer()
	var wg sync.WaitGroup
	for g := range 64 {
		wg.Go(func() {
			for i := g; i < b.N; i += 64 {
				if _, err := d.Do(b.Context(), get); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}
