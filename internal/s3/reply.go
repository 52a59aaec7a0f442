package s3

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

const namespace = "http://s3.amazonaws.com/doc/2006-03-01/"

// clientLeft is never sent. It keeps a client's going away apart from our own failures.
var clientLeft = fault.Code{Name: "ClientClosedRequest", Status: 499}

// storeFaults says what clients are told of the store's errors. The first match counts.
var storeFaults = []struct {
	err     error
	code    fault.Code
	message string
}{
	{client.ErrOutcomeUnknown, fault.ServiceUnavailable, "The store did not confirm the change, which may or may not have been made."},
	{object.ErrNoBucket, fault.NoSuchBucket, "The specified bucket does not exist"},
	{object.ErrNoUpload, fault.NoSuchUpload, "There is no such upload. It may have been completed or aborted."},
	{object.ErrBucketExists, fault.BucketAlreadyOwnedByYou, "The bucket exists, and this access key can use it."},
	{object.ErrNotEmpty, fault.BucketNotEmpty, "The bucket still holds objects."},
	{object.ErrBadPart, fault.InvalidPart, "A part was not uploaded, or has another ETag."},
	{object.ErrGone, fault.ServiceUnavailable, "The object was replaced while it was read."},
	{object.ErrNotFound, fault.NoSuchKey, "The specified key does not exist."},
	{object.ErrConflict, fault.ConditionalRequestConflict, "Another request changed the object meanwhile. Try again."},
	{client.ErrNoSpace, fault.InsufficientStorage, "The store's drives are full."},
	{client.ErrUnavailable, fault.ServiceUnavailable, "Too few of the store's drives answered. Nothing was changed."},
	{client.ErrCorrupt, fault.InternalError, "The stored data is damaged."},
	{client.ErrDenied, fault.InternalError, "The cluster refuses the gateway's own credential."},
	{access.ErrSeal, fault.InternalError, "This gateway lacks the seal that the access key was made with."},
}

// explain puts an error in S3's terms. The store's own words name drives, so they go only to the log.
func (c *call) explain(err error) *fault.Error {
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return f
	}
	if errors.Is(err, errClientGone) || c.ctx.Err() != nil {
		return &fault.Error{Code: clientLeft, Message: "The client closed the connection."}
	}
	for _, known := range storeFaults {
		if errors.Is(err, known.err) {
			return &fault.Error{Code: known.code, Message: known.message}
		}
	}
	if errors.Is(err, object.ErrInvalid) {
		return &fault.Error{Code: fault.InvalidArgument, Message: err.Error()}
	}
	return &fault.Error{Code: fault.InternalError, Message: "The request failed. The gateway's log has the cause, under the request's id."}
}

func (c *call) fail(f *fault.Error) {
	h := c.wire.w.Header()
	unsatisfied := h["Content-Range"]
	if clear(h); f.Status == http.StatusRequestedRangeNotSatisfiable {
		h["Content-Range"] = unsatisfied
	}
	if c.grant == nil { // a stranger keeps neither a connection nor our attention
		c.setHeader("Connection", "close")
	} else {
		c.wire.drain()
	}
	_ = c.sendXML(f.Status, xml.Name{Local: "Error"}, struct {
		Code, Message string
		BucketName    text `xml:",omitempty"`
		Key           text `xml:",omitempty"`
		Resource      text
		RequestID     string `xml:"RequestId"`
	}{f.Name, f.Message, text(c.bucketName), text(c.key), text(c.r.URL.Path), c.id})
}

func (c *call) setHeader(name, value string) { c.wire.w.Header()[name] = []string{value} }

// done answers without a body.
func (c *call) done(status int) error {
	c.wire.begin(status)
	return nil
}

// reply answers with an XML document.
func (c *call) reply(root string, document any) error {
	return c.sendXML(http.StatusOK, xml.Name{Space: namespace, Local: root}, document)
}

func (c *call) sendXML(status int, root xml.Name, document any) error {
	var body bytes.Buffer
	if !c.promised {
		body.WriteString(xml.Header)
	}
	if err := xml.NewEncoder(&body).EncodeElement(document, xml.StartElement{Name: root}); err != nil {
		return err
	}
	if !c.promised {
		c.setHeader("Content-Type", "application/xml")
		c.setHeader("Content-Length", strconv.Itoa(body.Len()))
		c.wire.begin(status)
	}
	_, err := c.wire.Write(body.Bytes())
	return err
}

// keepAlive runs work that may outlast a client's read timeout. Like S3, it then sends
// a 200 and white space, and the outcome, even an error, follows as the document. Clients
// expect that only of copies and completions. work must not touch the response.
func (c *call) keepAlive(work func() error) error {
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for filler := xml.Header; ; filler = " " {
			select {
			case <-stop:
				return
			case <-time.After(c.gateway.cfg.patience / 3):
			}
			if !c.promised {
				c.promised = true
				c.setHeader("Content-Type", "application/xml")
				c.wire.begin(http.StatusOK)
			}
			_, _ = c.wire.Write([]byte(filler)) // a failure ends the request's context
			_ = c.wire.control.Flush()
		}
	}()
	defer func() { close(stop); <-stopped }()
	return work()
}

// text is a name in XML. Where encoding/xml would put U+FFFD for a control character,
// and so name another object, it writes a character reference, as S3 does.
type text string

func (t text) MarshalXML(e *xml.Encoder, start xml.StartElement) error {
	var escaped strings.Builder
	for _, r := range string(t) {
		switch r {
		case '&':
			escaped.WriteString("&amp;")
		case '<':
			escaped.WriteString("&lt;")
		case '>':
			escaped.WriteString("&gt;")
		default:
			if r < ' ' || r == 0xfffe || r == 0xffff {
				fmt.Fprintf(&escaped, "&#x%x;", r)
			} else {
				escaped.WriteRune(r)
			}
		}
	}
	return e.EncodeElement(struct {
		Inner string `xml:",innerxml"`
	}{escaped.String()}, start)
}

// timestamp is to the second, so that a listing agrees with the header Last-Modified.
func timestamp(t time.Time) string {
	return t.UTC().Truncate(time.Second).Format("2006-01-02T15:04:05.000Z")
}

func quote(etag string) string { return `"` + etag + `"` }

func unquote(etag string) string { return strings.Trim(etag, `" `) }

type owner struct{ ID, DisplayName string }

func (c *call) bucketOwner() *owner {
	name := c.bucket.Info().Owner
	return &owner{name, name}
}

// storeFailed reports whether a status is for the operator to look into.
func storeFailed(status int) bool {
	return status >= http.StatusInternalServerError && status != http.StatusNotImplemented
}
