package s3

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

const (
	// minPartSize is S3's, for all parts but the last.
	minPartSize = 5 << 20
	sizeHeader  = "X-Amz-Mp-Object-Size"
)

func (c *call) partNumber() (int, error) {
	number, err := c.number("partNumber", 0)
	if err != nil || number < 1 || number > object.MaxParts {
		return 0, fault.InvalidArgument.Errorf("partNumber must be from 1 to %d.", object.MaxParts)
	}
	return number, nil
}

func (c *call) upload() (object.Upload, error) {
	return c.bucket.Upload(c.ctx, c.key, c.query["uploadId"])
}

func (c *call) createUpload() error {
	attributes, badAttributes := c.attributes()
	claim, badClaim := c.claim()
	kind, badType := multipartType(claim.algorithm, c.header(typeHeader))
	if err := cmp.Or(badAttributes, badClaim, badType); err != nil {
		return err
	}
	if claim.algorithm != nil {
		attributes.Checksums = map[string]string{claim.algorithm.Name: kind}
		c.setHeader(algorithmHeader, claim.algorithm.Name)
		c.setHeader(typeHeader, kind)
	}
	upload, err := c.bucket.CreateUpload(c.ctx, c.key, attributes)
	if err != nil {
		return err
	}
	return c.reply("InitiateMultipartUploadResult", struct {
		Bucket   string
		Key      text
		UploadID string `xml:"UploadId"`
	}{c.bucketName, text(c.key), upload.ID})
}

func (c *call) putPart() error {
	number, badNumber := c.partNumber()
	claim, badClaim := c.claim()
	if err := cmp.Or(badNumber, badClaim); err != nil {
		return err
	}
	upload, err := c.upload()
	if err != nil {
		return err
	}
	if algorithm, _ := checksumOf(upload.Attributes.Checksums); algorithm != nil {
		if claim.algorithm = cmp.Or(claim.algorithm, algorithm); claim.algorithm != algorithm {
			return fault.InvalidRequest.Errorf("The upload's checksum is %s, and the part's is %s.", algorithm.Name, claim.algorithm.Name)
		}
	}
	body, err := c.openData(claim)
	if err != nil {
		return err
	}
	if err := c.reserve(streamCost); err != nil { // a part of any size is read into a chunk
		return err
	}
	part, err := c.bucket.PutPart(c.ctx, c.key, upload.ID, number, body, object.PutOptions{MD5: true, Finish: body.finish})
	if err != nil {
		return err
	}
	c.setHeader("ETag", quote(part.ETag))
	c.setChecksum(part.Checksums)
	return c.done(http.StatusOK)
}

// completion is a request to complete an upload.
type completion struct {
	Part []struct {
		PartNumber int
		ETag       string
		Others     []element `xml:",any"`
	}

	// These are about the whole object, although they are in the request's headers.
	claim      claim
	kind, size string
}

func (m *completion) parts() ([]object.Part, error) {
	if len(m.Part) == 0 || len(m.Part) > object.MaxParts {
		return nil, fault.MalformedXML.Errorf("An upload is completed with from 1 to %d parts.", object.MaxParts)
	}
	parts := make([]object.Part, len(m.Part))
	for i, part := range m.Part {
		switch parts[i] = (object.Part{Number: part.PartNumber, ETag: unquote(part.ETag)}); {
		case i > 0 && part.PartNumber <= parts[i-1].Number:
			return nil, fault.InvalidPartOrder.Errorf("The parts must be in ascending order, and %d follows %d.", part.PartNumber, parts[i-1].Number)
		case part.PartNumber < 1 || part.PartNumber > object.MaxParts || parts[i].ETag == "":
			return nil, fault.InvalidPart.Errorf("Each part needs an ETag, and a number from 1 to %d.", object.MaxParts)
		}
	}
	return parts, nil
}

