package s3

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/object"
)

// span is some of an object's bytes.
type span struct{ offset, length int64 }

func (c *call) headObject() error {
	info, err := c.bucket.Stat(c.ctx, c.key)
	if err != nil {
		return err
	}
	status, _, err := c.describe(&info)
	if err != nil {
		return err
	}
	return c.done(status)
}

func (c *call) getObject() error {
	reader, err := c.bucket.Open(c.ctx, c.key)
	if err != nil {
		return err
	}
	defer func() { _ = reader.Close() }()
	info := reader.Info()
	status, wanted, err := c.describe(&info)
	if err != nil {
		return err
	}
	if wanted.length == 0 {
		return c.done(status)
	}
	if err := c.reserveStream(info.Size); err != nil {
		return err
	}
	if err := reader.SetRange(wanted.offset, wanted.length); err != nil {
		return err
	}
	sent, err := reader.WriteTo(download{&c.wire, status})
	if err == nil && sent != wanted.length {
		err = io.ErrUnexpectedEOF
	}
	return err
}

// download holds the status back until there is data, so that a failure before then is told as one.
type download struct {
	wire   *wire
	status int
}

func (d download) Write(p []byte) (int, error) {
	if d.wire.status == 0 {
		d.wire.begin(d.status)
	}
	return d.wire.Write(p)
}

// describe sets the headers of a GET or a HEAD, and says what is to be sent.
func (c *call) describe(info *object.Info) (status int, wanted span, err error) {
	failed, unchanged := c.judge("", info)
	if failed {
		return 0, wanted, preconditionFailed()
	}
	c.setHeader("ETag", quote(info.ETag))
	c.setHeader("Last-Modified", info.Modified.UTC().Format(http.TimeFormat))
	if c.setAttributes(info.Attributes); unchanged {
		return http.StatusNotModified, wanted, nil
	}
	wanted, partial, err := c.wanted(info)
	if err != nil {
		c.setHeader("Content-Range", fmt.Sprintf("bytes */%d", info.Size))
		return 0, wanted, err
	}
	c.setHeader("Accept-Ranges", "bytes")
	c.setHeader("Content-Length", strconv.FormatInt(wanted.length, 10))
	if partial {
		c.setHeader("Content-Range", fmt.Sprintf("bytes %d-%d/%d", wanted.offset, wanted.offset+wanted.length-1, info.Size))
		return http.StatusPartialContent, wanted, nil
	}
	if strings.EqualFold(c.header("X-Amz-Checksum-Mode"), "ENABLED") {
		c.setChecksumAndType(info.Checksums)
	}
	return http.StatusOK, wanted, nil
}

// wanted applies a part's number or a range. Like S3, it ignores a Range that is not one range.
func (c *call) wanted(info *object.Info) (wanted span, partial bool, err error) {
	whole, header := span{0, info.Size}, c.header("Range")
	if c.query.Has("partNumber") {
		if header != "" {
			return whole, false, fault.InvalidRequest.Errorf("A request takes a Range or a partNumber, not both.")
		}
		wanted, err = c.wantedPart(info)
		return wanted, wanted.length > 0, err
	}
	first, last, ok := parseRange(header)
	validator := c.header("If-Range")
	switch {
	case !ok, validator != "" && validator != quote(info.ETag) && validator != info.Modified.UTC().Format(http.TimeFormat):
		return whole, false, nil
	case first < 0:
		first, last = max(info.Size-last, 0), info.Size-1
	case last < 0 || last >= info.Size:
		last = info.Size - 1
	}
	if first >= info.Size {
		return whole, false, fault.InvalidRange.Errorf("The range is outside the object's %d bytes.", info.Size)
	}
	return span{first, last - first + 1}, true, nil
}

// parseRange gives -1 for an end that is left out.
func parseRange(header string) (first, last int64, ok bool) {
	spec, inBytes := strings.CutPrefix(header, "bytes=")
	from, to, dashed := strings.Cut(spec, "-")
	end := func(text string) (int64, bool) {
		if text == "" {
			return -1, true
		}
		n, err := strconv.ParseUint(text, 10, 63)
		return int64(n), err == nil || errors.Is(err, strconv.ErrRange)
	}
	first, firstOK := end(from)
	last, lastOK := end(to)
	return first, last, inBytes && dashed && firstOK && lastOK && from+to != "" && (last < 0 || first <= last)
}

func (c *call) wantedPart(info *object.Info) (wanted span, err error) {
	number, err := c.partNumber()
	if err != nil {
		return wanted, err
	}
	sizes := info.PartSizes
	if len(sizes) == 0 {
		sizes = []int64{info.Size}
	} else {
		c.setHeader("X-Amz-Mp-Parts-Count", strconv.Itoa(len(sizes)))
	}
	if number > len(sizes) {
		return wanted, fault.InvalidPartNumber.Errorf("The object's last part is number %d.", len(sizes))
	}
	for _, size := range sizes[:number] {
		wanted = span{wanted.offset + wanted.length, size}
	}
	return wanted, nil
}
