package integration

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

var everyMode = []client.Mode{client.Quorum, client.Chain, client.Primary, client.Eventual}

// patientClient gives a busy machine time before a call counts as failed.
func (r *jobRig) patientClient(region string) *client.Client {
	r.t.Helper()
	cfg := r.ClientConfig(region)
	cfg.Timeout = jobPatience
	kv, err := client.Open(r.t.Context(), cfg)
	r.must(err)
	r.t.Cleanup(func() { _ = kv.Close() })
	return kv
}

// tableIn makes a table that is named after its mode.
func (r *jobRig) tableIn(mode client.Mode, ttl time.Duration) client.TableInfo {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), jobPatience)
	defer cancel()
	info, err := r.kv.CreateTable(ctx, string(mode), client.TableOptions{Mode: mode, TTL: ttl})
	r.must(err)
	return info
}

// reliedOn returns the drive that a mode depends on most, and a client's region for which it does.
func (r *jobRig) reliedOn(mode client.Mode, key rangetable.Key) (rangetable.Drive, string) {
	r.t.Helper()
	switch row := r.rangeAt(key).Row; mode {
	case client.Chain:
		return *r.leasedRow(key).Last(), row.Drives[1].Region
	case client.Primary:
		return row.Drives[0], row.Drives[1].Region
	default:
		return row.Drives[1], row.Drives[1].Region
	}
}

func (r *jobRig) leasedRow(key rangetable.Key) (row *rangetable.Row) {
	r.t.Helper()
	r.await("the range has a tail", func() error {
		row = r.rangeAt(key).Row
		return unless(row.Tail == rangetable.TailLeased, "its row is %+v", row)
	})
	return row
}

func putText(ctx context.Context, table *client.Table, key, value string, options ...client.WriteOption) error {
	if _, err := table.Put(ctx, []byte(key), []byte(value), options...); err != nil {
		return fmt.Errorf("put %q: %w", key, err)
	}
	return nil
}

func readsAs(ctx context.Context, table *client.Table, key, want string, options ...client.ReadOption) error {
	item, err := table.Get(ctx, []byte(key), options...)
	return unless(err == nil && string(item.Value) == want, "key %q reads as %q with error %v, and should be %q", key, item.Value, err, want)
}

// askDrive sends one request straight to a drive, at whatever epoch that has.
func (r *jobRig) askDrive(ref rangetable.Drive, op kineticctl.Op, record kineticctl.Record) (kineticctl.Record, error) {
	drive := r.admin(ref)
	defer drive.Close()
	epoch, err := drive.ClusterVersion(r.t.Context())
	if err != nil {
		return record, err
	}
	result, err := drive.Do(r.t.Context(), kineticctl.Request{Op: op, ClusterVersion: epoch, Record: record})
	return result.Record, err
}

// strand leaves a new key on one drive, as a writer does that dies after its first copy.
// Its record is that of another key in the range, which all drives must have.
func (r *jobRig) strand(ref rangetable.Drive, table client.TableInfo, key, like rangetable.Key) {
	r.t.Helper()
	id := replica.TableID(table.ID)
	r.await("the drive takes the record", func() error {
		record, err := r.askDrive(ref, kineticctl.OpGet, kineticctl.Record{Key: id.DataKey(like)})
		if err == nil {
			record.Key = id.DataKey(key)
			_, err = r.askDrive(ref, kineticctl.OpPut, record)
		}
		return err
	})
}

// awaitEverywhere looks at the drives themselves, since a read might spread the value.
func (r *jobRig) awaitEverywhere(table client.TableInfo, key rangetable.Key, want string) {
	r.t.Helper()
	r.await(fmt.Sprintf("every copy has %q", key), func() error {
		for _, ref := range r.rangeAt(key).Row.Drives {
			record, err := r.askDrive(ref, kineticctl.OpGet, kineticctl.Record{Key: replica.TableID(table.ID).DataKey(key)})
			if err != nil || string(record.Value) != want {
				return fmt.Errorf("drive %s has %q, with error %w", ref.Name, record.Value, err)
			}
		}
		return nil
	})
}