// finish checks the stored parts against the request, just before the commit.
func (m *completion) finish(parts []object.Part, a *object.Attributes) error {
	var size int64
	for i, part := range parts {
		if size += part.Size; part.Size < minPartSize && i < len(parts)-1 {
			return fault.EntityTooSmall.Errorf("Part %d has %d bytes, and all but the last need %d.", part.Number, part.Size, minPartSize)
		}
		for _, other := range m.Part[i].Others {
			if name, ok := strings.CutPrefix(other.XMLName.Local, "Checksum"); ok && other.Value != "" && other.Value != part.Checksums[name] {
				return fault.InvalidPart.Errorf("Part %d was not uploaded with that %.40s.", part.Number, name)
			}
		}
	}
	if m.size != "" && m.size != strconv.FormatInt(size, 10) {
		return fault.InvalidRequest.Errorf("The parts have %d bytes, which is not x-amz-mp-object-size.", size)
	}
	return combine(a, parts, m.claim, m.kind)
}

func (c *call) completeUpload() error {
	condition, badCondition := c.condition()
	whole, badClaim := c.claim()
	if err := cmp.Or(badCondition, badClaim); err != nil {
		return err
	}
	request := &completion{claim: whole, kind: c.header(typeHeader), size: c.header(sizeHeader)}
	if err := c.readClaimedXML(claim{}, "CompleteMultipartUpload", request); err != nil {
		return err
	}
	parts, err := request.parts()
	if err != nil {
		return err
	}
	var info object.Info
	err = c.keepAlive(func() (err error) {
		info, err = c.bucket.CompleteUpload(c.ctx, c.key, c.query["uploadId"], parts, object.CompleteOptions{If: condition, Finish: request.finish})
		return err
	})
	if err != nil {
		return err
	}
	location := url.URL{Scheme: "http", Host: c.r.Host, Path: c.r.URL.Path}
	if c.r.TLS != nil {
		location.Scheme = "https"
	}
	return c.reply("CompleteMultipartUploadResult", struct {
		Location, Bucket string
		Key              text
		ETag             string
		Checksum         *element
		ChecksumType     string `xml:",omitempty"`
	}{location.String(), c.bucketName, text(c.key), quote(info.ETag), checksumElement(info.Checksums), typeOf(info.Checksums)})
}

func (c *call) abortUpload() error {
	if err := c.bucket.AbortUpload(c.ctx, c.key, c.query["uploadId"]); err != nil {
		return err
	}
	return c.done(http.StatusNoContent)
}

type listedPart struct {
	PartNumber         int
	LastModified, ETag string
	Size               int64
	Checksum           *element
}

// listedUpload describes an upload, both in a list of them and above its parts.
type listedUpload struct {
	Key                             text
	UploadID                        string `xml:"UploadId"`
	Initiator, Owner                *owner
	StorageClass                    string
	Initiated                       string `xml:",omitempty"`
	ChecksumAlgorithm, ChecksumType string `xml:",omitempty"`
}

func (c *call) listedUpload(key text, upload object.Upload) listedUpload {
	listed := listedUpload{Key: key, UploadID: upload.ID, Initiator: c.bucketOwner(), Owner: c.bucketOwner(), StorageClass: storageClass}
	if algorithm, kind := checksumOf(upload.Attributes.Checksums); algorithm != nil {
		listed.ChecksumAlgorithm, listed.ChecksumType = algorithm.Name, kind
	}
	return listed
}

func (c *call) listParts() error {
	limit, badLimit := c.number("max-parts", maxPage)
	after, badMarker := c.number("part-number-marker", 0)
	if err := cmp.Or(badLimit, badMarker); err != nil {
		return err
	}
	upload, err := c.upload()
	if err != nil {
		return err
	}
	result := struct {
		Bucket string
		listedUpload
		PartNumberMarker, NextPartNumberMarker, MaxParts int
		IsTruncated                                      bool
		Part                                             []listedPart
	}{Bucket: c.bucketName, listedUpload: c.listedUpload(text(c.key), upload), PartNumberMarker: after, MaxParts: min(limit, maxPage)}
	var parts []object.Part
	if limit > 0 && after < object.MaxParts {
		if parts, result.IsTruncated, err = c.bucket.Parts(c.ctx, c.key, upload.ID, after, result.MaxParts); err != nil {
			return err
		}
	}
	for _, part := range parts {
		result.Part = append(result.Part, listedPart{part.Number, timestamp(part.Modified), quote(part.ETag), part.Size, checksumElement(part.Checksums)})
		result.NextPartNumberMarker = part.Number
	}
	return c.reply("ListPartsResult", result)
}
