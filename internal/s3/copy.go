package s3

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/checksum"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

type copyResult struct {
	LastModified, ETag string
	Checksum           *element
	ChecksumType       string `xml:",omitempty"`
}

// source finds what a copy reads, which the key must cover as well.
func (c *call) source() (from object.Source, err error) {
	escaped, version, versioned := strings.Cut(c.header(copySource), "?versionId=")
	path, err := url.PathUnescape(escaped)
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	switch {
	case err != nil || bucket == "" || key == "":
		return from, fault.InvalidArgument.Errorf("x-amz-copy-source must be BUCKET/KEY, percent-encoded.")
	case versioned && version != nullVersion:
		return from, fault.NotImplemented.Errorf("Versions are not implemented.")
	case c.r.ContentLength > 0:
		return from, fault.InvalidRequest.Errorf("A copy takes no body.")
	}
	from.Name, from.If = key, func(info *object.Info) error {
		if failed, unchanged := c.judge(copySource+"-", info); failed || unchanged {
			return preconditionFailed()
		}
		return nil
	}
	from.Bucket, err = c.openBucket(bucket)
	return from, cmp.Or(err, checkKey(key))
}

func (c *call) replaces(header string) (bool, error) {
	switch directive := c.header(header); directive {
	case "", "COPY", "REPLACE":
		return directive == "REPLACE", nil
	default:
		return false, fault.InvalidArgument.Errorf("%s must be COPY or REPLACE.", strings.ToLower(header))
	}
}

func (c *call) copyObject() error {
	from, badSource := c.source()
	given, badAttributes := c.attributes()
	condition, badCondition := c.condition()
	claim, badClaim := c.claim()
	newMetadata, badMetadata := c.replaces("X-Amz-Metadata-Directive")
	newTags, badTags := c.replaces("X-Amz-Tagging-Directive")
	if err := cmp.Or(badSource, badAttributes, badCondition, badClaim, badMetadata, badTags); err != nil {
		return err
	}
	if from.Bucket.Info().Name == c.bucketName && from.Name == c.key && !newMetadata && !newTags && claim.algorithm == nil {
		return fault.InvalidRequest.Errorf("A copy of an object onto itself must change something.")
	}
	if claim.algorithm != nil {
		if err := c.reserve(streamCost); err != nil {
			return err
		}
	}
	var info object.Info
	err := c.keepAlive(func() error {
		sums, err := c.sumSource(&from, span{0, -1}, claim.algorithm)
		if err != nil {
			return err
		}
		info, err = c.bucket.Copy(c.ctx, c.key, from, object.CopyOptions{If: condition, Amend: func(a *object.Attributes) error {
			if newMetadata {
				a.ContentType, a.Headers, a.Metadata = given.ContentType, given.Headers, given.Metadata
			}
			if newTags {
				a.Tags = given.Tags
			}
			if sums != nil {
				a.Checksums = sums
			}
			return nil
		}})
		return err
	})
	if err != nil {
		return err
	}
	return c.reply("CopyObjectResult", copyResult{timestamp(info.Modified), quote(info.ETag), checksumElement(info.Checksums), typeOf(info.Checksums)})
}

// sumSource reads the source for a checksum, if one is wanted, and then ties the copy to
// the data that it read. A length of -1 is to the end.
func (c *call) sumSource(from *object.Source, wanted span, algorithm *checksum.Algorithm) (map[string]string, error) {
	if algorithm == nil {
		return nil, nil
	}
	reader, err := from.Bucket.Open(c.ctx, from.Name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = reader.Close() }()
	info, sum := reader.Info(), algorithm.New()
	if wanted.length < 0 {
		wanted.length = info.Size
	}
	if err := cmp.Or(from.If(&info), reader.SetRange(wanted.offset, wanted.length)); err != nil {
		return nil, err
	}
	if _, err := reader.WriteTo(sum); err != nil {
		return nil, err
	}
	from.If = object.IfVersion(info.Version)
	return map[string]string{algorithm.Name: checksum.Encode(sum.Sum(nil))}, nil
}

func (c *call) sourceRange() (span, error) {
	header := c.header(copySource + "-Range")
	if header == "" {
		return span{0, -1}, nil
	}
	first, last, ok := parseRange(header)
	if !ok || first < 0 || last < 0 || last >= object.MaxSize {
		return span{}, fault.InvalidArgument.Errorf("x-amz-copy-source-range must be bytes=FIRST-LAST, within the source.")
	}
	return span{first, last - first + 1}, nil
}

func (c *call) copyPart() error {
	from, badSource := c.source()
	number, badNumber := c.partNumber()
	wanted, badRange := c.sourceRange()
	if err := cmp.Or(badSource, badNumber, badRange); err != nil {
		return err
	}
	upload, err := c.upload()
	if err != nil {
		return err
	}
	if err := c.reserve(streamCost); err != nil { // its ETag is the MD5 of what is copied
		return err
	}
	var part object.Part
	err = c.keepAlive(func() error {
		algorithm, _ := checksumOf(upload.Attributes.Checksums)
		sums, err := c.sumSource(&from, wanted, algorithm)
		if err != nil {
			return err
		}
		options := object.PutOptions{MD5: true, Attributes: object.Attributes{Checksums: sums}}
		part, err = c.bucket.CopyPart(c.ctx, c.key, upload.ID, number, from, wanted.offset, wanted.length, options)
		return err
	})
	if err != nil {
		return err
	}
	return c.reply("CopyPartResult", copyResult{LastModified: timestamp(part.Modified), ETag: quote(part.ETag), Checksum: checksumElement(part.Checksums)})
}
