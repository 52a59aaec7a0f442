package drive

import (
	"slices"
	"sync"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// elementFraming is the most that a key or version takes in a reply beyond
// its bytes.
const elementFraming = 4

// likelyPage is how many keys a page has room for at first.
const likelyPage = 256

// valueBuffers hold the values of listings, and grow to a frame's at most.
var valueBuffers = sync.Pool{New: func() any { return new([]byte) }}

// list serves GETKEYRANGE, leaving out forbidden keys.
func (r *request) list() error {
	whole, err := r.span()
	if err != nil {
		return err
	}
	in, listable := r.Body.Range, r.grant(kinetic.PermRange)
	// A version is part of the record, which takes READ to see.
	readable := r.grant(kinetic.PermRead)
	p := page{limit: maxListed, withVersions: in.WithVersions && r.extended()}
	if p.withVersions {
		p.limit = maxListedExtended
	}
	if p.limit, err = r.maxReturned(p.limit); err != nil {
		return err
	}
	if !listable.any() || p.withVersions && !readable.any() {
		return errDenied
	}
	spans := listable.narrow(whole)
	if in.Reverse {
		slices.Reverse(spans)
	}
	p.prepare(r)
	for i := 0; i < len(spans) && !p.More && err == nil; i++ {
		err = r.drive.store.List(spans[i], in.Reverse, func(record *store.Record, size int, value func() ([]byte, error)) bool {
			if !listable.allows(record.Key) || p.withVersions && !readable.allows(record.Key) {
				return true
			}
			if p.add(record.Key, record.Version) {
				p.addValue(record.Tag, size, value)
			}
			return !p.More
		})
	}
	if err == nil && (len(p.Keys) > 0 || p.withVersions) {
		p.More = p.More && p.withVersions
		if r.reply.Body.Range, r.replySize = &p.Range, p.size; p.values != nil {
			r.replyValue = *p.values
		}
	}
	return err
}

// page collects the keys of one reply.
type page struct {
	kinetic.Range
	limit, valuesFor int
	withVersions     bool

	size   int
	arena  []byte // backs the latest keys, versions and tags
	values *[]byte
}

func (p *page) prepare(r *request) {
	room := min(p.limit, likelyPage)
	if p.Keys = make([][]byte, 0, room); !p.withVersions {
		return
	}
	p.Versions = make([][]byte, 0, room)
	if p.valuesFor = int(r.Body.Range.ValuesFor); p.valuesFor > 0 {
		p.Tags, p.Sizes = make([][]byte, 0, room), make([]uint32, 0, room)
		r.values = valueBuffers.Get().(*[]byte)
		p.values, *r.values = r.values, (*r.values)[:0]
	}
}

// addValue follows add. Values end at the first that does not fit or cannot be read.
func (p *page) addValue(tag []byte, size int, read func() ([]byte, error)) {
	framed := len(tag) + 2*elementFraming
	if len(p.Sizes) >= p.valuesFor {
		return
	}
	if len(*p.values)+size > kinetic.MaxValueSize || p.size+framed > maxListedBytes {
		p.valuesFor = 0
		return
	}
	value, err := read()
	if err != nil {
		p.valuesFor = 0
		return
	}
	p.size += framed
	p.Tags, p.Sizes, *p.values = append(p.Tags, p.keep(tag)), append(p.Sizes, uint32(size)), append(*p.values, value...)
}

// add reports whether there was room for key.
func (p *page) add(key, version []byte) bool {
	size := len(key) + elementFraming
	if p.withVersions {
		size += len(version) + elementFraming
	}
	if len(p.Keys) == p.limit || p.size+size > maxListedBytes {
		p.More = true
		return false
	}
	p.size += size
	p.Keys = append(p.Keys, p.keep(key))
	if p.withVersions {
		p.Versions = append(p.Versions, p.keep(version))
	}
	return true
}

// keep copies b, with one allocation for many calls.
func (p *page) keep(b []byte) []byte {
	if p.arena == nil || len(b) > cap(p.arena)-len(p.arena) {
		p.arena = make([]byte, 0, max(p.size, min(64*p.limit, 8<<10), len(b)))
	}
	start := len(p.arena)
	p.arena = append(p.arena, b...)
	return p.arena[start:]
}
