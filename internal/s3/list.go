package s3

import (
	"cmp"
	"encoding/base64"
	"unicode/utf8"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/internal/s3/sigv4"
	"github.com/kinetickv/kinetickv/object"
)

const (
	maxPage      = 1000
	storageClass = "STANDARD"
)

// listing is what the lists of objects and of uploads have in common.
type listing struct {
	Prefix         text
	Delimiter      text   `xml:",omitempty"`
	EncodingType   string `xml:",omitempty"`
	IsTruncated    bool
	CommonPrefixes []commonPrefix

	options object.ListOptions // a Limit of 0 asks for nothing
}

type commonPrefix struct{ Prefix text }

func (c *call) newListing(limitParameter, after string) (l listing, err error) {
	limit, err := c.number(limitParameter, maxPage)
	if err != nil {
		return l, err
	}
	if l.EncodingType = c.query["encoding-type"]; l.EncodingType != "" && l.EncodingType != "url" {
		return l, fault.InvalidArgument.Errorf("The only encoding-type is url.")
	}
	l.options = object.ListOptions{Prefix: c.query["prefix"], Delimiter: c.query["delimiter"], After: after, Limit: min(limit, maxPage)}
	l.Prefix, l.Delimiter = l.name(l.options.Prefix), l.name(l.options.Delimiter)
	return l, c.reserve(pageCost * int64(l.options.Limit) / maxPage)
}

func (l *listing) name(name string) text {
	if l.EncodingType != "" {
		return text(sigv4.EscapePath(name))
	}
	return text(name)
}

// checkMarker refuses a page whose last name XML cannot carry. The client would send back
// another, and so skip names or never finish.
func (l *listing) checkMarker(next string) error {
	if l.EncodingType == "" && !utf8.ValidString(next) {
		return fault.InvalidArgument.Errorf("The page ends with the key %.80q, which is not UTF-8. List with encoding-type=url.", next)
	}
	return nil
}

func (l *listing) take(prefixes []string, next string) {
	l.IsTruncated = next != ""
	for _, prefix := range prefixes {
		l.CommonPrefixes = append(l.CommonPrefixes, commonPrefix{l.name(prefix)})
	}
}

type listedObject struct {
	Key                             text
	LastModified, ETag              string
	ChecksumAlgorithm, ChecksumType string `xml:",omitempty"`
	Size                            int64
	Owner                           *owner
	StorageClass                    string
}

// objectListing is what both versions of the list have.
type objectListing struct {
	Name    string
	MaxKeys int
	listing
	Contents []listedObject
}

func (c *call) listPage(after string, owner *owner) (l objectListing, next string, err error) {
	if l.listing, err = c.newListing("max-keys", after); err != nil {
		return l, "", err
	}
	if l.Name, l.MaxKeys = c.bucketName, l.options.Limit; l.MaxKeys == 0 {
		return l, "", nil
	}
	page, err := c.bucket.List(c.ctx, l.options)
	l.take(page.Prefixes, page.Next)
	for _, info := range page.Objects {
		listed := listedObject{
			Key: l.name(info.Name), LastModified: timestamp(info.Modified), ETag: quote(info.ETag), Size: info.Size, Owner: owner, StorageClass: storageClass,
		}
		if algorithm, _ := checksumOf(info.Checksums); algorithm != nil {
			listed.ChecksumAlgorithm, listed.ChecksumType = algorithm.Name, typeOf(info.Checksums)
		}
		l.Contents = append(l.Contents, listed)
	}
	return l, page.Next, err
}

func (c *call) listObjects() error {
	l, next, err := c.listPage(c.query["marker"], c.bucketOwner())
	if err := cmp.Or(err, l.checkMarker(next)); err != nil {
		return err
	}
	return c.reply("ListBucketResult", struct {
		Marker     text
		NextMarker text `xml:",omitempty"`
		objectListing
	}{l.name(c.query["marker"]), l.name(next), l})
}

// A continuation token is the last name that was listed.
func encodeToken(name string) string { return base64.RawURLEncoding.EncodeToString([]byte(name)) }

func (c *call) token() (string, error) {
	name, err := base64.RawURLEncoding.DecodeString(c.query["continuation-token"])
	if err != nil {
		return "", fault.InvalidArgument.Errorf("The continuation token is not one that a listing gave.")
	}
	return string(name), nil
}

func (c *call) listObjectsV2() error {
	if c.query["list-type"] != "2" {
		return fault.InvalidArgument.Errorf("The only list-type is 2.")
	}
	after, err := c.token()
	if err != nil {
		return err
	}
	var owner *owner
	if c.query["fetch-owner"] == "true" {
		owner = c.bucketOwner()
	}
	l, next, err := c.listPage(cmp.Or(after, c.query["start-after"]), owner)
	if err != nil {
		return err
	}
	return c.reply("ListBucketResult", struct {
		KeyCount                                 int
		StartAfter                               text   `xml:",omitempty"`
		ContinuationToken, NextContinuationToken string `xml:",omitempty"`
		objectListing
	}{len(l.Contents) + len(l.CommonPrefixes), l.name(c.query["start-after"]), c.query["continuation-token"], encodeToken(next), l})
}

func (c *call) listUploads() error {
	l, err := c.newListing("max-uploads", c.query["key-marker"])
	if err != nil {
		return err
	}
	var page object.UploadPage
	if l.options.Limit > 0 {
		if page, err = c.bucket.Uploads(c.ctx, l.options, c.query["upload-id-marker"]); err != nil {
			return err
		}
	}
	if err := l.checkMarker(page.Next); err != nil {
		return err
	}
	l.take(page.Prefixes, page.Next)
	uploads := make([]listedUpload, len(page.Uploads))
	for i, upload := range page.Uploads {
		uploads[i] = c.listedUpload(l.name(upload.Name), upload)
		uploads[i].Initiated = timestamp(upload.Created)
	}
	return c.reply("ListMultipartUploadsResult", struct {
		Bucket                   string
		KeyMarker, NextKeyMarker text
		UploadIDMarker           string `xml:"UploadIdMarker"`
		NextUploadIDMarker       string `xml:"NextUploadIdMarker"`
		MaxUploads               int
		listing
		Upload []listedUpload
	}{c.bucketName, l.name(l.options.After), l.name(page.Next), c.query["upload-id-marker"], page.NextID, l.options.Limit, l, uploads})
}
