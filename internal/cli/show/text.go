// Package show writes for people: text that cannot steer a terminal, aligned
// tables, sizes and progress bars.
package show

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Text returns s itself if it is printable, and otherwise s quoted with Go's escapes.
// Text that starts with a quote is quoted too, so no two strings look alike.
func Text(s string) string {
	plain := utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
	if plain && !strings.HasPrefix(s, `"`) {
		return s
	}
	return strconv.Quote(s)
}

// Lines escapes in place what a terminal would not show, but keeps line ends and tabs.
func Lines(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, s[0])
		case r == '\n' || r == '\t' || unicode.IsGraphic(r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		s = s[size:]
	}
	return out.String()
}

var lineBreaks = strings.NewReplacer("\n", `\n`, "\t", `\t`)

// Line is Lines with line ends and tabs escaped as well.
func Line(s string) string { return lineBreaks.Replace(Lines(s)) }

// JSON escapes the characters in encoded JSON that a terminal would not show. The
// standard encoder leaves some of them, such as the one-byte start of an escape sequence.
func JSON(encoded []byte) []byte {
	out := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r < 0x7f || unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
