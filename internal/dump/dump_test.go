package dump

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/config"
)

// sample is version 1 for good: backups in this form must stay readable.
const sample = `{"format":"kkv-export","version":1,"cluster":"c0ffee","time":1798761600}
{"table":"default","kind":"ordered"}
{"key":"<zürich>","value":"two\r\nlines\u001b[2J"}
{"key_base64":"/wA=","value":""}
{"table":"empty","kind":"ordered"}
{"table":"sessions","kind":"hashed"}
{"key":"a","value_base64":"/g=="}
{"tables":3,"keys":3,"sha256":"a550f3d0fbdac16682bbd2d709f2137ed93a5478f14acd50464970c38726c95b"}
`

var sampleContents = transcript{
	"{default false}", `"<zürich>"="two\r\nlines\x1b[2J"`, `"\xff\x00"=""`, "{empty false}", "{sessions true}", `"a"="\xfe"`,
}

type transcript []string

func (t *transcript) Table(table Table, _ bool) error {
	*t = append(*t, fmt.Sprintf("{%s %t}", table.Name, table.Hashed))
	return nil
}

func (t *transcript) Record(r Record) error {
	*t = append(*t, fmt.Sprintf("%q=%q", r.Key, r.Value))
	return nil
}

func read(text string, unverified bool) (got transcript, err error) {
	_, err = Read(Source{Reader: strings.NewReader(text), Name: "file", Unverified: unverified, LooseTable: "loose"}, &got)
	return got, err
}

func isFault(err error) bool {
	_, ok := errors.AsType[*config.Error](err)
	return ok
}

func zipped(text string) string {
	var out bytes.Buffer
	zipper := gzip.NewWriter(&out)
	_, _ = io.WriteString(zipper, text)
	_ = zipper.Close()
	return out.String()
}

func TestWriterKeepsTheFormat(t *testing.T) {
	var out strings.Builder
	w := NewWriter(&out, Header{Cluster: "c0ffee", Time: 1798761600})
	err := errors.Join(
		w.Table(Table{Name: "default"}), w.Record(Record{Key: []byte("<zürich>"), Value: []byte("two\r\nlines\x1b[2J")}), w.Record(Record{Key: []byte("\xff\x00")}),
		w.Table(Table{Name: "empty"}), w.Table(Table{Name: "sessions", Hashed: true}), w.Record(Record{Key: []byte("a"), Value: []byte("\xfe")}), w.Finish())
	if err != nil || out.String() != sample {
		t.Errorf("got %v and\n%s", err, &out)
	}
}

func TestTheDigestCoversModesAndExpiry(t *testing.T) {
	var out strings.Builder
	w := NewWriter(&out, Header{})
	err := errors.Join(w.Table(Table{Name: "t", Mode: client.Chain, TTL: 90 * time.Minute}),
		w.Record(Record{Key: []byte("k"), Expires: time.Unix(1798761600, 1)}), w.Finish())
	if err != nil {
		t.Fatal(err)
	}
	for _, edit := range []struct {
		from, to string
		sound    bool
	}{
		{`"1h30m"`, `"90m"`, true}, {`T00:00:00.000000001Z`, ` 01:00:00.000000001+01:00`, true},
		{`"chain"`, `"primary"`, false}, {`,"mode":"chain"`, ``, false}, {`"1h30m"`, `"1h"`, false}, {`01Z`, `02Z`, false},
	} {
		_, err := read(strings.Replace(out.String(), edit.from, edit.to, 1), false)
		if !strings.Contains(out.String(), edit.from) || (err == nil) != edit.sound {
			t.Errorf("%+v gave %v in\n%s", edit, err, &out)
		}
	}
}

