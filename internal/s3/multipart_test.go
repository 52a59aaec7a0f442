package s3

import (
	"crypto/md5"
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"
)

func (r rig) createUpload(key string, headers ...string) string {
	r.Helper()
	return field(r.do(200, "POST /"+key+" ?uploads", nil, headers...), "UploadId")
}

func partList(parts ...string) []byte {
	return []byte("<CompleteMultipartUpload>" + strings.Join(parts, "") + "</CompleteMultipartUpload>")
}

func partEntry(number int, data []byte, more ...string) string {
	return fmt.Sprintf("<Part><PartNumber>%d</PartNumber><ETag>%s</ETag>%s</Part>", number, etagOf(data), strings.Join(more, ""))
}

func testMultipart(r rig) {
	large := noise(minPartSize)
	upload := "/k ?uploadId=" + r.createUpload("k", "Content-Type: a/b", "x-amz-tagging: t=1")
	r.do(200, "PUT "+upload+"&partNumber=2", hello)
	r.do(200, "PUT "+upload+"&partNumber=2", large)
	r.do(200, "PUT "+upload+"&partNumber=1", hello)
	r.do(200, "PUT /source", hello)
	source := "x-amz-copy-source: " + r.bucket + "/source"
	r.do("InvalidArgument", "PUT "+upload+"&partNumber=7", nil, source, "x-amz-copy-source-range: bytes=7-12")
	r.same("the copy's ETag", field(r.do(200, "PUT "+upload+"&partNumber=7", nil, source, "x-amz-copy-source-range: bytes=7-11"), "ETag"), etagOf(hello[7:]))
	r.do("InvalidArgument", "PUT "+upload+"&partNumber=10001", hello)
	page := r.do(200, "GET "+upload+"&max-parts=1&part-number-marker=1", nil)
	r.same("the page", []string{field(page, "Size"), field(page, "NextPartNumberMarker"), field(page, "IsTruncated")}, []any{minPartSize, 2, true})

	first, last := partEntry(2, large), partEntry(7, hello[7:])
	r.do("MalformedXML", "POST "+upload, partList())
	r.do("InvalidPartOrder", "POST "+upload, partList(last, first))
	r.do("InvalidPart", "POST "+upload, partList(partEntry(2, hello), last))
	r.do("EntityTooSmall", "POST "+upload, partList(partEntry(1, hello), first))
	r.do("InvalidRequest", "POST "+upload, partList(first, last), "x-amz-mp-object-size: 1")
	r.do(200, "PUT /k", nil)
	r.do("PreconditionFailed", "POST "+upload, partList(first, last), "If-None-Match: *")
	a, b := md5.Sum(large), md5.Sum(hello[7:])
	for range 2 { // as after a lost reply
		done := r.do(200, "POST "+upload, partList(first, last), "If-Match: "+etagOf(nil))
		r.same("the ETag", field(done, "ETag"), fmt.Sprintf(`"%x-2"`, md5.Sum(append(a[:], b[:]...))))
	}
	r.holds("k", slices.Concat(large, hello[7:]))
	part := r.do(206, "GET /k ?partNumber=2", nil)
	r.same("the second part", string(part.Body), "world")
	r.hasHeaders(part, "x-amz-mp-parts-count: 2", "Content-Type: a/b", "x-amz-tagging-count: 1")
	r.do("NoSuchUpload", "PUT "+upload+"&partNumber=1", hello)
}

func testMultipartChecksums(r rig) {
	large := noise(minPartSize)
	r.do(200, "PUT /source", large)
	for algorithm, kind := range map[string]string{"SHA256": composite, "CRC32C": fullObject, "CRC64NVME": fullObject} {
		header, want := "x-amz-checksum-"+algorithm+": ", sumOf(algorithm, slices.Concat(large, hello))
		if kind == composite {
			a, _ := base64.StdEncoding.DecodeString(sumOf(algorithm, large))
			b, _ := base64.StdEncoding.DecodeString(sumOf(algorithm, hello))
			want = sumOf(algorithm, append(a, b...)) + "-2"
		}
		upload := "/k ?uploadId=" + r.createUpload("k", "x-amz-checksum-algorithm: "+algorithm, "x-amz-checksum-type: "+kind)
		r.do(200, "PUT "+upload+"&partNumber=1", nil, "x-amz-copy-source: "+r.bucket+"/source")
		r.do("InvalidRequest", "PUT "+upload+"&partNumber=2", hello, "x-amz-checksum-sha1: "+sumOf("SHA1", hello))
		r.do(200, "PUT "+upload+"&partNumber=2", hello, header+sumOf(algorithm, hello))
		entry := fmt.Sprintf("<Checksum%s>%s</Checksum%[1]s>", algorithm, sumOf(algorithm, large))
		r.do("InvalidPart", "POST "+upload, partList(partEntry(1, large), partEntry(2, hello, entry)))
		parts := partList(partEntry(1, large, entry), partEntry(2, hello))
		r.do("BadDigest", "POST "+upload, parts, header+sumOf(algorithm, hello))
		r.same(algorithm, field(r.do(200, "POST "+upload, parts, header+want), "Checksum"+algorithm), want)
		r.hasHeaders(r.do(200, "HEAD /k", nil, "x-amz-checksum-mode: ENABLED"), header+want, "x-amz-checksum-type: "+kind)
	}
	r.do("InvalidRequest", "POST /k ?uploads", nil, "x-amz-checksum-algorithm: SHA1", "x-amz-checksum-type: FULL_OBJECT")
}

func testUploads(r rig) {
	ids := []string{r.createUpload("a"), r.createUpload("a"), r.createUpload("d/e f")}
	slices.Sort(ids[:2])
	var got []string
	for markers, more := "", true; more && len(got) < 5; {
		page := r.do(200, "GET / ?uploads&max-uploads=1"+markers, nil)
		got, more = append(got, field(page, "Upload/UploadId")), field(page, "IsTruncated") == "true"
		markers = "&key-marker=" + url.QueryEscape(field(page, "NextKeyMarker")) + "&upload-id-marker=" + field(page, "NextUploadIdMarker")
	}
	r.same("the uploads", got, ids)
	r.do("NoSuchUpload", "DELETE /b ?uploadId="+ids[0], nil)
	r.do("NoSuchUpload", "DELETE /a ?uploadId", nil)
	r.do(204, "DELETE /a ?uploadId="+ids[0], nil)
	r.do("NoSuchUpload", "GET /a ?uploadId="+ids[0], nil)
	page := r.do(200, "GET / ?uploads&delimiter=/", nil)
	r.same("the rest", field(page, "Upload/UploadId")+" "+field(page, "CommonPrefixes/Prefix"), ids[1]+" d/")
}
