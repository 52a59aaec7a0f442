package s3

import (
	"cmp"
	"net/http"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

const (
	maxBatch = 1000
	// batchWidth is how many of a batch's objects are deleted at once.
	batchWidth = 16
)

func (c *call) putObject() error {
	attributes, badAttributes := c.attributes()
	condition, badCondition := c.condition()
	claim, badClaim := c.claim()
	if err := cmp.Or(badAttributes, badCondition, badClaim); err != nil {
		return err
	}
	body, err := c.openData(claim)
	if err != nil {
		return err
	}
	if err := c.reserveStream(body.most()); err != nil {
		return err
	}
	info, err := c.bucket.Put(c.ctx, c.key, body, object.PutOptions{Attributes: attributes, If: condition, MD5: true, Finish: body.finish})
	if err != nil {
		return err
	}
	c.setHeader("ETag", quote(info.ETag))
	c.setChecksumAndType(info.Checksums)
	return c.done(http.StatusOK)
}

func (c *call) deleteObject() error {
	condition, err := c.condition()
	if err != nil {
		return err
	}
	if err := c.bucket.Delete(c.ctx, c.key, condition); err != nil {
		return err
	}
	return c.done(http.StatusNoContent)
}

type batchItem struct {
	Key                    string
	VersionID              string `xml:"VersionId"`
	ETag                   *string
	LastModifiedTime, Size *struct{}
}

type batchOutcome struct {
	Key           text
	Code, Message string `xml:",omitempty"`
}

func (c *call) deleteObjects() error {
	var request struct {
		Quiet  bool
		Object []batchItem
	}
	if err := c.readXML("Delete", &request); err != nil {
		return err
	}
	if len(request.Object) == 0 || len(request.Object) > maxBatch {
		return fault.MalformedXML.Errorf("A batch names from 1 to %d objects.", maxBatch)
	}
	var result struct{ Deleted, Error []batchOutcome }
	for i, err := range c.deleteAll(request.Object) {
		key := text(request.Object[i].Key)
		if err != nil {
			f := c.explain(err)
			result.Error = append(result.Error, batchOutcome{key, f.Name, f.Message})
		} else if !request.Quiet {
			result.Deleted = append(result.Deleted, batchOutcome{Key: key})
		}
	}
	if err := c.ctx.Err(); err != nil {
		return err
	}
	return c.reply("DeleteResult", result)
}

// deleteAll tries no more items once the store has failed one, or each would wait out its timeout.
func (c *call) deleteAll(items []batchItem) []error {
	errs := make([]error, len(items))
	group, sound := errgroup.WithContext(c.ctx)
	group.SetLimit(batchWidth)
	for i, item := range items {
		group.Go(func() error {
			if sound.Err() != nil {
				errs[i] = fault.ServiceUnavailable.Errorf("It was not tried, as the store failed to delete another object.")
				return nil
			}
			if errs[i] = c.deleteItem(item); errs[i] != nil && storeFailed(c.explain(errs[i]).Status) {
				return errs[i]
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		c.gateway.cfg.Logger.Warn("a batch of deletes failed in part", "id", c.id, "bucket", c.bucketName, "error", err)
	}
	return errs
}

func (c *call) deleteItem(item batchItem) error {
	if (item.VersionID != "" && item.VersionID != nullVersion) || item.LastModifiedTime != nil || item.Size != nil {
		return fault.NotImplemented.Errorf("Deleting by version, time or size is not implemented.")
	}
	if err := checkKey(item.Key); err != nil {
		return err
	}
	var condition object.Condition
	if item.ETag != nil {
		condition = ifMatch(*item.ETag)
	}
	return c.bucket.Delete(c.ctx, item.Key, condition)
}
