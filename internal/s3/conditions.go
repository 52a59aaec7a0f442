package s3

import (
	"net/http"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

// nullVersion is the id of an object's only version.
const nullVersion = "null"

func preconditionFailed() error {
	return fault.PreconditionFailed.Errorf("At least one of the pre-conditions you specified did not hold")
}

// matchesETag takes a list or "*". A weak tag counts only if weak is set.
func matchesETag(list, etag string, weak bool) bool {
	for candidate := range strings.SplitSeq(list, ",") {
		if candidate = strings.TrimSpace(candidate); weak {
			candidate = strings.TrimPrefix(candidate, "W/")
		}
		if candidate == "*" || unquote(candidate) == etag {
			return true
		}
	}
	return false
}

// judge applies the four conditions of a read, whose headers begin with prefix. As in
// RFC 9110, an ETag's overrules the date's beside it, and a date that is none is ignored.
func (c *call) judge(prefix string, info *object.Info) (failed, unchanged bool) {
	modifiedSince := func(header string) (modified, asked bool) {
		if header = c.header(prefix + header); header == "" {
			return false, false
		}
		date, err := http.ParseTime(header)
		return info.Modified.Unix() > date.Unix(), err == nil
	}
	if list := c.header(prefix + "If-Match"); list != "" {
		failed = !matchesETag(list, info.ETag, false)
	} else if modified, asked := modifiedSince("If-Unmodified-Since"); asked {
		failed = modified
	}
	if list := c.header(prefix + "If-None-Match"); list != "" {
		unchanged = matchesETag(list, info.ETag, true)
	} else if modified, asked := modifiedSince("If-Modified-Since"); asked {
		unchanged = !modified
	}
	return failed, unchanged
}

// condition returns that of a change, or nil. An empty header is one that cannot hold.
func (c *call) condition() (object.Condition, error) {
	match, matching := c.r.Header["If-Match"]
	noneMatch, absent := c.r.Header["If-None-Match"]
	switch {
	case absent && (matching || strings.Join(noneMatch, ",") != "*"):
		return nil, fault.NotImplemented.Errorf("A write takes If-None-Match only as *, and not beside If-Match.")
	case matching:
		return ifMatch(strings.Join(match, ",")), nil
	case absent:
		return ifAbsent, nil
	}
	return nil, nil
}

func ifAbsent(current *object.Info) error {
	if current != nil {
		return preconditionFailed()
	}
	return nil
}

func ifMatch(list string) object.Condition {
	return func(current *object.Info) error {
		switch {
		case current == nil:
			return object.ErrNotFound
		case !matchesETag(list, current.ETag, false):
			return preconditionFailed()
		}
		return nil
	}
}
