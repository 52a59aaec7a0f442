package kinetic

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
)

// TestTranscripts reads conversations recorded with Seagate's simulator: files
// of JSON lines, each with a whole frame in hex.
func TestTranscripts(t *testing.T) {
	dir := os.Getenv("KKV_TEST_TRANSCRIPTS")
	if dir == "" {
		t.Skip("KKV_TEST_TRANSCRIPTS is not set")
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*.jsonl"))
	unverified, frames, identical := map[string]int{}, 0, 0
	for _, file := range files {
		data, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for line := range bytes.Lines(data) {
			var record struct{ From, Hex, Note string }
			if err := json.Unmarshal(line, &record); err != nil {
				t.Fatal(err)
			}
			f, same := recode(t, filepath.Base(file)+": "+record.Note, unhex(t, record.Hex))
			if frames++; same {
				identical++
			}
			key := FactoryKey
			if f.Identity == 2 {
				key = "secret-2"
			}
			if f.HMAC != nil && !NewSigner(f.Identity, []byte(key)).Verify(&f) {
				unverified[filepath.Base(file)+" "+record.From]++
			}
		}
	}
	t.Logf("%d frames, of which %d re-encode byte for byte", frames, identical)
	if want := map[string]int{"bad-hmac.jsonl client": 2, "p2p-identity-peer-leg.jsonl client": 1}; !maps.Equal(unverified, want) {
		t.Errorf("bad signatures: %v, want %v", unverified, want)
	}
}

// recode decodes and encodes a frame, and reports whether no byte changed.
func recode(t *testing.T, name string, raw []byte) (Frame, bool) {
	f, err := ReadFrame(bufio.NewReader(bytes.NewReader(raw)))
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	if again, err := f.Append(nil); err != nil || !bytes.Equal(again, raw) {
		t.Errorf("%s: envelope changed (%v)\n got %.200x\nwant %.200x", name, err, again, raw)
	}
	var c Command
	if err := c.Decode(f.Command); err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	again := c.Append(nil)
	if !alike(f.Command, again, "") {
		t.Errorf("%s: command changed\n got %.300x\nwant %.300x", name, again, f.Command)
	}
	return f, bytes.Equal(again, f.Command)
}

// droppedIfEmpty lists, by field numbers, the length-delimited fields whose
// presence means nothing: the body, a status's message, and the status of a
// push's operation with its message.
var droppedIfEmpty = map[string]bool{".2": true, ".3.2": true, ".2.4.2.7": true, ".2.4.2.7.2": true}

// alike reports whether ours is theirs, field for field, but for explicit zero
// numbers and droppedIfEmpty. It knows nothing of our codec.
func alike(theirs, ours []byte, parent string) bool {
	for len(theirs) > 0 && !bytes.Equal(theirs, ours) {
		num, typ, n := protowire.ConsumeField(theirs)
		if n < 0 {
			return false
		}
		field, tagSize := theirs[:n], protowire.SizeTag(num)
		theirs = theirs[n:]
		path := fmt.Sprintf("%s.%d", parent, num)
		ourNum, ourTyp, ourN := protowire.ConsumeField(ours)
		switch {
		case bytes.HasPrefix(ours, field):
			ours = ours[n:]
		case ourN > 0 && ourNum == num && typ == protowire.BytesType && ourTyp == typ:
			a, _ := protowire.ConsumeBytes(field[tagSize:])
			b, _ := protowire.ConsumeBytes(ours[tagSize:])
			if !alike(a, b, path) {
				return false
			}
			ours = ours[ourN:]
		case field[tagSize] != 0 || (typ != protowire.VarintType && !droppedIfEmpty[path]):
			return false
		}
	}
	return bytes.Equal(theirs, ours)
}
