package s3

import (
	"net/http"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

type target int

const (
	onService target = iota
	onBucket
	onObject
)

// operation says which requests are its own, and all that they may ask for.
type operation struct {
	name, method string
	target       target
	// selector is a parameter that the request must have, and copies asks for a source.
	selector string
	copies   bool
	// bucketless operations do not open their bucket first.
	bucketless bool
	// A header that ends in "-" is a prefix.
	parameters, headers []string
	run                 func(*call) error
}

const (
	copySource = "X-Amz-Copy-Source"
	metaPrefix = "X-Amz-Meta-"
)

var (
	// anyHeaders ask for nothing, or for what the protocol lets a server leave out.
	anyHeaders = []string{
		"X-Amz-Date", "X-Amz-Content-Sha256", "X-Amz-User-Agent", "X-Amz-Api-Version", "X-Amz-Request-Payer", "X-Amz-Te",
		"X-Amz-Checksum-Mode", "X-Amz-Optional-Object-Attributes",
	}
	// onlyValues lists the headers that we take only when they ask for what holds anyway.
	onlyValues = map[string][]string{
		"X-Amz-Acl":                        {"", "private", "bucket-owner-full-control"},
		"X-Amz-Storage-Class":              {"", "STANDARD"},
		"X-Amz-Bucket-Object-Lock-Enabled": {"false", "False"},
		"X-Amz-Object-Ownership":           {"BucketOwnerEnforced"},
	}
	// changeHeaders, like the x-amz- ones, must not be ignored by a request that changes something.
	changeHeaders = []string{"If-Match", "If-None-Match", "If-Unmodified-Since", "Content-Range"}

	conditionHeaders = []string{"If-Match", "If-None-Match"}
	attributeHeaders = []string{metaPrefix, "X-Amz-Tagging"}
	sourceHeaders    = []string{
		copySource, copySource + "-If-Match", copySource + "-If-None-Match", copySource + "-If-Modified-Since", copySource + "-If-Unmodified-Since",
		"X-Amz-Metadata-Directive", "X-Amz-Tagging-Directive",
	}
	bodyHeaders = func() []string {
		names := []string{"X-Amz-Decoded-Content-Length", "X-Amz-Trailer", sdkAlgorithmHeader, algorithmHeader, typeHeader}
		for _, algorithm := range checksum.All {
			names = append(names, algorithm.Header)
		}
		return names
	}()

	listParameters = []string{"prefix", "delimiter", "encoding-type", "max-keys"}
	readParameters = []string{
		"partNumber", "response-content-type", "response-content-language", "response-expires", "response-cache-control",
		"response-content-disposition", "response-content-encoding",
	}
)

// operations is searched in order, so those with a selector come first.
var operations = []operation{
	{name: "GetObjectTagging", method: http.MethodGet, target: onObject, selector: "tagging", run: (*call).getTags},
	{name: "ListParts", method: http.MethodGet, target: onObject, selector: "uploadId", run: (*call).listParts,
		parameters: []string{"max-parts", "part-number-marker"}},
	{name: "GetObject", method: http.MethodGet, target: onObject, parameters: readParameters, run: (*call).getObject},
	{name: "HeadObject", method: http.MethodHead, target: onObject, parameters: readParameters, run: (*call).headObject},

	{name: "PutObjectTagging", method: http.MethodPut, target: onObject, selector: "tagging", headers: bodyHeaders, run: (*call).putTags},
	{name: "UploadPartCopy", method: http.MethodPut, target: onObject, selector: "uploadId", copies: true, run: (*call).copyPart,
		parameters: []string{"partNumber"}, headers: slices.Concat(sourceHeaders, []string{copySource + "-Range"})},
	{name: "UploadPart", method: http.MethodPut, target: onObject, selector: "uploadId", run: (*call).putPart,
		parameters: []string{"partNumber"}, headers: bodyHeaders},
	{name: "CopyObject", method: http.MethodPut, target: onObject, copies: true, run: (*call).copyObject,
		headers: slices.Concat(sourceHeaders, attributeHeaders, conditionHeaders, []string{algorithmHeader})},
	{name: "PutObject", method: http.MethodPut, target: onObject, run: (*call).putObject,
		headers: slices.Concat(bodyHeaders, attributeHeaders, conditionHeaders)},

	{name: "CreateMultipartUpload", method: http.MethodPost, target: onObject, selector: "uploads", run: (*call).createUpload,
		headers: slices.Concat(attributeHeaders, []string{algorithmHeader, typeHeader})},
	{name: "CompleteMultipartUpload", method: http.MethodPost, target: onObject, selector: "uploadId", run: (*call).completeUpload,
		headers: slices.Concat(bodyHeaders, conditionHeaders, []string{sizeHeader})},

	{name: "DeleteObjectTagging", method: http.MethodDelete, target: onObject, selector: "tagging", run: (*call).deleteTags},
	{name: "AbortMultipartUpload", method: http.MethodDelete, target: onObject, selector: "uploadId", run: (*call).abortUpload},
	{name: "DeleteObject", method: http.MethodDelete, target: onObject, headers: []string{"If-Match"}, run: (*call).deleteObject},

	{name: "GetBucketLocation", method: http.MethodGet, target: onBucket, selector: "location", run: (*call).bucketLocation},
	{name: "GetBucketVersioning", method: http.MethodGet, target: onBucket, selector: "versioning", run: (*call).bucketVersioning},
	{name: "ListMultipartUploads", method: http.MethodGet, target: onBucket, selector: "uploads", run: (*call).listUploads,
		parameters: []string{"prefix", "delimiter", "encoding-type", "max-uploads", "key-marker", "upload-id-marker"}},
	{name: "ListObjectsV2", method: http.MethodGet, target: onBucket, selector: "list-type", run: (*call).listObjectsV2,
		parameters: slices.Concat(listParameters, []string{"continuation-token", "start-after", "fetch-owner"})},
	{name: "ListObjects", method: http.MethodGet, target: onBucket, run: (*call).listObjects,
		parameters: slices.Concat(listParameters, []string{"marker"})},
	{name: "HeadBucket", method: http.MethodHead, target: onBucket, run: (*call).headBucket},
	{name: "CreateBucket", method: http.MethodPut, target: onBucket, bucketless: true, headers: bodyHeaders, run: (*call).createBucket},
	{name: "DeleteObjects", method: http.MethodPost, target: onBucket, selector: "delete", headers: bodyHeaders, run: (*call).deleteObjects},
	{name: "DeleteBucket", method: http.MethodDelete, target: onBucket, run: (*call).deleteBucket},

	{name: "ListBuckets", method: http.MethodGet, target: onService, run: (*call).listBuckets,
		parameters: []string{"prefix", "max-buckets", "continuation-token"}},
}

// route finds the request's operation, and refuses whatever that would not heed.
func (c *call) route() (*operation, error) {
	target := onService
	if c.key != "" {
		target = onObject
	} else if c.bucketName != "" {
		target = onBucket
	}
	_, copies := c.r.Header[copySource]
	for i := range operations {
		op := &operations[i]
		if op.method != c.r.Method || op.target != target || (op.copies && !copies) || (op.selector != "" && !c.query.Has(op.selector)) {
			continue
		}
		if err := op.checkParameters(c); err != nil {
			return nil, err
		}
		c.operation = op.name
		return op, op.checkHeaders(c.r)
	}
	return nil, fault.NotImplemented.Errorf("This kind of %.20s request is not implemented.", c.r.Method)
}

func (op *operation) checkParameters(c *call) error {
	for name, value := range c.query {
		switch {
		case name == op.selector, name == "x-id", slices.Contains(op.parameters, name):
		case name == "versionId" && value == nullVersion && op.target == onObject:
		default:
			return fault.NotImplemented.Errorf("The parameter or subresource %.80q is not implemented for this request.", name)
		}
	}
	return nil
}

func (op *operation) checkHeaders(r *http.Request) error {
	changes := r.Method != http.MethodGet && r.Method != http.MethodHead
	for name, values := range r.Header {
		heeded := func(h string) bool { return h == name || (strings.HasSuffix(h, "-") && strings.HasPrefix(name, h)) }
		matters := strings.HasPrefix(name, "X-Amz-") || (changes && slices.Contains(changeHeaders, name))
		if !matters || slices.Contains(anyHeaders, name) || slices.ContainsFunc(op.headers, heeded) {
			continue
		}
		if allowed, limited := onlyValues[name]; !limited {
			return fault.NotImplemented.Errorf("The header %.80s is not implemented for %s.", strings.ToLower(name), op.name)
		} else if value := strings.Join(values, ","); !slices.Contains(allowed, value) {
			return fault.NotImplemented.Errorf("%s: %.80q is not implemented.", strings.ToLower(name), value)
		}
	}
	return nil
}
