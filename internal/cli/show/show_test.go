package show

import (
	"encoding/json"
	"math"
	"strings"
	"testing"
)

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{Text("plain 東京"), "plain 東京"},
		{Text("a\x1b[2J\n"), `"a\x1b[2J\n"`},
		{Text("\xff"), `"\xff"`},
		{Text(`"\xff"`), `"\"\\xff\""`},
		{Text("a\u202eb"), `"a\u202eb"`},
		{Lines("a\tb\r\n\xff\u009b'"), "a\tb\\r\n" + `\xff\u009b'`},
		{Line("a\tb\n"), `a\tb\n`},
		{Clip("abcdef", 6), "abcdef"},
		{Clip("abcdefg", 6), "abc..."},
		{Clip("東京東京", 6), "東..."},
		{Bytes(1023), "1023 B"},
		{Bytes(1<<20 - 1), "1.0 MiB"},
		{Bytes(math.MaxUint64), "16.0 EiB"},
		{Usage(1<<20, 4<<20), "1.0 MiB of 4.0 MiB (25%)"},
		{Usage(0, 0), "-"},
		{Bar(0.999), "[###################-]  99%"},
		{Bar(7), "[####################] 100%"},
		{Bar(math.NaN()), "[--------------------]   0%"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestJSONIsPrintableAndUnchanged(t *testing.T) {
	const text = "é\x7f\u009b\u202e\U000e0001"
	encoded, _ := json.Marshal(text)
	var decoded string
	escaped := JSON(encoded)
	if err := json.Unmarshal(escaped, &decoded); err != nil || decoded != text || string(escaped) != `"é\u007f\u009b\u202e\udb40\udc01"` {
		t.Errorf("%s decodes as %q, %v", escaped, decoded, err)
	}
}

func TestTableAlignsAndStreams(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out, "NAME", "NOTE")
	table.Row("東京都", "a\nb\x1b")
	table.Row("e\u0301", "x")
	table.Row("last", "")
	table.Flush()
	if want := "NAME    NOTE\n東京都  a\\nb\\x1b\ne\u0301       x\nlast\n"; out.String() != want {
		t.Errorf("got\n%s\nwant\n%s", out.String(), want)
	}
	out.Reset()
	for range batchRows + 1 {
		table.Row("row")
	}
	if got := strings.Count(out.String(), "\n"); got != batchRows {
		t.Errorf("%d rows were written before Flush, want %d", got, batchRows)
	}
}

func TestScreenAppendsChangedFramesToAPipe(t *testing.T) {
	var out strings.Builder
	screen := NewScreen(&out)
	for _, frame := range []string{"a\n", "a\n", "b\n", ""} {
		if err := screen.Draw(frame); err != nil {
			t.Fatal(err)
		}
	}
	if out.String() != "a\nb\n" {
		t.Errorf("got %q", out.String())
	}
}
