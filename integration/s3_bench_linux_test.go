package integration

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/object"
)

const (
	maxGatewayBytes = 512e6
	// maxListingRatio is what timing on a shared machine can tell from 1. Walking the bucket would give 10.
	maxListingRatio = 1.5
)

type s3Bench struct {
	*testing.B
	s3test.Client
	gateway gatewayProcess
	store   *object.Store
}

func newS3Bench(b *testing.B) s3Bench {
	cluster := testutil.Cluster(b, dev.Options{Regions: 1, Nodes: 1, Drives: 3, DriveCapacity: 8 << 30, Binary: testutil.Binary(b)})
	s := s3Bench{B: b, Client: newS3Client(b, cluster), gateway: spawnGateway(b, cluster)}
	store, err := object.Open(b.Context(), testutil.Client(b, cluster, ""), object.Options{ManualCollection: true})
	s.check(err)
	s.Endpoint, s.store = s.gateway.url, store
	return s
}

func (s s3Bench) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s s3Bench) bucket(name string) *object.Bucket {
	bucket, err := s.store.CreateBucket(s.Context(), name, "test")
	s.check(err)
	return bucket
}

// transfer sends size bytes of body, and copies the reply's to out.
func (s s3Bench) transfer(method, path string, body io.Reader, size int64, out io.Writer) error {
	request, err := s.Sign(s.Context(), s3test.Request{Method: method, Path: path, Payload: s3test.Unsigned})
	if err != nil {
		return err
	}
	if size > 0 {
		request.Body, request.GetBody, request.ContentLength = io.NopCloser(io.LimitReader(body, size)), nil, size
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err = io.Copy(out, response.Body); err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s", method, path, response.Status)
	}
	return err
}

// roundTrips puts objects side by side, gets them side by side, and judges the gateway's peak memory.
func (s s3Bench) roundTrips(objects int, size int64) {
	s.bucket("bench")
	sums := make([]uint32, objects)
	phase := func(unit string, each func(i int, path string) error) {
		var group errgroup.Group
		began := time.Now()
		for i := range objects {
			group.Go(func() error { return each(i, fmt.Sprint("/bench/", i)) })
		}
		s.check(group.Wait())
		s.ReportMetric(float64(objects)*float64(size)/1e6/time.Since(began).Seconds(), unit)
	}
	phase("up-MB/s", func(i int, path string) error {
		sum := crc32.NewIEEE()
		err := s.transfer(http.MethodPut, path, io.TeeReader(rand.NewChaCha8([32]byte{byte(i)}), sum), size, io.Discard)
		sums[i] = sum.Sum32()
		return err
	})
	phase("down-MB/s", func(i int, path string) error {
		sum := crc32.NewIEEE()
		if err := s.transfer(http.MethodGet, path, nil, 0, sum); err != nil || sum.Sum32() == sums[i] {
			return err
		}
		return fmt.Errorf("%s came back changed", path)
	})
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.gateway.Process.Pid))
	s.check(err)
	var kib float64
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(line, &kib)
	s.check(err)
	if s.ReportMetric(kib*1024/1e6, "peak-MB"); kib*1024 > maxGatewayBytes {
		s.Errorf("the gateway reached %.0f KiB", kib)
	}
}

// BenchmarkS3LargeObject needs 16 GiB of disk. Run these with -benchtime 1x.
func BenchmarkS3LargeObject(b *testing.B) { newS3Bench(b).roundTrips(1, 5<<30) }

// BenchmarkS3Crowd asks for more memory than the gateway has.
func BenchmarkS3Crowd(b *testing.B) { newS3Bench(b).roundTrips(128, 8<<20) }

// BenchmarkS3Listing times pages of 1,000 names, from random places in two buckets by turns.
func BenchmarkS3Listing(b *testing.B) {
	s, sizes := newS3Bench(b), []int{10_000, 100_000}
	var loading errgroup.Group
	loading.SetLimit(128)
	for _, size := range sizes {
		bucket := s.bucket(fmt.Sprint("of-", size))
		for i := range size {
			loading.Go(func() error {
				_, err := bucket.Put(b.Context(), fmt.Sprintf("%06d", i), strings.NewReader("x"), object.PutOptions{})
				return err
			})
		}
	}
	s.check(loading.Wait())
	random, times := rand.New(rand.NewPCG(1, 2)), make([][]float64, len(sizes))
	for range 101 {
		for i, size := range sizes {
			query, began := fmt.Sprintf("list-type=2&start-after=%06d", random.IntN(size-1001)), time.Now()
			reply, err := s.Do(b.Context(), s3test.Request{Method: http.MethodGet, Path: fmt.Sprint("/of-", size), Query: query})
			if times[i] = append(times[i], time.Since(began).Seconds()*1000); err != nil || bytes.Count(reply.Body, []byte("<Key>")) != 1000 {
				b.Fatalf("%.200s, %v", reply.Body, err)
			}
		}
	}
	median := func(i int) float64 { return slices.Sorted(slices.Values(times[i]))[len(times[i])/2] }
	b.ReportMetric(median(0), "ms/page-of-10k")
	if b.ReportMetric(median(1), "ms/page-of-100k"); median(1) > maxListingRatio*median(0) {
		b.Errorf("a page takes %.1f ms in the small bucket, and %.1f in the large", median(0), median(1))
	}
}