// metricOf sums a member's samples of a metric whose lines contain some text.
func (r *jobRig) metricOf(member, name, text string) (sum float64) {
	r.t.Helper()
	reply, err := (&http.Client{Timeout: jobPatience}).Get(r.member(member).URL("/metrics"))
	r.must(err)
	defer reply.Body.Close()
	page, err := io.ReadAll(reply.Body)
	r.must(errors.Join(err, unless(reply.StatusCode == http.StatusOK, "%s answers %s", member, reply.Status)))
	for line := range strings.Lines(string(page)) {
		if fields := strings.Fields(line); strings.HasPrefix(line, name+"{") && strings.Contains(line, text) {
			value, err := strconv.ParseFloat(fields[len(fields)-1], 64)
			r.must(err)
			sum += value
		}
	}
	return sum
}

// modeLoad is one client with keys of its own in every range. It numbers its writes.
type modeLoad struct {
	table  *client.Table
	keys   []string
	last   map[string]string
	visits atomic.Int64
}

// visit looks at a key before it overwrites it, so that no write hides the loss of another.
func (l *modeLoad) visit(ctx context.Context, n int) error {
	key := l.keys[n%len(l.keys)]
	if want, written := l.last[key]; written {
		if err := readsAs(ctx, l.table, key, want, client.Strong); err != nil {
			return err
		}
		item, err := l.table.Get(ctx, []byte(key)) // which a weak mode lets be stale
		if !errors.Is(err, client.ErrNotFound) && (err != nil || !strings.HasPrefix(string(item.Value), key) || string(item.Value) > want) {
			return fmt.Errorf("key %q reads as %q with error %w, and was last %q", key, item.Value, err, want)
		}
	}
	l.last[key] = fmt.Sprintf("%s=%09d", key, n)
	if err := putText(ctx, l.table, key, l.last[key]); err != nil || n%5 != 0 {
		return err
	}
	return l.scan(ctx)
}

func (l *modeLoad) scan(ctx context.Context) error {
	for _, level := range []client.Consistency{"", client.Strong} {
		current := 0
		for item, err := range l.table.Scan(ctx, client.ScanOptions{Consistency: level}) {
			if err != nil {
				return fmt.Errorf("scan: %w", err)
			} else if want, ours := l.last[string(item.Key)]; ours && want == string(item.Value) {
				current++
			}
		}
		if level == client.Strong && current != len(l.last) {
			return fmt.Errorf("a strong scan found %d of %d last values", current, len(l.last))
		}
	}
	return nil
}

// loadTable keeps a client in each region at work, and fails the test if a call fails
// or a write is lost. busy returns once each has made another round of its ranges.
func (r *jobRig) loadTable(name string) (busy, stop func()) {
	const pause = 25 * time.Millisecond
	var quit atomic.Bool
	var clients sync.WaitGroup
	var loads []*modeLoad
	ranges := r.ranges()
	for _, region := range []string{usEast, euWest, apSouth} {
		l := &modeLoad{table: r.patientClient(region).Table(name), last: map[string]string{}}
		for i := range 4 * len(ranges) {
			l.keys = append(l.keys, fmt.Sprintf("%s/%s/%d", ranges[i%len(ranges)].Row.Span.Start, region, i))
		}
		loads = append(loads, l)
		clients.Go(func() {
			var err error
			for ; err == nil && !quit.Load(); time.Sleep(pause) {
				err = l.visit(context.Background(), int(l.visits.Add(1)))
			}
			if err == nil {
				err = l.scan(context.Background())
			}
			if err != nil {
				r.t.Errorf("a client in %s: %v", region, err)
			}
		})
	}
	stop = func() {
		quit.Store(true)
		clients.Wait()
	}
	r.t.Cleanup(stop)
	return func() {
		var goals []int64
		for _, l := range loads {
			goals = append(goals, l.visits.Load()+int64(len(ranges)))
		}
		for i, l := range loads {
			testutil.Eventually(r.t, jobPatience, "the clients get on", func() error {
				return unless(r.t.Failed() || l.visits.Load() > goals[i], "one has stalled")
			})
		}
	}, stop
}
