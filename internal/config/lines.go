package config

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

// Lines streams a user's text file of any length, whichever Unicode encoding and line
// ends it was saved with. It holds one line at a time.
type Lines struct {
	source  string
	in      *bufio.Reader
	limit   int
	line    []byte
	number  int
	afterCR bool
}

// NewLines reads lines of up to limit bytes, counted in UTF-8. Errors name source.
// It waits for the first bytes of r, which tell the encoding.
func NewLines(r io.Reader, source string, limit int) *Lines {
	const bufferSize = 64 << 10
	in := bufio.NewReaderSize(&stickyReader{r: r}, bufferSize)
	start, _ := in.Peek(4) // the first read meets the error again
	if enc := detectEncoding(start); enc != nil {
		in = bufio.NewReaderSize(transform.NewReader(in, enc.NewDecoder()), bufferSize)
	}
	return &Lines{source: source, in: in, limit: limit}
}

// Next returns the next line that is not blank, without the white space around it, or
// io.EOF. The line is valid until the next call. A fault in the text is an *Error.
func (l *Lines) Next() ([]byte, error) {
	for {
		if err := l.read(); err != nil {
			return nil, err
		}
		if !utf8.Valid(l.line) {
			return nil, l.Errorf(notUnicode)
		}
		if line := bytes.TrimFunc(l.line, isPadding); len(line) > 0 {
			return line, nil
		}
	}
}

// Errorf returns an *Error in the line that was read last.
func (l *Lines) Errorf(format string, args ...any) error {
	return errorAt(l.source, l.number, format, args...)
}

// isPadding includes the byte-order mark, and the Ctrl-Z with which DOS tools end a file.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\x1a' }

// read fills l.line up to a LF, a CR, a CRLF or the end.
func (l *Lines) read() error {
	l.line = l.line[:0]
	for {
		if _, err := l.in.Peek(1); errors.Is(err, io.EOF) && len(l.line) > 0 {
			l.number++
			return nil
		} else if err != nil {
			return err
		}
		chunk, _ := l.in.Peek(l.in.Buffered())
		restOfCRLF := l.afterCR && chunk[0] == '\n'
		if l.afterCR = false; restOfCRLF {
			_, _ = l.in.Discard(1)
			continue
		}
		text, _, _ := bytes.Cut(chunk, []byte("\n"))
		text, _, _ = bytes.Cut(text, []byte("\r"))
		n := len(text)
		if len(l.line)+n > l.limit {
			l.number++
			return l.Errorf("this line is longer than %v", Size(l.limit))
		}
		l.line = append(l.line, text...)
		if n < len(chunk) {
			l.afterCR = chunk[n] == '\r'
			l.number++
			_, _ = l.in.Discard(n + 1)
			return nil
		}
		_, _ = l.in.Discard(n)
	}
}

// stickyReader repeats its first error, which bufio would report only once.
type stickyReader struct {
	r   io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, _ error) {
	if s.err == nil {
		n, s.err = s.r.Read(p)
	}
	return n, s.err
}
