package jobs

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxSamples bounds the memory for finding a range's middle. Between half as many
// and this many are kept, which puts the cut within about 0.2% for each table.
const maxSamples = 1024

var errTooFewKeys = errors.New("the range has too few keys to split")

// measure walks one copy's listing, whose versions give each value's size.
func (r *Runner) measure(ctx context.Context, s *fsm.State, job *fsm.Job, row *rangetable.Row) error {
	began := r.w.Now()
	page, err := r.listNearest(ctx, s, row, replica.Comparison{Span: job.Span, Cursor: r.Status().Progress.Cursor, MaxBytes: ^uint64(0)})
	if err != nil {
		return err
	}
	samples := r.sampler
	samples.samples = slices.Clone(samples.samples)
	for _, record := range page.Records {
		_, key, _ := replica.SplitKey(record.Key)
		samples.add(key, record.Bytes)
	}
	if page.Next != nil {
		r.sampler = samples
		return r.finished(ctx, job, batch{began: began, next: page.Next, walked: page.Bytes})
	}
	cut, ok := samples.middle()
	if !ok {
		return &doomed{error: errTooFewKeys}
	}
	return r.advance(ctx, job, fsm.Advance{SplitAt: cut})
}

// listNearest returns a page from the nearest copy that gives one.
func (r *Runner) listNearest(ctx context.Context, s *fsm.State, row *rangetable.Row, c replica.Comparison) (page replica.Compared, err error) {
	err = errors.New("a copy that is up")
	for _, source := range r.sources(s, row, s.Region) {
		c.Epoch, c.Drives = row.Epoch, []rangetable.Drive{source}
		if page, err = replica.Compare(ctx, r.w, c); err == nil {
			break
		}
	}
	return page, err
}

// sources returns the row's copies that are not known to be down, the current
// ones first, and then the nearest to a region.
func (r *Runner) sources(s *fsm.State, row *rangetable.Row, region string) []rangetable.Drive {
	sources := slices.DeleteFunc(slices.Clone(row.Drives), r.w.View().Down)
	rank := func(ref rangetable.Drive) float64 {
		if ref.Behind {
			return replica.BehindRank + distance(s, region, ref.Region)
		}
		return distance(s, region, ref.Region)
	}
	slices.SortStableFunc(sources, func(a, b rangetable.Drive) int { return cmp.Compare(rank(a), rank(b)) })
	return sources
}

// sampler keeps evenly weighted samples of a stream of keys. The stream is in
// routing order only within each table, so the middle is found by sorting them.
type sampler struct {
	samples []sample
	step    uint64 // a sample stands for at least this many bytes, but for the last
}

// sample stands for a run of records, and has the key of the first.
type sample struct {
	key   rangetable.Key
	bytes uint64
}

func (s *sampler) add(key rangetable.Key, bytes uint64) {
	if n := len(s.samples); n > 0 && s.samples[n-1].bytes < s.step {
		s.samples[n-1].bytes += bytes
		return
	}
	if len(s.samples) == maxSamples {
		all := s.samples
		s.samples, s.step = nil, 2*s.total()/(maxSamples-2)+1
		for _, old := range all {
			s.add(old.key, old.bytes)
		}
	}
	s.samples = append(s.samples, sample{key, bytes})
}

func (s *sampler) total() (bytes uint64) {
	for _, one := range s.samples {
		bytes += one.bytes
	}
	return bytes
}

// middle returns a short key with about as many bytes below it as from it on.
func (s *sampler) middle() (cut rangetable.Key, ok bool) {
	sorted := slices.SortedFunc(slices.Values(s.samples), func(a, b sample) int { return cmp.Compare(a.key, b.key) })
	total, below, best := s.total(), uint64(0), ^uint64(0)
	for i := 1; i < len(sorted); i++ {
		below += sorted[i-1].bytes
		if larger := max(below, total-below); sorted[i-1].key < sorted[i].key && larger < best {
			cut, best = separator(sorted[i-1].key, sorted[i].key), larger
		}
	}
	return cut, cut != ""
}

// separator returns the shortest prefix of high that is above low.
func separator(low, high rangetable.Key) rangetable.Key {
	n := 0
	for n < len(low) && low[n] == high[n] {
		n++
	}
	return high[:n+1]
}
