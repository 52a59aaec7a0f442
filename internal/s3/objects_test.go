package s3

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/object"
)

var hello = []byte("hello, world")

func testObjects(r rig) {
	headers := []string{"Content-Type: text/plain", "Cache-Control: max-age=5", "Content-Encoding: gzip", "x-amz-meta-colour: deep  red"}
	for _, size := range []int{0, 1, 32 << 10, 1<<20 + 1} {
		data := noise(size)
		r.hasHeaders(r.do(200, "PUT /k", data, append(headers, contentMD5(data))...), "ETag: "+etagOf(data))
		r.holds("k", data)
		r.hasHeaders(r.do(200, "HEAD /k", nil), append(headers, "ETag: "+etagOf(data), fmt.Sprint("Content-Length: ", size))...)
	}
	r.hasHeaders(r.do(200, "HEAD /k ?response-content-type=a/b&versionId=null", nil), "Content-Type: a/b")
	r.do(204, "DELETE /k", nil)
	r.do(204, "DELETE /k", nil)
	r.do("NoSuchKey", "GET /k", nil)
	r.do(404, "HEAD /k", nil)
	r.do("MetadataTooLarge", "PUT /k", nil, "x-amz-meta-a: "+strings.Repeat("x", maxMetadata))

	odd := object.Attributes{ContentType: "a\r\nb: c", Metadata: map[string]string{"a b": "1", "line": "x\r\ny: z", "Fine": "yes"}}
	_, err := r.library().Put(r.Context(), "odd", bytes.NewReader(hello), object.PutOptions{Attributes: odd})
	r.check(err)
	r.hasHeaders(r.do(200, "GET /odd", nil), "x-amz-missing-meta: 2", "x-amz-meta-fine: yes", "Content-Type: binary/octet-stream")
}

func testNames(r rig) {
	names := []string{
		"/lead", "trail/", "a//b", "a/./b", "a/../b", "..", ".", "/", "a+b", "a b", " ", "100%", "%2F", "q?x=1#y", "a;b&c=d", `<"'\>`,
		"héllo/世界/🙂", "e\u0301", "tab\tline\r\n", strings.Repeat("n", object.MaxNameSize),
	}
	var batch strings.Builder
	for _, name := range names {
		r.do(200, "PUT /source", []byte(name))
		r.do(200, "PUT /"+name, nil, "x-amz-copy-source: "+s3test.Escape(r.bucket+"/source"))
		r.do(200, "PUT /source", nil, "x-amz-copy-source: /"+s3test.Escape(r.bucket+"/"+name))
		r.holds("source", []byte(name))
		batch.WriteString("<Object><Key>" + strings.NewReplacer("&", "&amp;", "<", "&lt;", "\r", "&#13;").Replace(name) + "</Key></Object>")
	}
	r.do(204, "DELETE /source", nil)
	for _, name := range names {
		r.holds(name, []byte(name))
		hosted := r.send(200, s3test.Request{Method: http.MethodGet, Host: r.bucket + ".s3.test:80", Path: "/" + name})
		r.same("by its host name, the object", string(hosted.Body), name)
	}
	sorted := slices.Sorted(slices.Values(names))
	r.same("the listing", slices.Equal(fields(r.do(200, "GET / ?list-type=2", nil), "Key"), sorted), true)
	for i, key := range fields(r.do(200, "GET / ?encoding-type=url", nil), "Key") {
		name, _ := url.QueryUnescape(key)
		r.same("an encoded name", name, sorted[i])
	}
	deleted := r.do(200, "POST / ?delete", []byte("<Delete>"+batch.String()+"</Delete>"))
	r.same("the deleted", slices.Equal(fields(deleted, "Deleted/Key"), names), true)
	r.do(200, "PUT /bell\a", nil)
	left := r.do(200, "GET / ?list-type=2", nil)
	r.same("the rest", fmt.Sprint(field(left, "KeyCount"), bytes.Contains(left.Body, []byte("<Key>bell&#x7;</Key>"))), "1true")
	r.do("KeyTooLongError", "PUT /n"+names[len(names)-1], nil)
	r.do("InvalidURI", "PUT /\xff", nil)
}