func TestExportsAsPeopleSaveThem(t *testing.T) {
	crlf := strings.ReplaceAll(sample, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(sample)
	for name, text := range map[string]string{
		"clean": sample, "CRLF": crlf, "BOM": "\uFEFF" + sample, "UTF-16LE": little, "UTF-16BE": big, "gzip": zipped(little),
		"blank lines": "\n" + strings.ReplaceAll(sample, "\n", " \n\t\n"), "no last line end": strings.TrimSpace(sample),
		"another encoder": strings.NewReplacer("ü", `\u00FC`, `":`, `": `, "/", `\/`, `"keys":3`, `"keys":3.0`,
			`{"key":"a","value_base64":"/g=="}`, `{"value_base64":"/g", "key_base64":"YQ=="}`).Replace(sample),
	} {
		if got, err := read(text, false); err != nil || !slices.Equal(got, sampleContents) {
			t.Errorf("%s gave %q, %v", name, got, err)
		}
	}
}

func TestEveryTruncationIsDetected(t *testing.T) {
	for _, whole := range []string{strings.TrimSpace(sample), zipped(sample)} {
		for n := range len(whole) {
			if _, err := read(whole[:n], false); !isFault(err) {
				t.Errorf("the first %d bytes of %.10q gave %v", n, whole, err)
			}
		}
	}
}

func TestNoFlippedBitChangesWhatIsRead(t *testing.T) {
	for bit := range 8 * len(sample) {
		damaged := []byte(sample)
		damaged[bit/8] ^= 1 << (bit % 8)
		if got, err := read(string(damaged), false); !isFault(err) && (err != nil || !slices.Equal(got, sampleContents)) {
			t.Errorf("flipping bit %d gave %q, %v", bit, got, err)
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	lines := strings.SplitAfter(sample, "\n")
	with := func(line string) string { return lines[0] + lines[1] + line }
	for text, want := range map[string]string{
		"\n":                                   "file: the export is empty",
		with(""):                               "file:2: the export is truncated",
		with(`{"key":"a`):                      "file:3: this line ends inside",
		with(sample):                           "file:3: a second export starts here",
		sample + sample:                        "file:9: something follows the export's trailer",
		lines[1]:                               "file:1: the export's header is missing",
		lines[0] + lines[2]:                    "file:2: this key comes before any table",
		with(lines[1]):                         "the table default is given twice",
		with("[1]"):                            "not a JSON object",
		with(`{"Key":"a","Value":""}`):         `no field "key"`,
		with(`{"key":"a"}`):                    `the field "value" is missing`,
		with(`{"key":"","value":""}`):          "the key is empty",
		with(`{"key":1,"value":""}`):           "key must be a string in quotes, not 1",
		with(`{"key":"a","value":null}`):       "value must be a string",
		with(`{"key":"a","key":"b"}`):          `"key" is given twice`,
		with(`{"key":"a","key_base64":"YQ"}`):  "both key and key_base64",
		with(`{"key_base64":"!","value":""}`):  "illegal base64",
		with(`{"key":"\ud800","value":""}`):    "half of a \\u surrogate pair",
		with("{\"key\":\"z\xfcrich\"}"):        "file:3: this line is not valid Unicode",
		with(`{"key":"a","value":""},`):        "something follows the JSON object",
		with(`{"table":"a/b","kind":""}`):      "not a table's name",
		with(`{"table":"a","kind":"sorted"}`):  `the kind "sorted"`,
		with(strings.Repeat(" ", maxLine+1)):   "file:3: this line is longer than 8MiB",
		with(`{"key":"a","value":"","ttl":1}`): `unknown field "ttl"`,

		with(`{"table":"a","kind":"hashed","mode":"fast"}`):             `the mode "fast"`,
		with(`{"table":"a","kind":"hashed","ttl":"-1s"}`):               "ttl must be a duration",
		with(`{"key":"a","value":"","expires":"2027-01-01"}`):           "expires must be a time",
		with(`{"key":"a","value":"","expires":"0001-01-01T00:00:00Z"}`): "expires must be a time",

		with(`{"key":` + strings.Repeat("[", 1e5)):                         "not valid JSON",
		with(`{"key":"a","value":"` + strings.Repeat("x", 1<<20+1) + `"}`): "the value has 1048577 bytes",
		strings.Replace(sample, `"version":1`, `"version":2`, 1):           "file:1: the export has version 2",
		strings.Replace(sample, lines[2], "", 1):                           "it should have 3 keys in 3 tables, and has 2 in 3",
		strings.Replace(sample, lines[2]+lines[3], lines[3]+lines[2], 1):   "do not match its digest",
	} {
		if _, err := read(text, false); !isFault(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q gave %v, want %q", text, err, want)
		}
	}
}

func TestUnverifiedLines(t *testing.T) {
	got, err := read(`{"key":"a","value":"\ufffd\\ufffd"}`+"\n"+strings.SplitAfterN(sample, "\n", 6)[5], true)
	if want := (transcript{"{loose false}", `"a"="�\\ufffd"`, "{sessions true}", `"a"="\xfe"`}); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestTheLongestRecordFitsALine(t *testing.T) {
	var out bytes.Buffer
	w := NewWriter(&out, Header{})
	err := errors.Join(w.Table(Table{Name: "t"}), w.Record(Record{Key: make([]byte, 4096), Value: bytes.Repeat([]byte{0x7f}, client.MaxValueSize)}), w.Finish())
	var progress Progress
	if _, checked := Check(t.Context(), Source{Reader: &out}, nil, &progress); err != nil || checked != nil || progress.Bytes.Load() != 4096+client.MaxValueSize {
		t.Errorf("%v, %v, %d bytes", err, checked, progress.Bytes.Load())
	}
}

func TestAFailedExportLeavesTheOldFile(t *testing.T) {
	dir := t.TempDir()
	path, link, broken := filepath.Join(dir, "backup"), filepath.Join(dir, "latest"), errors.New("broken")
	writing := func(text string, result error) func(io.Writer) error {
		return func(out io.Writer) error {
			_, err := io.WriteString(out, text)
			return errors.Join(err, result)
		}
	}
	if err := errors.Join(os.WriteFile(path, []byte("first"), 0o644), os.Symlink(path, link), WriteFile(link, writing("second", nil))); err != nil {
		t.Fatal(err)
	}
	if err := WriteFile(path, writing("third", broken)); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
	text, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	if files, _ := os.ReadDir(dir); string(text) != "second" || info.Mode() != 0o600 || len(files) != 2 {
		t.Errorf("the file holds %q with mode %v, among %v", text, info.Mode(), files)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample, false)
	f.Add(zipped(sample), false)
	f.Add(`{"key":"a","value":""}`, true)
	f.Fuzz(func(t *testing.T, text string, unverified bool) {
		if _, err := read(text, unverified); err != nil && !isFault(err) {
			t.Errorf("%v is not a fault of the file", err)
		}
	})
}
