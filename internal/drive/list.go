package drive

import (
	"slices"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// elementFraming is the most that a key or version takes in a reply beyond
// its bytes.
const elementFraming = 4

// arenaSize holds the keys, versions and tags of a usual page.
const arenaSize = 16 << 10

// list serves GETKEYRANGE, leaving out forbidden keys.
func (r *request) list() error {
	whole, err := r.span()
	if err != nil {
		return err
	}
	in, listable := r.Body.Range, r.grant(kinetic.PermRange)
	// A version is part of the record, which takes READ to see.
	readable := r.grant(kinetic.PermRead)
	p := pages.Get().(*page)
	r.page, p.limit, p.withVersions = p, maxListed, in.WithVersions && r.extended()
	if p.withVersions {
		p.limit, p.valuesFor = maxListedExtended, int(in.ValuesFor)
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
		r.reply.Body.Range, r.replySize, r.replyValue = &p.Range, p.size, p.values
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
	values []byte
}

// reset empties the page, and keeps its memory.
func (p *page) reset() {
	clear(p.Keys)
	clear(p.Versions)
	clear(p.Tags)
	*p = page{
		Range: kinetic.Range{Keys: p.Keys[:0], Versions: p.Versions[:0], Tags: p.Tags[:0], Sizes: p.Sizes[:0]},
		arena: p.arena[:0], values: p.values[:0],
	}
}

// addValue follows add. Values end at the first that does not fit or cannot be read.
func (p *page) addValue(tag []byte, size int, read func() ([]byte, error)) {
	framed := len(tag) + 2*elementFraming
	if len(p.Sizes) >= p.valuesFor {
		return
	}
	if len(p.values)+size > kinetic.MaxValueSize || p.size+framed > maxListedBytes {
		p.valuesFor = 0
		return
	}
	value, err := read()
	if err != nil {
		p.valuesFor = 0
		return
	}
	p.size += framed
	p.Tags, p.Sizes, p.values = append(p.Tags, p.keep(tag)), append(p.Sizes, uint32(size)), append(p.values, value...)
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
		p.arena = make([]byte, 0, max(p.size, arenaSize))
	}
	start := len(p.arena)
	p.arena = append(p.arena, b...)
	return p.arena[start:]
}
