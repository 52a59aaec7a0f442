package show

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// IsTerminal reports whether a standard stream is a terminal.
func IsTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Screen shows one frame of text after another: on a terminal in place of the last,
// and elsewhere below it, if it differs.
type Screen struct {
	out   io.Writer
	last  string
	lines int // of the last frame, on a terminal
}

// NewScreen returns a Screen that draws on out.
func NewScreen(out io.Writer) *Screen { return &Screen{out: out} }

// InPlace reports whether frames replace each other.
func (s *Screen) InPlace() bool { return IsTerminal(s.out) && os.Getenv("TERM") != "dumb" }

// Draw shows a frame, which is whole lines of printable text. The empty frame erases the last.
func (s *Screen) Draw(frame string) error {
	if frame == s.last {
		return nil
	}
	if s.last = frame; s.InPlace() {
		frame = s.replace(frame)
	}
	_, err := io.WriteString(s.out, frame)
	return err
}

// replace fits the frame to the window: a line that wrapped or scrolled away could
// not be erased later.
func (s *Screen) replace(frame string) string {
	cols, rows, _ := term.GetSize(int(s.out.(*os.File).Fd()))
	cols, rows = cmp.Or(cols, 80), max(cmp.Or(rows, 24), 3)
	var out strings.Builder
	if s.lines > 0 {
		fmt.Fprintf(&out, "\r\x1b[%dA\x1b[J", s.lines)
	}
	total := strings.Count(frame, "\n")
	s.lines = 0
	for line := range strings.Lines(frame) {
		if s.lines++; s.lines == rows-1 && total > s.lines {
			line = fmt.Sprintf("and %d more", total-s.lines+1)
		}
		if fmt.Fprintln(&out, Clip(strings.TrimSuffix(line, "\n"), cols-1)); s.lines == rows-1 {
			break
		}
	}
	return out.String()
}