func testBodies(r rig) {
	data := noise(150_000)
	for _, payload := range []string{"", s3test.Unsigned, s3test.SignedChunks, s3test.SignedTrailer, s3test.UnsignedTrailer} {
		for _, algorithm := range checksum.All {
			name, sum := strings.ToLower(algorithm.Header), sumOf(algorithm.Name, data)
			call := r.request("PUT /k", data)
			if call.Payload = payload; strings.HasSuffix(payload, "TRAILER") {
				call.Trailer = name + ":" + sum
			} else {
				call.Header[name] = sum
			}
			r.hasHeaders(r.send(200, call), name+": "+sum, "ETag: "+etagOf(data))
			r.hasHeaders(r.do(200, "HEAD /k", nil, "x-amz-checksum-mode: ENABLED"), name+": "+sum, "x-amz-checksum-type: FULL_OBJECT", "Content-Encoding: ")
		}
		r.holds("k", data)
	}
	r.hasHeaders(r.do(206, "GET /k", nil, "x-amz-checksum-mode: ENABLED", "Range: bytes=0-1"), "x-amz-checksum-sha256: ")
}

func testWrongBodies(r rig) {
	r.do(200, "PUT /k", hello)
	id := r.createUpload("k")
	for _, data := range [][]byte{noise(100), noise(100_000)} {
		for _, line := range []string{"PUT /k", "PUT /k ?partNumber=1&uploadId=" + id} {
			r.do("BadDigest", line, data, contentMD5(hello))
			r.do("InvalidDigest", line, data, "Content-MD5: short")
			r.do("XAmzContentSHA256Mismatch", line, data, "x-amz-content-sha256: "+strings.Repeat("0", 64))
			r.do("InvalidRequest", line, data, "x-amz-checksum-crc32: AAAAAA==", "x-amz-checksum-crc32c: AAAAAA==")
			r.do("InvalidRequest", line, data, "Content-Encoding: aws-chunked")
			for _, algorithm := range checksum.All {
				r.do("BadDigest", line, data, algorithm.Header+": "+sumOf(algorithm.Name, hello))
			}
			testWrongChunks(r, r.request(line, data))
		}
	}
	r.holds("k", hello)
	r.same("the parts", field(r.do(200, "GET /k ?uploadId="+id, nil), "Part/PartNumber"), "")
}

func testWrongChunks(r rig, call s3test.Request) {
	call.Payload, call.Trailer = s3test.UnsignedTrailer, "x-amz-checksum-crc32:AAAAAA=="
	r.send("BadDigest", call)
	call.Trailer, call.Header["x-amz-trailer"] = "", "x-amz-checksum-crc32"
	r.send("MalformedTrailerError", call)
	call.Payload = s3test.SignedChunks
	for code, sizes := range map[string][]int{"IncompleteBody": {len(call.Body) - 1, len(call.Body) + 1}, "EntityTooLarge": {maxBody + 1}} {
		for _, size := range sizes {
			call.Header = map[string]string{"x-amz-decoded-content-length": fmt.Sprint(size)}
			r.send(code, call)
		}
	}
	call.Header = nil
	signed, err := r.Sign(r.Context(), call)
	r.check(err)
	encoded, _ := io.ReadAll(signed.Body)
	encoded[100]++
	signed.Body, signed.GetBody = io.NopCloser(bytes.NewReader(encoded)), nil
	reply, err := r.Send(signed)
	r.expect("SignatureDoesNotMatch", "a changed chunk", reply, err)
}

func testRanges(r rig) {
	r.do(200, "PUT /k", []byte("0123456789"))
	for spec, want := range map[string]string{"2-4": "234", "8-": "89", "-3": "789", "-99": "0123456789", "9-99999999999999999999": "9"} {
		reply := r.do(206, "GET /k", nil, "Range: bytes="+spec)
		r.same(spec, string(reply.Body), want)
		r.hasHeaders(reply, fmt.Sprintf("Content-Range: bytes %c-%c/10", want[0], want[len(want)-1]))
	}
	for _, spec := range []string{"4-2", "1-2,4-5", "-", "x"} {
		r.same(spec, len(r.do(200, "GET /k", nil, "Range: bytes="+spec).Body), 10)
	}
	for _, spec := range []string{"10-", "10-12", "-0"} {
		r.hasHeaders(r.do("InvalidRange", "GET /k", nil, "Range: bytes="+spec), "Content-Range: bytes */10")
	}
	r.do(206, "GET /k", nil, "Range: bytes=1-2", "If-Range: "+etagOf([]byte("0123456789")))
	r.do(200, "GET /k", nil, "Range: bytes=1-2", `If-Range: "old"`)
	r.do(206, "GET /k ?partNumber=1", nil)
	r.do("InvalidPartNumber", "GET /k ?partNumber=2", nil)
}

