package sigv4

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

// The requests are the worked examples of the Amazon S3 API Reference.
const (
	exampleSecret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"
	authorization = "x-amz-date: 20130524T000000Z\nAuthorization: AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
	bucketHost    = " HTTP/1.1\nHost: examplebucket.s3.amazonaws.com\n"
	noBody        = "x-amz-content-sha256: " + EmptySHA256 + "\n"

	getObject = "GET /test.txt" + bucketHost + "Range: bytes=0-9\n" + noBody + authorization +
		"SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41\n"
	putObject = "PUT /test$file.text" + bucketHost + "Date: Fri, 24 May 2013 00:00:00 GMT\nx-amz-storage-class: REDUCED_REDUNDANCY\n" +
		"x-amz-content-sha256: 44ce7dd67c959e0d3524ffac1771dfbba87d2b6b4b4e99e42034a8b803f8b072\n" + authorization +
		"SignedHeaders=date;host;x-amz-content-sha256;x-amz-date;x-amz-storage-class,Signature=98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd\n"
	getLifecycle = "GET /?lifecycle" + bucketHost + noBody + authorization +
		"SignedHeaders=host;x-amz-content-sha256;x-amz-date,Signature=fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543\n"
	listObjects = "GET /?max-keys=2&prefix=J" + bucketHost + noBody + authorization +
		"SignedHeaders=host;x-amz-content-sha256;x-amz-date,Signature=34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7\n"
	presigned = "GET /test.txt?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request" +
		"&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host" +
		"&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404" + bucketHost

	chunkedHead = "PUT /examplebucket/chunkObject.txt HTTP/1.1\nHost: s3.amazonaws.com\nx-amz-storage-class: REDUCED_REDUNDANCY\n" +
		"Content-Encoding: aws-chunked\nx-amz-decoded-content-length: 66560\n"
	putChunks = chunkedHead + "Content-Length: 66824\nx-amz-content-sha256: " + signedChunks + "\n" + authorization +
		"SignedHeaders=content-encoding;content-length;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class," +
		"Signature=4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9\n"
	putTrailer = chunkedHead + "x-amz-trailer: x-amz-checksum-crc32c\nx-amz-content-sha256: " + signedWithTrailer + "\n" + authorization +
		"SignedHeaders=content-encoding;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class;x-amz-trailer," +
		"Signature=106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e\n"
)

var (
	exampleTime = time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC)

	chunksBody = exampleBody("ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648",
		"0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497", "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9") + "\r\n"
	trailerBody = exampleBody("b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2",
		"1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7", "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992") +
		"x-amz-checksum-crc32c:sOO8/Q==\r\nx-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n"
)

func exampleBody(first, second, last string) string {
	return "10000;chunk-signature=" + first + "\r\n" + strings.Repeat("a", 65536) + "\r\n400;chunk-signature=" + second + "\r\n" +
		strings.Repeat("a", 1024) + "\r\n0;chunk-signature=" + last + "\r\n"
}

func verify(head string, after time.Duration) (*Signature, error) {
	r, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head + "\n")))
	if err != nil {
		return nil, err
	}
	query, err := ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	s, err := Parse(r, query, exampleTime.Add(after))
	if err != nil {
		return nil, err
	}
	return s, s.Verify(r, query, NewSecret(exampleSecret))
}

func codeOf(err error) fault.Code {
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return f.Code
	}
	return fault.Code{}
}

func TestPublishedExamples(t *testing.T) {
	for _, head := range []string{getObject, putObject, getLifecycle, listObjects, presigned, putChunks, putTrailer} {
		if _, err := verify(head, time.Minute); err != nil {
			t.Errorf("%.40q: %v", head, err)
		}
	}
}

