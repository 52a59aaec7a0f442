package s3

import (
	"bytes"
	"crypto/md5"
	"encoding/base64"
	"encoding/xml"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/object"
)

const testPatience = time.Minute

// rig is a gateway, a key for all buckets, and a bucket of the test's own.
type rig struct {
	*testing.T
	s3test.Client
	gateway *Gateway
	bucket  string
}

// TestGateway shares one cluster between all the cases.
func TestGateway(t *testing.T) {
	t.Parallel()
	cluster := testutil.Cluster(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3, DriveCapacity: 512 << 20})
	shared := rig{T: t}.through(Config{Client: cluster.ClientConfig(""), Domains: []string{"test", "s3.test"}, HTTPListen: "127.0.0.1:0"})
	shared = shared.as(access.Key{Buckets: []string{"*"}})
	var buckets atomic.Int32
	in := func(t *testing.T) rig {
		r := shared
		r.T, r.bucket = t, fmt.Sprintf("bucket-%d", buckets.Add(1))
		r.do(200, "PUT /", nil)
		return r
	}
	t.Run("lost data", func(t *testing.T) { testLostData(in(t)) }) // alone, as it looks at the whole store
	for name, test := range map[string]func(rig){
		"objects": testObjects, "names": testNames, "bodies": testBodies, "wrong bodies": testWrongBodies, "ranges": testRanges,
		"conditions": testConditions, "one winner": testOneWinner, "tags": testTags, "copies": testCopies, "batches": testBatches,
		"listings": testListings, "buckets": testBuckets, "multipart": testMultipart, "multipart checksums": testMultipartChecksums,
		"uploads": testUploads, "not implemented": testNotImplemented, "rights": testRights, "revocation": testRevocation, "seal": testSeal,
		"markers": testMarkers, "presigned": testPresigned, "stalls": testStalls, "limits": testLimits, "drain": testDrain, "monitor": testMonitor,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(in(t))
		})
	}
}

// through starts another gateway, by default of the same cluster.
func (r rig) through(cfg Config) rig {
	r.Helper()
	if cfg.Listen = "127.0.0.1:0"; r.gateway != nil {
		cfg.Client = r.gateway.cfg.Client
	}
	gateway, err := Start(r.Context(), cfg)
	r.check(err)
	r.Cleanup(gateway.Close)
	r.gateway, r.Endpoint = gateway, gateway.URL()
	r.HTTP = &http.Client{Timeout: testPatience, Transport: &http.Transport{}}
	return r
}

// as makes another key.
func (r rig) as(key access.Key) rig {
	r.Helper()
	key.Name = "tester"
	key, secret, err := r.gateway.keys.Create(r.Context(), key)
	r.check(err)
	r.AccessKey, r.Secret = key.ID, secret
	return r
}

func (r rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) same(what string, got, want any) {
	r.Helper()
	if got, want := fmt.Sprint(got), fmt.Sprint(want); got != want {
		r.Errorf("%s is %.300q, want %.300q", what, got, want)
	}
}

func (r rig) library() *object.Bucket {
	r.Helper()
	bucket, err := r.gateway.store.Bucket(r.Context(), r.bucket)
	r.check(err)
	return bucket
}

// request reads a line such as "GET /key ?tagging", and headers such as "Range: bytes=0-1".
func (r rig) request(line string, body []byte, headers ...string) s3test.Request {
	method, target, _ := strings.Cut(line, " ")
	path, query, _ := strings.Cut(target, " ?")
	call := s3test.Request{Method: method, Path: "/" + r.bucket + path, Query: query, Body: body, Header: map[string]string{}}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		call.Header[name] = value
	}
	return call
}

// send expects a status, or an error's code.
func (r rig) send(want any, call s3test.Request) s3test.Reply {
	r.Helper()
	reply, err := r.Do(r.Context(), call)
	r.expect(want, fmt.Sprintf("%s %.80q?%s %v", call.Method, call.Path, call.Query, call.Header), reply, err)
	return reply
}

func (r rig) expect(want any, what string, reply s3test.Reply, err error) {
	r.Helper()
	if code, _ := want.(string); err != nil || (want != reply.Status && (reply.Status < 400 || field(reply, "Code") != code || code == "")) {
		r.Fatalf("%.300s: %d %.400s, %v; want %v", what, reply.Status, reply.Body, err, want)
	}
}

func (r rig) do(want any, line string, body []byte, headers ...string) s3test.Reply {
	r.Helper()
	return r.send(want, r.request(line, body, headers...))
}

func (r rig) holds(key string, want []byte) {
	r.Helper()
	if got := r.do(200, "GET /"+key, nil).Body; !bytes.Equal(got, want) {
		r.Errorf("%q holds %d bytes, %.20q; want %d, %.20q", key, len(got), got, len(want), want)
	}
}

func (r rig) hasHeaders(reply s3test.Reply, headers ...string) {
	r.Helper()
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.same(name, reply.Header.Get(name), value)
	}
}

// fields returns the text of the elements whose paths end so.
func fields(reply s3test.Reply, suffix string) (texts []string) {
	path := ""
	for decoder := xml.NewDecoder(bytes.NewReader(reply.Body)); ; {
		token, err := decoder.Token()
		if err != nil {
			return texts
		}
		switch token := token.(type) {
		case xml.StartElement:
			path += "/" + token.Name.Local
		case xml.EndElement:
			path = path[:strings.LastIndex(path, "/")]
		case xml.CharData:
			if strings.HasSuffix(path, "/"+suffix) {
				texts = append(texts, string(token))
			}
		}
	}
}

func field(reply s3test.Reply, suffix string) string { return strings.Join(fields(reply, suffix), ",") }

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 16)}).Read(data)
	return data
}

func etagOf(data []byte) string { return fmt.Sprintf(`"%x"`, md5.Sum(data)) }

func contentMD5(data []byte) string {
	sum := md5.Sum(data)
	return "Content-MD5: " + base64.StdEncoding.EncodeToString(sum[:])
}

func sumOf(algorithm string, data []byte) string {
	h := checksum.Find(algorithm).New()
	h.Write(data)
	return base64.StdEncoding.EncodeToString(h.Sum(nil))
}