func testConditions(r rig) {
	r.do("NoSuchKey", "PUT /k", hello, "If-Match: "+etagOf(hello))
	r.do(200, "PUT /k", hello, "If-None-Match: *")
	r.do("PreconditionFailed", "PUT /k", noise(2<<20), "If-None-Match: *")
	r.do("PreconditionFailed", "PUT /k", nil, `If-Match: "other"`)
	r.do("PreconditionFailed", "PUT /k", nil, "If-Match: ")
	r.do("PreconditionFailed", "DELETE /k", nil, `If-Match: "other"`)
	r.holds("k", hello)
	then, past := r.do(200, "HEAD /k", nil).Header.Get("Last-Modified"), time.Unix(1e9, 0).UTC().Format(http.TimeFormat)
	for status, cases := range map[int][]string{
		200: {`If-Match: "a", ` + etagOf(hello), `If-None-Match: "a"|If-Modified-Since: ` + then, "If-Modified-Since: " + past,
			"If-Unmodified-Since: " + then, "If-Match: *|If-Unmodified-Since: " + past, "If-Unmodified-Since: never"},
		304: {"If-None-Match: W/" + etagOf(hello), "If-Modified-Since: " + then},
		412: {`If-Match: "a"`, "If-Unmodified-Since: " + past},
	} {
		for _, headers := range cases {
			r.do(status, "GET /k", nil, strings.Split(headers, "|")...)
		}
	}
	r.do(200, "PUT /k", nil, "If-Match: "+etagOf(hello))
	r.do(204, "DELETE /k", nil, "If-Match: "+etagOf(nil))
	r.do(404, "HEAD /k", nil)
}

// testOneWinner races two gateways.
func testOneWinner(r rig) {
	gateways, condition := []rig{r, r.through(Config{})}, "If-None-Match: *"
	for round := range 3 {
		bodies, statuses := make([][]byte, 4), make([]int, 4)
		var racing sync.WaitGroup
		for i := range bodies {
			bodies[i] = fmt.Append(nil, round, i)
			racing.Go(func() {
				reply, _ := gateways[i%2].Do(r.Context(), r.request("PUT /k", bodies[i], condition))
				statuses[i] = reply.Status
			})
		}
		racing.Wait()
		if sorted := slices.Sorted(slices.Values(statuses)); !slices.Equal(sorted, []int{200, 412, 412, 412}) {
			r.Fatalf("%s gave %v", condition, statuses)
		}
		winner := bodies[slices.Index(statuses, 200)]
		r.holds("k", winner)
		condition = "If-Match: " + etagOf(winner)
	}
}

func testTags(r rig) {
	r.do("NoSuchKey", "DELETE /k ?tagging", nil)
	r.do(200, "PUT /k", hello, "x-amz-tagging: b=x%20y&a=1")
	r.same("the tags", field(r.do(200, "GET /k ?tagging", nil), "Tag/Value"), "1,x y")
	r.do(200, "PUT /k ?tagging", []byte("<Tagging><TagSet><Tag><Key>c</Key><Value>3</Value></Tag></TagSet></Tagging>"))
	r.do("InvalidTag", "PUT /k", nil, "x-amz-tagging: a=1&a=2")
	r.do("InvalidTag", "PUT /k", nil, "x-amz-tagging: a&b&c&d&e&f&g&h&i&j&k")
	for _, document := range []string{"", "<Tagging>", "<Tagging/>", "<Delete><TagSet/></Delete>", strings.Repeat("<Tagging>", maxDocumentTags+1)} {
		r.do("MalformedXML", "PUT /k ?tagging", []byte(document))
	}
	r.same("the tags", field(r.do(200, "GET /k ?tagging", nil), "Tag/Key"), "c")
	r.hasHeaders(r.do(200, "GET /k", nil), "x-amz-tagging-count: 1", "ETag: "+etagOf(hello))
	r.do(204, "DELETE /k ?tagging", nil)
	r.same("the tags", field(r.do(200, "GET /k ?tagging", nil), "Tag/Key"), "")
	r.holds("k", hello)
}

