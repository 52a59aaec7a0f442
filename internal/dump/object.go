package dump

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/config"
)

// maxFields bounds one line's fields.
const maxFields = 32

// object is one line's fields. Reading a field takes it out, and the first fault is
// kept for finish. It exists because encoding/json would let the last of two fields
// win, ignore their case, and mend broken escapes, all in silence.
type object struct {
	fields map[string]json.RawMessage
	err    error
}

func parseObject(line []byte) (*object, error) {
	if line[0] != '{' {
		return nil, errors.New("this line is not a JSON object; an export has one on each line")
	}
	o := &object{fields: map[string]json.RawMessage{}}
	decoder := json.NewDecoder(bytes.NewReader(line))
	_, _ = decoder.Token() // the brace
	for decoder.More() {
		token, err := decoder.Token()
		var value json.RawMessage
		if err == nil {
			err = decoder.Decode(&value)
		}
		if err != nil {
			return nil, syntaxError(err)
		}
		name, _ := token.(string)
		if o.has(name) {
			return nil, fmt.Errorf("the field %.40q is given twice", name)
		}
		if o.fields[name] = value; len(o.fields) > maxFields {
			return nil, fmt.Errorf("this line has more than %d fields", maxFields)
		}
	}
	if _, err := decoder.Token(); err != nil {
		return nil, syntaxError(err)
	}
	if decoder.InputOffset() < int64(len(line)) {
		return nil, errors.New("something follows the JSON object; an export has one on each line")
	}
	return o, nil
}

func syntaxError(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("this line ends inside its JSON object: the export is truncated, or the object is spread over several lines")
	}
	return fmt.Errorf("this line is not valid JSON: %w", err)
}

func (o *object) has(name string) bool { return o.fields[name] != nil }

func (o *object) failf(format string, args ...any) {
	o.err = cmp.Or(o.err, fmt.Errorf(format, args...))
}

func (o *object) take(name string) json.RawMessage {
	raw := o.fields[name]
	if delete(o.fields, name); raw == nil {
		o.failf("the field %q is missing", name)
	}
	return raw
}

func (o *object) text(name string) (text string) {
	raw := o.take(name)
	quoted := bytes.HasPrefix(raw, []byte(`"`))
	if quoted && bytes.IndexByte(raw, '\\') < 0 {
		return string(raw[1 : len(raw)-1]) // the decoder has checked it already
	}
	if !quoted || json.Unmarshal(raw, &text) != nil {
		o.failf("%s must be a string in quotes, not %.40s", name, raw)
	} else if mended(raw, text) {
		o.failf(`%s has half of a \u surrogate pair; give bytes that are not text in base64`, name)
	}
	return text
}

// mended reports whether decoding made replacement characters that raw does not spell.
func mended(raw []byte, text string) bool {
	made := strings.Count(text, "\uFFFD")
	if made == 0 {
		return false
	}
	escapes := bytes.ToLower(bytes.ReplaceAll(raw, []byte(`\\`), nil))
	return made > bytes.Count(raw, []byte("\uFFFD"))+bytes.Count(escapes, []byte(`\ufffd`))
}

func (o *object) number(name string) int64 {
	raw := o.take(name)
	n, err := strconv.ParseInt(strings.TrimSuffix(string(raw), ".0"), 10, 64) // as some encoders spell it
	if err != nil {
		o.failf("%s must be a whole number, not %.40s", name, raw)
	}
	return n
}

// duration is 0 if the field is missing.
func (o *object) duration(name string) time.Duration {
	var d config.Duration
	if o.has(name) && d.Set(o.text(name)) != nil {
		o.failf("%s must be a duration such as 10s, 1h30m or 7d", name)
	}
	return time.Duration(d)
}

// moment is the zero time if the field is missing.
func (o *object) moment(name string) time.Time {
	if !o.has(name) {
		return time.Time{}
	}
	text := o.text(name)
	t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "T", 1)) // as SQL and Python print it
	if err != nil || !time.Unix(0, t.UnixNano()).Equal(t) {
		o.failf("%s must be a time such as 2027-01-01T00:00:00Z, from 1678 to April 2262, not %.40q", name, text)
	}
	return t
}

// data reads whichever is there of NAME and NAME_base64.
func (o *object) data(name string) []byte {
	encoded := name + "_base64"
	if !o.has(encoded) {
		return []byte(o.text(name))
	}
	if o.has(name) {
		o.failf("both %s and %s are given", name, encoded)
	}
	data, err := base64.RawStdEncoding.Strict().DecodeString(strings.TrimRight(o.text(encoded), "="))
	if err != nil {
		o.failf("%s: %w", encoded, err)
	}
	return data
}

// finish returns the first fault. A field that nobody read is one.
func (o *object) finish() error {
	if len(o.fields) > 0 && o.err == nil {
		return fmt.Errorf("unknown field %.40q; if a newer kkv wrote it, import with that", slices.Min(slices.Collect(maps.Keys(o.fields))))
	}
	return o.err
}
