package object

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// format is the first byte of every value in metadataTable, and of every key in dataTable.
const format = 1

// encoder builds a value out of varints, and strings that follow their length.
type encoder struct{ buf []byte }

func newEncoder(size int) *encoder { return &encoder{append(make([]byte, 0, size), format)} }

func (e *encoder) number(n int64) { e.buf = binary.AppendUvarint(e.buf, uint64(n)) }

func (e *encoder) count(n int) { e.number(int64(n)) }

func (e *encoder) id(i id) { e.buf = append(e.buf, i[:]...) }

func (e *encoder) flag(set bool) {
	if set {
		e.number(1)
	} else {
		e.number(0)
	}
}

func (e *encoder) text(s string) {
	e.count(len(s))
	e.buf = append(e.buf, s...)
}

func (e *encoder) bytes(b []byte) {
	e.count(len(b))
	e.buf = append(e.buf, b...)
}

func (e *encoder) time(t time.Time) {
	e.buf = binary.AppendVarint(e.buf, t.Unix())
	e.count(t.Nanosecond())
}

func (e *encoder) pairs(m map[string]string) {
	e.count(len(m))
	for name, value := range m {
		e.text(name)
		e.text(value)
	}
}

// decoder reads what an encoder built. After a fault it returns zeros, and finish says so.
type decoder struct {
	key, buf []byte
	bad      bool
}

func newDecoder(item client.Item) *decoder {
	if len(item.Value) == 0 || item.Value[0] != format {
		return &decoder{key: item.Key, bad: true}
	}
	return &decoder{key: item.Key, buf: item.Value[1:]}
}

func (d *decoder) finish() error {
	if d.bad || len(d.buf) > 0 {
		return fmt.Errorf("%w: the record %q in table %s is not of format %d; a newer kkv may have written it", client.ErrCorrupt, d.key, metadataTable, format)
	}
	return nil
}

func (d *decoder) require(ok bool) bool {
	if !ok {
		d.bad, d.buf = true, nil
	}
	return ok
}

func (d *decoder) number(most int64) int64 {
	n, size := binary.Uvarint(d.buf)
	if !d.require(size > 0 && most >= 0 && n <= uint64(most)) {
		return 0
	}
	d.buf = d.buf[size:]
	return int64(n)
}

// count reads how many things follow, each of which takes at least a byte.
func (d *decoder) count() int { return int(d.number(int64(len(d.buf)))) }

func (d *decoder) flag() bool { return d.number(1) == 1 }

func (d *decoder) uint32() uint32 { return uint32(d.number(math.MaxUint32)) }

func (d *decoder) take(n int) (b []byte) {
	if d.require(n <= len(d.buf)) {
		b, d.buf = d.buf[:n:n], d.buf[n:]
	}
	return b
}

func (d *decoder) id() (i id) {
	copy(i[:], d.take(idSize))
	return i
}

func (d *decoder) bytes() []byte { return d.take(d.count()) }

func (d *decoder) text() string { return string(d.bytes()) }

func (d *decoder) time() time.Time {
	seconds, size := binary.Varint(d.buf)
	if !d.require(size > 0) {
		return time.Time{}
	}
	d.buf = d.buf[size:]
	return time.Unix(seconds, d.number(int64(time.Second-1))).UTC()
}

func (d *decoder) pairs() map[string]string {
	n := d.count()
	if n == 0 {
		return nil
	}
	m := map[string]string{}
	for ; n > 0 && !d.bad; n-- {
		name := d.text()
		m[name] = d.text()
	}
	return m
}