func testCopies(r rig) {
	data, source := noise(100_000), "x-amz-copy-source: "+r.bucket+"/a"
	r.do("NoSuchKey", "PUT /b", nil, source)
	r.do(200, "PUT /a", data, "x-amz-meta-m: old", "x-amz-tagging: t=old")
	r.do("InvalidRequest", "PUT /a", nil, source)
	r.do("InvalidArgument", "PUT /b", nil, "x-amz-copy-source: "+r.bucket)
	r.do("NoSuchBucket", "PUT /b", nil, "x-amz-copy-source: absent/a")
	r.do("PreconditionFailed", "PUT /b", nil, source, `x-amz-copy-source-if-match: "other"`)
	r.do("PreconditionFailed", "PUT /b", nil, source, "x-amz-copy-source-if-none-match: "+etagOf(data), "x-amz-checksum-algorithm: SHA1")
	copied := r.do(200, "PUT /b", nil, source, "x-amz-meta-m: ignored", "x-amz-checksum-algorithm: SHA1")
	r.same("the result", field(copied, "ETag")+field(copied, "ChecksumSHA1"), etagOf(data)+sumOf("SHA1", data))
	r.do("PreconditionFailed", "PUT /b", nil, source, "If-None-Match: *")
	r.do(200, "PUT /a", nil, source, "x-amz-metadata-directive: REPLACE", "x-amz-meta-m: new", "x-amz-tagging-directive: REPLACE")
	r.hasHeaders(r.do(200, "HEAD /a", nil), "x-amz-meta-m: new", "x-amz-tagging-count: ")
	r.do(204, "DELETE /a", nil)
	r.hasHeaders(r.do(200, "HEAD /b", nil), "x-amz-meta-m: old", "x-amz-tagging-count: 1")
	r.holds("b", data)
}

func testBatches(r rig) {
	for _, key := range []string{"a", "b", "c"} {
		r.do(200, "PUT /"+key, hello)
	}
	batch := []byte(`<Delete><Quiet>true</Quiet><Object><Key>a</Key></Object><Object><Key>absent</Key></Object>
		<Object><Key>b</Key><ETag>"other"</ETag></Object><Object><Key>c</Key><VersionId>7</VersionId></Object></Delete>`)
	r.do("BadDigest", "POST / ?delete", batch, contentMD5(hello))
	r.do("MalformedXML", "POST / ?delete", []byte("<Delete>"+strings.Repeat("<Object><Key>a</Key></Object>", maxBatch+1)+"</Delete>"))
	r.holds("a", hello)
	reply := r.do(200, "POST / ?delete", batch, contentMD5(batch))
	r.same("the outcome", field(reply, "Key")+" "+field(reply, "Code"), "b,c PreconditionFailed,NotImplemented")
	r.same("the rest", field(r.do(200, "GET /", nil), "Key"), "b,c")
}

