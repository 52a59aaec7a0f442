package s3

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

// S3's limits.
const (
	maxMetadata      = 2 << 10
	maxStoredHeaders = 8 << 10
	maxTags          = 10
	maxTagKey        = 128
	maxTagValue      = 256
)

// storedHeaders come back with an object, as Content-Type does.
var storedHeaders = []string{"Cache-Control", "Content-Disposition", "Content-Encoding", "Content-Language", "Expires"}

// attributes reads those of a new object from the request, and checks its name.
func (c *call) attributes() (a object.Attributes, err error) {
	if !utf8.ValidString(c.key) {
		return a, fault.InvalidURI.Errorf("The key is not UTF-8.")
	}
	a.ContentType = c.header("Content-Type")
	metadata, headers := 0, len(a.ContentType)
	for name, values := range c.r.Header {
		if key, ok := strings.CutPrefix(name, metaPrefix); ok {
			value := strings.Join(values, ",")
			a.Metadata, metadata = with(a.Metadata, strings.ToLower(key), value), metadata+len(key)+len(value)
		} else if value := storedValue(name, values); value != "" {
			a.Headers, headers = with(a.Headers, name, value), headers+len(value)
		}
	}
	if metadata > maxMetadata || headers > maxStoredHeaders {
		return a, fault.MetadataTooLarge.Errorf("An object takes %d bytes of x-amz-meta- headers, and %d of others.", maxMetadata, maxStoredHeaders)
	}
	a.Tags, err = parseTags(c.header("X-Amz-Tagging"))
	return a, err
}

func with(m map[string]string, key, value string) map[string]string {
	if m == nil {
		m = map[string]string{}
	}
	m[key] = value
	return m
}

// storedValue leaves out aws-chunked, which describes the request and not the object.
func storedValue(name string, values []string) string {
	if !slices.Contains(storedHeaders, name) {
		return ""
	}
	value := strings.Join(values, ",")
	if name == "Content-Encoding" {
		codings := slices.DeleteFunc(strings.Split(value, ","), func(coding string) bool { return strings.TrimSpace(coding) == "aws-chunked" })
		value = strings.TrimSpace(strings.Join(codings, ","))
	}
	return value
}

// setAttributes describes an object in the response's headers. The library takes
// metadata that no header can carry, which is counted in its place.
func (c *call) setAttributes(a object.Attributes) {
	c.setHeader("Content-Type", "binary/octet-stream")
	for _, name := range storedHeaders {
		c.setValid(name, a.Headers[name])
	}
	c.setValid("Content-Type", a.ContentType)
	missing := 0
	for key, value := range a.Metadata {
		if name := "x-amz-meta-" + strings.ToLower(key); httpguts.ValidHeaderFieldName(name) && httpguts.ValidHeaderFieldValue(value) {
			c.setHeader(name, value) // in lower case, as clients pass on what they see
		} else {
			missing++
		}
	}
	if missing > 0 {
		c.setHeader("X-Amz-Missing-Meta", strconv.Itoa(missing))
	}
	if len(a.Tags) > 0 {
		c.setHeader("X-Amz-Tagging-Count", strconv.Itoa(len(a.Tags)))
	}
	for name, value := range c.query {
		if header, ok := strings.CutPrefix(name, "response-"); ok {
			c.setValid(http.CanonicalHeaderKey(header), value)
		}
	}
}

func (c *call) setValid(name, value string) {
	if value != "" && httpguts.ValidHeaderFieldValue(value) {
		c.setHeader(name, value)
	}
}

type tag struct{ Key, Value string }

type tagging struct {
	TagSet *tagSet
}

type tagSet struct {
	Tag []tag
}

func parseTags(header string) (map[string]string, error) {
	var tags []tag
	for pair := range strings.SplitSeq(header, "&") {
		key, value, _ := strings.Cut(pair, "=")
		key, badKey := url.QueryUnescape(key)
		value, badValue := url.QueryUnescape(value)
		if cmp.Or(badKey, badValue) != nil {
			return nil, fault.InvalidArgument.Errorf("x-amz-tagging must be encoded as a URL's query is.")
		}
		if pair != "" {
			tags = append(tags, tag{key, value})
		}
	}
	return checkTags(tags)
}

func checkTags(tags []tag) (set map[string]string, err error) {
	if len(tags) > maxTags {
		return nil, fault.InvalidTag.Errorf("An object takes at most %d tags.", maxTags)
	}
	fits := func(s string, limit int) bool {
		return utf8.ValidString(s) && utf8.RuneCountInString(s) <= limit && !strings.ContainsFunc(s, unicode.IsControl)
	}
	for _, t := range tags {
		if _, repeated := set[t.Key]; repeated || t.Key == "" || !fits(t.Key, maxTagKey) || !fits(t.Value, maxTagValue) {
			return nil, fault.InvalidTag.Errorf("The tag %.40q needs a key of its own, of up to %d characters, and a value of up to %d, none of them a control character.",
				t.Key, maxTagKey, maxTagValue)
		}
		set = with(set, t.Key, t.Value)
	}
	return set, nil
}

func (c *call) getTags() error {
	info, err := c.bucket.Stat(c.ctx, c.key)
	if err != nil {
		return err
	}
	var set tagSet
	for _, key := range slices.Sorted(maps.Keys(info.Tags)) {
		set.Tag = append(set.Tag, tag{key, info.Tags[key]})
	}
	return c.reply("Tagging", tagging{&set})
}

func (c *call) putTags() error {
	var request tagging
	if err := c.readXML("Tagging", &request); err != nil {
		return err
	}
	if request.TagSet == nil {
		return fault.MalformedXML.Errorf("The document has no TagSet.")
	}
	tags, err := checkTags(request.TagSet.Tag)
	if err != nil {
		return err
	}
	return c.setTags(tags, http.StatusOK)
}

func (c *call) deleteTags() error { return c.setTags(nil, http.StatusNoContent) }

func (c *call) setTags(tags map[string]string, status int) error {
	_, err := c.bucket.Edit(c.ctx, c.key, object.Edit{Amend: func(a *object.Attributes) error {
		a.Tags = tags
		return nil
	}})
	if err != nil {
		return err
	}
	return c.done(status)
}
