package s3

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/object"
)

// testLostData takes an object's chunks away, the last one first.
func testLostData(r rig) {
	r.do(200, "PUT /k", noise(2<<20))
	table := r.gateway.kv.Table("kkv.parts")
	var chunks []string
	for item, err := range table.Scan(r.Context(), client.ScanOptions{KeysOnly: true}) {
		r.check(err)
		chunks = append(chunks, string(item.Key))
	}
	r.check(table.Delete(r.Context(), []byte(slices.Max(chunks))))
	if reply, err := r.Do(r.Context(), r.request("GET /k", nil)); err == nil || len(reply.Body) >= 2<<20 {
		r.Errorf("half an object came as %d with %d bytes, and %v", reply.Status, len(reply.Body), err)
	}
	for _, key := range chunks {
		r.check(table.Delete(r.Context(), []byte(key)))
	}
	r.hasHeaders(r.do("InternalError", "GET /k", nil), "ETag: ")
}

// halfSent is a request whose last bytes are held back.
type halfSent struct {
	*net.TCPConn
	r    rig
	rest []byte
}

func (r rig) begin(line string, body []byte, held int) halfSent {
	r.Helper()
	request, err := r.Sign(r.Context(), r.request(line, body))
	r.check(err)
	data, err := httputil.DumpRequestOut(request, true)
	r.check(err)
	conn, err := net.Dial("tcp", r.gateway.port.Addr())
	r.check(err)
	r.Cleanup(func() { conn.Close() })
	r.check(conn.SetDeadline(time.Now().Add(testPatience)))
	_, err = conn.Write(data[:len(data)-held])
	r.check(err)
	return halfSent{conn.(*net.TCPConn), r, data[len(data)-held:]}
}

func (h halfSent) answer(want any) {
	h.r.Helper()
	response, err := http.ReadResponse(bufio.NewReader(h), nil)
	h.r.check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	h.r.expect(want, "a request that was held back", s3test.Reply{Status: response.StatusCode, Body: body}, err)
}

func (h halfSent) finish() {
	h.r.Helper()
	_, err := h.Write(h.rest)
	h.r.check(err)
	h.answer(200)
}

func (r rig) awaitReserved(want int64) {
	r.Helper()
	testutil.Eventually(r, testPatience, "the memory is as expected", func() error {
		if got := r.gateway.budget.reserved.Load(); got != want {
			return fmt.Errorf("%d bytes are reserved, not %d", got, want)
		}
		return nil
	})
}

func testStalls(r rig) {
	_, err := r.library().Edit(r.Context(), "hole", object.Edit{Create: true, Size: new(int64(1 << 40))})
	r.check(err)
	hasty := r.through(Config{patience: 2 * time.Second})
	silent, deaf := hasty.begin("PUT /k", noise(100_000), 1), hasty.begin("GET /hole", nil, 0)
	cut := r.begin("PUT /k", noise(100_000), 1)
	r.check(cut.CloseWrite())
	cut.answer("IncompleteBody")
	_, err = deaf.Read(make([]byte, 1))
	r.check(err)
	silent.answer("RequestTimeout")
	hasty.awaitReserved(0)
	r.do(404, "HEAD /k", nil)
}

func testLimits(r rig) {
	small := r.through(Config{MaxConns: 2})
	held := small.begin("PUT /held", noise(100_000), 1)
	small.awaitReserved(streamCost)
	small.do(200, "HEAD /", nil)
	small.begin("GET /", nil, 0).answer(503)
	held.finish()

	full := r.through(Config{})
	b := full.gateway.budget
	b.patience = time.Millisecond
	r.check(b.free.Acquire(r.Context(), b.size))
	full.do("SlowDown", "PUT /k", noise(100_000))
	full.do("SlowDown", "GET /held", nil)
	full.do(200, "PUT /k", hello)
	full.do("SlowDown", "PUT /k ?partNumber=1&uploadId="+field(full.do(200, "POST /k ?uploads", nil), "UploadId"), hello)
	b.free.Release(b.size)
	full.holds("held", noise(100_000))
	full.awaitReserved(0)
}

func (r rig) probe(path string) s3test.Reply {
	r.Helper()
	request, err := http.NewRequestWithContext(r.Context(), http.MethodGet, "http://"+r.gateway.HTTPAddr()+path, nil)
	r.check(err)
	reply, err := r.Send(request)
	r.check(err)
	return reply
}

func testDrain(r rig) {
	leaving := r.through(Config{HTTPListen: "127.0.0.1:0"})
	held := leaving.begin("PUT /k", noise(100_000), 1)
	leaving.awaitReserved(streamCost)
	drained := make(chan struct{})
	go func() { defer close(drained); leaving.gateway.Drain(r.Context()) }()
	testutil.Eventually(r, testPatience, "it says that it is stopping", func() error {
		if reply := leaving.probe("/readyz"); !strings.Contains(string(reply.Body), "stopping") {
			return errors.New(string(reply.Body))
		}
		return nil
	})
	held.finish()
	<-drained
	r.holds("k", noise(100_000))
}

func testMonitor(r rig) {
	r.do(404, "GET /absent", nil)
	testutil.Eventually(r, testPatience, "it is ready, and has counted", func() error {
		ready, metrics := r.probe("/readyz"), string(r.probe("/metrics").Body)
		for _, want := range []string{`kkv_s3_requests_total{operation="GetObject",status="404"}`, "kkv_s3_broken_downloads_total 1", "kkv_s3_budget_bytes"} {
			if ready.Status != http.StatusOK || !strings.Contains(metrics, want) {
				return fmt.Errorf("it says %q, or lacks %s", ready.Body, want)
			}
		}
		return nil
	})
}

func TestOutage(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3})
	cfg := Config{Client: cluster.ClientConfig(""), HTTPListen: "127.0.0.1:0"}
	r := rig{T: t, bucket: "bucket"}.through(cfg).as(access.Key{Buckets: []string{"*"}})
	r.do(200, "PUT /", nil)
	r.do(200, "PUT /k", hello)
	cfg.Client.Timeout = 3 * time.Second
	hasty := rig{T: t, bucket: r.bucket, Client: r.Client}.through(cfg)
	drives := slices.DeleteFunc(cluster.Members(), func(m dev.Member) bool { return m.Kind != dev.Drive })[:2]
	for _, drive := range drives {
		r.check(cluster.Kill(drive.Name))
	}
	hasty.do("ServiceUnavailable", "PUT /k", nil)
	r.same("its readiness", r.probe("/readyz").Status, 503)
	for _, drive := range drives {
		r.check(cluster.Restart(drive.Name))
	}
	testutil.Eventually(t, testPatience, "it serves again", func() error {
		if reply, err := hasty.Do(t.Context(), r.request("GET /k", nil)); err != nil || string(reply.Body) != string(hello) {
			return fmt.Errorf("%s, %w", reply.Body, err)
		}
		return nil
	})
}

func TestLongWorkKeepsTheClientWaiting(t *testing.T) {
	g, heard := &Gateway{cfg: Config{patience: 2 * time.Second}, metrics: newMetrics()}, make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{gateway: g, ctx: r.Context(), r: r}
		c.wire.open(g, w, r, "")
		c.fail(c.explain(c.keepAlive(func() error { <-heard; return object.ErrBadPart })))
	}))
	defer server.Close()
	t.Parallel()
	response, err := server.Client().Get(server.URL)
	if close(heard); err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if code := field(s3test.Reply{Body: body}, "Error/Code"); err != nil || response.StatusCode != http.StatusOK || code != "InvalidPart" {
		t.Errorf("%d %q, %v", response.StatusCode, body, err)
	}
}
