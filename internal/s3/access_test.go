package s3

import (
	"bytes"
	"net/http"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
)

func (r rig) in(bucket string) rig {
	r.bucket = bucket
	return r
}

func testRights(r rig) {
	r.do(200, "PUT /k", hello)
	team := r.as(access.Key{Buckets: []string{"team-*"}})
	for _, line := range []string{"GET /k", "PUT /k", "DELETE /k", "GET /", "PUT /", "DELETE /", "POST / ?delete", "POST /k ?uploads"} {
		team.do("AccessDenied", line, nil)
	}
	team.in("absent").do("AccessDenied", "GET /k", nil)
	team.in("team-b").do(200, "PUT /", nil)
	own := team.in("team-a")
	own.do(200, "PUT /", nil)
	own.do("AccessDenied", "PUT /k", nil, "x-amz-copy-source: "+r.bucket+"/k")
	own.do("AccessDenied", "PUT /k ?partNumber=1&uploadId="+own.createUpload("k"), nil, "x-amz-copy-source: "+r.bucket+"/k")
	own.do("NoSuchKey", "GET /../"+r.bucket+"/k", nil)
	r.same("its buckets", field(team.in("").do(200, "GET ", nil), "Bucket/Name"), "team-a,team-b")
	token := field(team.in("").do(200, "GET  ?max-buckets=1", nil), "ContinuationToken")
	r.same("the next page", field(team.in("").do(200, "GET  ?continuation-token="+token, nil), "Bucket/Name"), "team-b")

	reader := r.as(access.Key{Buckets: []string{r.bucket}, ReadOnly: true})
	reader.in(r.bucket+"0").do("AccessDenied", "GET /k", nil)
	for _, line := range []string{"PUT /k", "DELETE /k", "DELETE /k ?tagging", "DELETE /", "POST / ?delete", "POST /k ?uploads"} {
		reader.do("AccessDenied", line, nil)
	}
	reader.holds("k", hello)
	reader.Secret = team.Secret
	reader.do("SignatureDoesNotMatch", "GET /k", nil)
	reader.AccessKey = "nobody"
	reader.do("InvalidAccessKeyId", "GET /k", nil)
}

func testRevocation(r rig) {
	r = r.as(access.Key{Buckets: []string{r.bucket}})
	r.do(200, "GET /", nil)
	r.check(r.gateway.keys.Revoke(r.Context(), r.AccessKey))
	time.Sleep(access.CacheLife) // the promise is about this very time
	r.do("InvalidAccessKeyId", "GET /", nil)
}

func testSeal(r rig) {
	sealed := r.through(Config{Seal: access.Seal(strings.Repeat("s", 32))})
	sealed.do(200, "GET /", nil)
	sealed = sealed.as(access.Key{Buckets: []string{"*"}})
	sealed.do(200, "GET /", nil)
	sealed.Endpoint = r.Endpoint
	r.same("the cause", strings.Contains(field(sealed.do("InternalError", "GET /", nil), "Message"), "seal"), true)
}

func testPresigned(r rig) {
	fetch := func(want any, method, url string, body []byte, header ...string) s3test.Reply {
		r.Helper()
		request, err := http.NewRequestWithContext(r.Context(), method, url, bytes.NewReader(body))
		r.check(err)
		if len(header) > 0 {
			request.Header.Set(header[0], header[1])
		}
		reply, err := r.Send(request)
		r.expect(want, method+" "+url, reply, err)
		return reply
	}
	put, get := r.Presign(r.request("PUT /a+b ?x-amz-meta-m=1", nil), time.Hour), r.Presign(r.request("GET /a+b", nil), time.Hour)
	fetch(200, http.MethodPut, put, hello)
	fetch("AccessDenied", http.MethodPut, put, nil, copySource, r.bucket+"/other")
	fetch("SignatureDoesNotMatch", http.MethodDelete, get, nil)
	fetch("SignatureDoesNotMatch", http.MethodGet, get+"&tagging", nil)
	fetch("AccessDenied", http.MethodGet, strings.Split(get, "?")[0], nil)
	fetch("AccessDenied", http.MethodGet, r.Presign(r.request("GET /a+b", nil), 0), nil)
	fetch("NotImplemented", http.MethodPut, r.Presign(r.request("PUT /a+b ?x-amz-acl=public-read", nil), time.Hour), nil)
	fetch("InvalidArgument", http.MethodPut, r.Presign(r.request("PUT /a+b ?x-amz-meta-m=%0D%0A", nil), time.Hour), nil)
	got := fetch(200, http.MethodGet, get, nil)
	r.same("the object", string(got.Body)+got.Header.Get("x-amz-meta-m"), string(hello)+"1")
}
