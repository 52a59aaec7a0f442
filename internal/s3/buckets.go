package s3

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

type listedBucket struct{ Name, CreationDate string }

// listBuckets shows only those that the key covers.
func (c *call) listBuckets() error {
	limit, badLimit := c.number("max-buckets", math.MaxInt32)
	after, badToken := c.token()
	if err := cmp.Or(badLimit, badToken); err != nil {
		return err
	} else if limit == 0 {
		return fault.InvalidArgument.Errorf("max-buckets must be at least 1.")
	}
	buckets, err := c.gateway.store.Buckets(c.ctx)
	if err != nil {
		return err
	}
	result := struct {
		Owner                     owner
		Buckets                   struct{ Bucket []listedBucket }
		Prefix, ContinuationToken string `xml:",omitempty"`
	}{Owner: owner{c.grant.Name, c.grant.Name}, Prefix: c.query["prefix"]}
	var listed []listedBucket
	for _, bucket := range buckets {
		if bucket.Name > after && strings.HasPrefix(bucket.Name, result.Prefix) && c.grant.Covers(bucket.Name) {
			listed = append(listed, listedBucket{bucket.Name, timestamp(bucket.Created)})
		}
	}
	if len(listed) > limit {
		listed, result.ContinuationToken = listed[:limit], encodeToken(listed[limit-1].Name)
	}
	result.Buckets.Bucket = listed
	return c.reply("ListAllMyBucketsResult", result)
}

func (c *call) createBucket() error {
	var request struct {
		LocationConstraint string
		Others             []element `xml:",any"`
	}
	if c.r.ContentLength != 0 {
		if err := c.readXML("CreateBucketConfiguration", &request); err != nil {
			return err
		}
	}
	if len(request.Others) > 0 {
		return fault.NotImplemented.Errorf("A bucket's %.40s is not implemented.", request.Others[0].XMLName.Local)
	} else if cmp.Or(request.LocationConstraint, Region) != Region {
		return fault.NotImplemented.Errorf("A bucket spans the cluster, and cannot be kept to a location. Create it with the region %s.", Region)
	}
	_, err := c.gateway.store.CreateBucket(c.ctx, c.bucketName, c.grant.Name)
	if errors.Is(err, object.ErrInvalid) {
		return fault.InvalidBucketName.Errorf("%v", err)
	} else if err != nil {
		return err
	}
	c.setHeader("Location", "/"+c.bucketName)
	return c.done(http.StatusOK)
}

func (c *call) headBucket() error {
	c.setHeader("X-Amz-Bucket-Region", Region)
	return c.done(http.StatusOK)
}

func (c *call) deleteBucket() error {
	if err := c.gateway.store.DeleteBucket(c.ctx, c.bucketName); err != nil {
		return err
	}
	return c.done(http.StatusNoContent)
}

// bucketLocation is empty, which stands for Region.
func (c *call) bucketLocation() error { return c.reply("LocationConstraint", "") }

// bucketVersioning is empty, which says that it was never turned on.
func (c *call) bucketVersioning() error { return c.reply("VersioningConfiguration", "") }
