package config

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func readLines(r io.Reader, limit int) (lines []string, err error) {
	for l := NewLines(r, "file", limit); ; {
		line, err := l.Next()
		if err != nil {
			return lines, err
		}
		lines = append(lines, string(line))
	}
}

func TestLinesAsEditorsSaveThem(t *testing.T) {
	want := []string{"a", "zürich 🙂", strings.Repeat("x", 70_000), "b"}
	text := strings.Join(want, "\n")
	crlf := strings.ReplaceAll(text, "\n", "\r\n") + "\r\n"
	for i, variant := range []string{
		text, crlf, "\uFEFF" + crlf, strings.ReplaceAll(text, "\n", "\r"), strings.ReplaceAll(text, "\n", " \n\n\u00a0\t\n "),
		wide("\uFEFF"+crlf, false), wide("\uFEFF"+text, true), wide(text, false), wide(text, true), crlf + "\x1a",
	} {
		for _, r := range []io.Reader{strings.NewReader(variant), iotest.OneByteReader(strings.NewReader(variant))} {
			if got, err := readLines(r, 70_010); !errors.Is(err, io.EOF) || !slices.Equal(got, want) {
				t.Errorf("variant %d gave %.20q, %v", i, got, err)
			}
		}
	}
}

func TestLinesNameTheirFaults(t *testing.T) {
	for text, want := range map[string]string{
		"a\r\n\r\nz\xfcrich":   "file:3: this line is not valid Unicode",
		"a\r\r\n\n123456789\n": "file:4: this line is longer than 8",
	} {
		_, err := readLines(iotest.OneByteReader(strings.NewReader(text)), 8)
		expectFault(t, err, want)
	}
	// This reader fails once, in the look at the first bytes, and then goes on.
	if got, err := readLines(iotest.TimeoutReader(iotest.OneByteReader(strings.NewReader("ab\n"))), 8); !errors.Is(err, iotest.ErrTimeout) || got != nil {
		t.Errorf("a failed read gave %q, %v", got, err)
	}
}