func testListings(r rig) {
	for _, key := range []string{"a", "d/1", "d/2", "d/e/3", "d0", "f/4", "z"} {
		r.do(200, "PUT /"+key, hello)
	}
	for query, want := range map[string]string{
		"": "a,d/1,d/2,d/e/3,d0,f/4,z", "delimiter=/": "a,d/,d0,f/,z", "prefix=d/&delimiter=/": "d/1,d/2,d/e/", "prefix=none": "",
	} {
		for version, next := range map[string][2]string{"": {"marker", "NextMarker"}, "&list-type=2": {"continuation-token", "NextContinuationToken"}} {
			var got []string
			for from, more := "", true; more && len(got) < 10; {
				page := r.do(200, "GET / ?max-keys=1&"+query+version+"&"+next[0]+"="+url.QueryEscape(from), nil)
				got = slices.Concat(got, fields(page, "Contents/Key"), fields(page, "CommonPrefixes/Prefix"))
				from, more = field(page, next[1]), field(page, "IsTruncated") == "true"
			}
			r.same(query+version, strings.Join(got, ","), want)
		}
	}
	page := r.do(200, "GET / ?list-type=2&start-after=f/4&fetch-owner=true&max-keys=5000", nil)
	r.same("the page", []string{field(page, "Key"), field(page, "Size"), field(page, "ETag"), field(page, "Owner/ID"), field(page, "MaxKeys")},
		[]string{"z", "12", etagOf(hello), "tester", "1000"})
	r.same("an empty page", field(r.do(200, "GET / ?list-type=2&max-keys=0", nil), "KeyCount"), "0")
	for _, query := range []string{"max-keys=-1", "max-keys=x", "encoding-type=hex", "list-type=3", "list-type=2&continuation-token=!"} {
		r.do("InvalidArgument", "GET / ?"+query, nil)
	}
}

func testBuckets(r rig) {
	r.do("BucketAlreadyOwnedByYou", "PUT /", nil)
	r.hasHeaders(r.do(200, "HEAD ", nil), "x-amz-bucket-region: "+Region)
	r.send(200, s3test.Request{Method: http.MethodHead, Host: "s3.test", Path: "/" + r.bucket})
	r.same("the versioning", field(r.do(200, "GET / ?versioning", nil), "Status"), "")
	r.do(200, "PUT /k", hello)
	r.do("BucketNotEmpty", "DELETE /", nil)
	r.do(204, "DELETE /k", nil)
	r.do(204, "DELETE /", nil)
	for _, line := range []string{"GET /", "GET / ?location", "PUT /k", "DELETE /"} {
		r.do("NoSuchBucket", line, nil)
	}
	r.do("NotImplemented", "PUT /", []byte("<CreateBucketConfiguration><LocationConstraint>EU</LocationConstraint></CreateBucketConfiguration>"))
	r.do("NotImplemented", "PUT /", nil, "x-amz-bucket-object-lock-enabled: true")
	r.do(404, "HEAD /", nil)
	r.bucket = "Not_A_Name"
	r.do("InvalidBucketName", "PUT /", nil)
	r.do("NoSuchBucket", "GET /k", nil)
}

func testNotImplemented(r rig) {
	r.do(200, "PUT /k", hello, "x-amz-acl: private", "x-amz-storage-class: STANDARD")
	for _, name := range []string{"acl", "policy", "lifecycle", "cors", "encryption", "object-lock", "versions", "website", "tagging", "retention", "new"} {
		for _, method := range []string{"GET", "PUT", "DELETE"} {
			if r.do("NotImplemented", method+" / ?"+name, nil); name != "tagging" {
				r.do("NotImplemented", method+" /k ?"+name, nil)
			}
		}
	}
	for _, line := range []string{"PUT / ?versioning", "POST /", "POST /k ?restore", "PATCH /k", "DELETE /k ?versionId=1", "PUT /k ?partNumber=1", "GET /k ?attributes"} {
		r.do("NotImplemented", line, nil)
	}
	for _, header := range []string{
		"x-amz-server-side-encryption: AES256", "x-amz-server-side-encryption-customer-key: k", "x-amz-object-lock-mode: COMPLIANCE",
		"x-amz-acl: public-read", "x-amz-grant-read: id=1", "x-amz-storage-class: GLACIER", "x-amz-website-redirect-location: /",
		"x-amz-write-offset-bytes: 12", "x-amz-expected-bucket-owner: 1", "x-amz-checksum-sha512: AA==", "x-amz-checksum-algorithm: XXHASH3",
		`If-None-Match: "etag"`, "If-Unmodified-Since: Sun, 09 Sep 2001 01:46:40 GMT", "Content-Range: bytes 0-0/12",
	} {
		r.do("NotImplemented", "PUT /k", []byte("x"), header)
		r.do("NotImplemented", "POST /k ?uploads", nil, header)
	}
	r.holds("k", hello)
}
