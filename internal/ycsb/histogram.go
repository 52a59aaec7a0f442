package ycsb

import (
	"math"
	"math/bits"
	"time"
)

const (
	// Each doubling has 2^fineBits buckets, so a bucket's middle is within 0.8%.
	fineBits = 6
	// rangeBits of nanoseconds are 18 minutes. Anything longer shares the last bucket.
	rangeBits = 40
)

// histogram counts durations. It belongs to one goroutine.
type histogram struct {
	count    int
	sum, max time.Duration
	buckets  [(rangeBits - fineBits + 1) << fineBits]uint64
}

func (h *histogram) add(d time.Duration) {
	n := uint64(min(max(d, 0), 1<<rangeBits-1))
	shift := max(bits.Len64(n)-fineBits-1, 0)
	h.buckets[shift<<fineBits+int(n>>shift)]++
	h.count++
	h.sum += d
	h.max = max(h.max, d)
}

func (h *histogram) merge(other *histogram) {
	if other.count == 0 {
		return
	}
	for i, n := range &other.buckets {
		h.buckets[i] += n
	}
	h.count += other.count
	h.sum += other.sum
	h.max = max(h.max, other.max)
}

// quantile returns the duration that a fraction q of all do not exceed.
func (h *histogram) quantile(q float64) time.Duration {
	wanted, seen := uint64(math.Ceil(q*float64(h.count))), uint64(0)
	for i, n := range &h.buckets {
		if seen += n; seen >= wanted {
			shift := max(i>>fineBits-1, 0)
			low := (i - shift<<fineBits) << shift
			return min(time.Duration(low+1<<shift/2), h.max)
		}
	}
	return h.max
}

// Latency summarises how long operations took, in milliseconds.
type Latency struct {
	Ops  int     `json:"ops"`
	Mean float64 `json:"mean_ms"`
	P50  float64 `json:"p50_ms"`
	P95  float64 `json:"p95_ms"`
	P99  float64 `json:"p99_ms"`
	P999 float64 `json:"p999_ms"`
	Max  float64 `json:"max_ms"`
}

func (h *histogram) summary() Latency {
	ms := func(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
	return Latency{
		Ops: h.count, Mean: ms(h.sum / time.Duration(max(h.count, 1))), Max: ms(h.max),
		P50: ms(h.quantile(0.5)), P95: ms(h.quantile(0.95)), P99: ms(h.quantile(0.99)), P999: ms(h.quantile(0.999)),
	}
}
