// Package config reads what users write: YAML files, environment variables, and
// sizes, percentages and durations as people spell them.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	unicodeenc "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize bounds a user's file. A topology of 8,192 drives takes under 1 MiB.
const maxFileSize = 4 << 20

const notUnicode = "this line is not valid Unicode; save the file as UTF-8"

// Error is a fault in a user's file or variable, as opposed to a failure of ours.
type Error struct {
	// Source is a file's path or a variable's name.
	Source string
	// Line counts from 1, and is 0 if the fault is not in one line.
	Line int
	Err  error
}

func (e *Error) Error() string {
	if e.Line > 0 {
		return fmt.Sprintf("%s:%d: %v", e.Source, e.Line, e.Err)
	}
	return fmt.Sprintf("%s: %v", e.Source, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

func errorAt(source string, line int, format string, args ...any) error {
	return &Error{Source: source, Line: line, Err: fmt.Errorf(format, args...)}
}

// ReadText returns a text file as UTF-8 with LF line ends, whichever Unicode
// encoding and line ends it was saved with. Its errors are of type *Error.
func ReadText(path string) ([]byte, error) {
	text, err := readBounded(path)
	if err != nil {
		if pathErr, ok := errors.AsType[*os.PathError](err); ok {
			err = pathErr.Err
		}
		return nil, &Error{Source: path, Err: err}
	}
	if enc := detectEncoding(text); enc != nil {
		if text, err = enc.NewDecoder().Bytes(text); err != nil {
			return nil, &Error{Source: path, Err: err}
		}
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	text = bytes.TrimRight(text, "\x1a") // DOS tools end a file with Ctrl-Z
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	return text, checkText(path, text)
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close() //nolint:errcheck // it was only read
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("the file is larger than %v", Size(maxFileSize))
	}
	return data, err
}

// detectEncoding goes by the byte-order mark or, as YAML prescribes, by the zero
// bytes of a first character in ASCII. It returns nil for UTF-8.
func detectEncoding(data []byte) encoding.Encoding {
	at := func(offset int, prefix string) bool {
		return len(data) > offset && bytes.HasPrefix(data[offset:], []byte(prefix))
	}
	switch {
	case at(0, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case at(0, "\xff\xfe\x00\x00"), at(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case at(0, "\xfe\xff"), at(0, "\x00"):
		return unicodeenc.UTF16(unicodeenc.BigEndian, unicodeenc.IgnoreBOM)
	case at(0, "\xff\xfe"), at(1, "\x00"):
		return unicodeenc.UTF16(unicodeenc.LittleEndian, unicodeenc.IgnoreBOM)
	}
	return nil
}

// checkText refuses legacy code pages, which cannot be told apart, and binary files.
func checkText(path string, text []byte) error {
	line := 1
	for _, r := range string(text) {
		switch {
		case r == '\n':
			line++
		case r == utf8.RuneError:
			return errorAt(path, line, notUnicode)
		case unicode.IsControl(r) && r != '\t':
			return errorAt(path, line, "this line holds the control character %U; is it a text file?", r)
		}
	}
	return nil
}