func TestChangedRequestsAreRefused(t *testing.T) {
	for _, c := range []struct {
		head, from, to string
		after          time.Duration
		want           fault.Code
	}{
		{getObject, "GET", "PUT", 0, fault.SignatureDoesNotMatch},
		{getObject, "/test.txt", "//test.txt", 0, fault.SignatureDoesNotMatch},
		{getObject, "0-9", "0-8", 0, fault.SignatureDoesNotMatch},
		{getObject, "examplebucket", "other", 0, fault.SignatureDoesNotMatch},
		{getObject, "=host;", "=", 0, fault.AuthorizationHeaderMalformed},
		{getObject, "/20130524/", "/20130525/", 0, fault.AuthorizationHeaderMalformed},
		{getObject, "/s3/", "/iam/", 0, fault.AuthorizationHeaderMalformed},
		{getObject, "AWS4-HMAC-SHA256", "AWS", 0, fault.InvalidRequest},
		{getObject, "Authorization", "Other", 0, fault.AccessDenied},
		{getObject, "20130524T000000Z", "today", 0, fault.AccessDenied},
		{getObject, noBody, "", 0, fault.InvalidRequest},
		{getObject, "", "", 16 * time.Minute, fault.RequestTimeTooSkewed},
		{getObject, "", "", -16 * time.Minute, fault.RequestTimeTooSkewed},
		{listObjects, "prefix=J", "prefix=K", 0, fault.SignatureDoesNotMatch},
		{listObjects, "prefix=J", "prefix=J&prefix=K", 0, fault.InvalidArgument},
		{listObjects, "prefix=J", "prefix=%J", 0, fault.InvalidURI},
		{presigned, "86400", "86401", 0, fault.SignatureDoesNotMatch},
		{presigned, "86400", "604801", 0, fault.AuthorizationQueryParametersError},
		{presigned, "Host:", "x-amz-copy-source: a/b\nHost:", 0, fault.AccessDenied},
		{presigned, "", "", 24*time.Hour + time.Second, fault.AccessDenied},
		{presigned, "", "", -time.Hour, fault.AccessDenied},
	} {
		if _, err := verify(strings.Replace(c.head, c.from, c.to, 1), c.after); codeOf(err) != c.want {
			t.Errorf("%.30q with %q for %q, after %v: %v, want %s", c.head, c.to, c.from, c.after, err, c.want.Name)
		}
	}
}

func decode(t testing.TB, head string, body io.Reader) (string, map[string]string, error) {
	t.Helper()
	s, err := verify(head, 0)
	if err != nil {
		t.Fatal(err)
	}
	chunks := s.Chunks(body)
	data, err := io.ReadAll(chunks)
	return string(data), chunks.Trailer, err
}

func TestPublishedChunks(t *testing.T) {
	want := strings.Repeat("a", 66560)
	if data, _, err := decode(t, putChunks, iotest.OneByteReader(strings.NewReader(chunksBody))); err != nil || data != want {
		t.Errorf("%d bytes, %v", len(data), err)
	}
	data, trailer, err := decode(t, putTrailer, iotest.DataErrReader(strings.NewReader(trailerBody)))
	if err != nil || data != want || trailer["x-amz-checksum-crc32c"] != "sOO8/Q==" {
		t.Errorf("%d bytes, %v, %v", len(data), trailer, err)
	}
}

func TestChangedChunksAreRefused(t *testing.T) {
	second, last := strings.Index(trailerBody, "400;"), strings.LastIndex(trailerBody, "0;chunk")
	for name, c := range map[string]struct {
		body string
		want fault.Code
	}{
		"data":         {strings.Replace(trailerBody, "aaaa", "aaba", 1), fault.SignatureDoesNotMatch},
		"dropped":      {trailerBody[:second] + trailerBody[last:], fault.SignatureDoesNotMatch},
		"trailer":      {strings.Replace(trailerBody, "sOO8", "sOO9", 1), fault.SignatureDoesNotMatch},
		"unsigned end": {strings.Split(trailerBody, "x-amz-trailer-s")[0], fault.SignatureDoesNotMatch},
		"cut between":  {trailerBody[:second], fault.IncompleteBody},
		"cut within":   {trailerBody[:1000], fault.IncompleteBody},
		"short size":   {"f" + trailerBody[2:], fault.IncompleteBody},
		"negative":     {"-" + trailerBody, fault.IncompleteBody},
		"long line":    {strings.Repeat("0", 2*maxLine), fault.IncompleteBody},
		"more":         {trailerBody + "junk", fault.MalformedTrailer},
		"endless":      {trailerBody + strings.Repeat("\r\n", 100), fault.MalformedTrailer},
	} {
		if _, _, err := decode(t, putTrailer, strings.NewReader(c.body)); codeOf(err) != c.want {
			t.Errorf("%s: %v, want %s", name, err, c.want.Name)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add(getObject, "3\r\nabc\r\n0\r\nx-amz-checksum-crc32:NSRBwg==\r\n\r\n")
	f.Add(presigned, "0\r\n\r\n")
	f.Fuzz(func(t *testing.T, head, body string) {
		_, _ = verify(head, 0)
		data, err := io.ReadAll((&Signature{Payload: unsignedWithTrailer}).Chunks(strings.NewReader(body)))
		if len(data) > len(body) || (err != nil && codeOf(err) == fault.Code{}) {
			t.Errorf("%d bytes from %d: %v", len(data), len(body), err)
		}
	})
}
