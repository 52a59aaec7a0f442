package mount

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"
)

// model is a file as a plain slice.
type model []byte

func (m *model) truncate(size int) {
	*m = append((*m)[:min(size, len(*m))], make([]byte, max(0, size-len(*m)))...)
}

func (m *model) write(p []byte, offset int) {
	if len(p) > 0 {
		m.truncate(max(len(*m), offset+len(p)))
		copy((*m)[offset:], p)
	}
}

func (m *model) slice(offset, length int) []byte {
	return (*m)[min(offset, len(*m)):min(offset+length, len(*m))]
}

func noise(rng *rand.Rand, size int) []byte {
	p := make([]byte, size)
	for i := range p {
		p[i] = byte(1 + rng.IntN(255)) // never a hole's zero
	}
	return p
}

func TestBufferAgainstModel(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		stored := model(noise(rng, rng.IntN(300)))
		want, b := model(bytes.Clone(stored)), cleanBuffer(int64(len(stored)))
		for step := range 300 {
			offset, length := rng.IntN(400), rng.IntN(1+rng.IntN(80))
			switch rng.IntN(30) {
			case 0:
				stored.truncate(int(b.kept))
				for at, run := range b.runs {
					data, _ := io.ReadAll(run)
					stored.write(data, int(at))
				}
				if stored.truncate(int(b.size)); !bytes.Equal(stored, want) {
					t.Fatalf("seed %d, step %d: stored %v, want %v", seed, step, stored, want)
				}
				b = cleanBuffer(b.size)
			case 1, 2:
				b.truncate(int64(offset))
				want.truncate(offset)
			default:
				p := noise(rng, length)
				b.write(p, int64(offset))
				want.write(p, offset)
				clear(p) // the kernel reuses its buffers
			}
			checkBuffer(t, &b)
			offset, got := rng.IntN(500), noise(rng, rng.IntN(500))
			n, _ := b.read(got, int64(offset), func(p []byte, at int64) error {
				copy(p, stored[at:int(at)+len(p)])
				return nil
			})
			if !bytes.Equal(got[:n], want.slice(offset, len(got))) || (!b.changed && !bytes.Equal(stored, want)) {
				t.Fatalf("seed %d, step %d: read %v at %d of %v; changed is %v", seed, step, got[:n], offset, want, b.changed)
			}
		}
	}
}

func checkBuffer(t *testing.T, b *buffer) {
	t.Helper()
	var end, held int64
	for _, e := range b.extents {
		if e.offset < end || len(e.data) == 0 {
			t.Fatalf("extents overlap, or one is empty: %v", b.extents)
		}
		end, held = e.end(), held+int64(len(e.data))+extentCost
	}
	if end > b.size || b.kept > b.size || held != b.held {
		t.Fatalf("%d bytes held up to %d, in %+v", held, end, b)
	}
}

func TestBufferJoinsSequentialWrites(t *testing.T) {
	b, block := cleanBuffer(8*maxExtent), make([]byte, 4096)
	for offset := int64(0); offset < 3*maxExtent; offset += 4096 {
		b.write(block, offset)
	}
	runs := 0
	for range b.runs {
		runs++
	}
	if len(b.extents) != 3 || runs != 1 {
		t.Errorf("%d extents in %d runs, want 3 in 1", len(b.extents), runs)
	}
	_, err := b.read(make([]byte, 2*maxExtent), 100, func([]byte, int64) error { return io.ErrUnexpectedEOF })
	if err != nil {
		t.Error("a read of overwritten data went to the store")
	}
}
