package checksum

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"testing"
)

func sum(a *Algorithm, data []byte) []byte {
	h := a.New()
	h.Write(data)
	return h.Sum(nil)
}

func TestCheckValues(t *testing.T) {
	for name, want := range map[string]string{"crc32": "cbf43926", "CRC32C": "e3069283", "x-amz-checksum-crc64nvme": "ae8b14860a799888"} {
		if got := hex.EncodeToString(sum(Find(name), []byte("123456789"))); got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
}

func TestJoinEqualsTheCRCOfTheWhole(t *testing.T) {
	data := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data)
	for _, a := range All {
		if !a.Linear() {
			continue
		}
		var parts []Part
		start := 0
		for _, end := range []int{1, 1, 4096, 70_001, len(data)} {
			parts, start = append(parts, Part{sum(a, data[start:end]), int64(end - start)}), end
			if got, want := a.Join(parts), sum(a, data[:end]); !bytes.Equal(got, want) {
				t.Errorf("%s of %d bytes is %x, want %x", a.Name, end, got, want)
			}
		}
	}
}
