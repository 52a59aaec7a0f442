package object

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
)

// model does random operations on a world and on plain strings.
type model struct {
	*world
	rng     *rand.Rand
	objects map[string]string
}

func TestModel(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := model{newWorld(t), rand.New(rand.NewPCG(seed, 0)), map[string]string{}}
			for i := range 150 {
				m.step()
				if i%10 == 0 {
					m.checkTidy()
				}
				equal(t, m.contents(), m.objects)
				m.readRange()
			}
			must(t, m.Purge(t.Context()))
			m.checkTidy()
			equal(t, len(m.data.keys)+len(m.s.writes)+len(m.s.readAhead), 0)
		})
	}
}

func (m model) name() string { return string(rune('a' + m.rng.IntN(4))) }

func (m model) size() int { return m.rng.IntN([]int{4, 12, 40, 200}[m.rng.IntN(4)]) }

// expect reports whether the objects exist, and checks that err agrees.
func (m model) expect(err error, names ...string) bool {
	m.Helper()
	for _, name := range names {
		if _, ok := m.objects[name]; !ok {
			fails(m.T, err, ErrNotFound)
			return false
		}
	}
	must(m.T, err)
	return true
}

func (m model) step() {
	ctx, x, y := m.Context(), m.name(), m.name()
	switch m.rng.IntN(11) {
	case 0:
		m.objects[x] = noise(m.rng, m.size())
		m.put(x, m.objects[x])
	case 1:
		must(m.T, m.Delete(ctx, x, nil))
		delete(m.objects, x)
	case 2:
		if m.expect(errOf(m.Copy(ctx, x, Source{Name: y}, CopyOptions{})), y) {
			m.objects[x] = m.objects[y]
		}
	case 3:
		if m.expect(errOf(m.Rename(ctx, x, Source{Name: y}, CopyOptions{})), y) && x != y {
			m.objects[x] = m.objects[y]
			delete(m.objects, y)
		}
	case 4:
		if m.expect(m.Exchange(ctx, x, y), x, y) {
			m.objects[x], m.objects[y] = m.objects[y], m.objects[x]
		}
	case 5:
		m.multipart(x)
	default:
		m.edit(x)
	}
}

func resized(data string, size int) string {
	return data[:min(size, len(data))] + strings.Repeat("\x00", max(size-len(data), 0))
}

func (m model) edit(name string) {
	e, data := Edit{Create: true}, m.objects[name]
	if size := m.size(); m.rng.IntN(6) == 0 {
		e.Truncate, data = new(int64(size)), resized(data, size)
	}
	for range m.rng.IntN(6) {
		offset, patch := m.size(), noise(m.rng, m.size()/3)
		p := Patch{int64(offset), strings.NewReader(patch)}
		if m.rng.IntN(5) == 0 {
			p.Offset, offset = AtEnd, len(data)
		}
		if e.Patches = append(e.Patches, p); patch != "" {
			data = resized(data, offset) + patch + data[min(offset+len(patch), len(data)):]
		}
	}
	if size := m.size(); m.rng.IntN(6) == 0 {
		e.Size, data = new(int64(size)), resized(data, size)
	}
	equal(m.T, need(m.Edit(m.Context(), name, e))(m.T).Size, int64(len(data)))
	m.objects[name] = data
}

func (m model) multipart(name string) {
	id, parts := m.upload(name, "left out")
	parts, whole := parts[:0], ""
	for i := range 1 + m.rng.IntN(4) {
		from := m.name()
		data, ok := m.objects[from]
		if start := m.rng.IntN(len(data) + 1); ok {
			data = data[start : start+m.rng.IntN(len(data)-start+1)]
			parts = append(parts, need(m.CopyPart(m.Context(), name, id, 2*i+2, Source{Name: from}, int64(start), int64(len(data)), PutOptions{}))(m.T))
		} else {
			data = noise(m.rng, m.size())
			parts = append(parts, need(m.PutPart(m.Context(), name, id, 2*i+2, strings.NewReader(data), PutOptions{}))(m.T))
		}
		whole += data
	}
	m.collect(ruthless)
	must(m.T, errOf(m.CompleteUpload(m.Context(), name, id, parts, CompleteOptions{})))
	m.objects[name] = whole
}

func (m model) readRange() {
	name := m.name()
	r, err := m.Open(m.Context(), name)
	if !m.expect(err, name) {
		return
	}
	defer r.Close()
	data := m.objects[name]
	offset, buf := m.rng.IntN(len(data)+1), make([]byte, 1+m.size())
	want := data[offset:min(offset+len(buf), len(data))]
	n, err := r.ReadAt(buf, int64(offset))
	if equal(m.T, string(buf[:n]), want); (n < len(buf)) != errors.Is(err, io.EOF) {
		m.Fatalf("ReadAt gave %d of %d bytes, and %v", n, len(buf), err)
	}
	var streamed bytes.Buffer
	must(m.T, r.SetRange(int64(offset), int64(len(buf))))
	must(m.T, errOf(r.WriteTo(&streamed)))
	equal(m.T, streamed.String(), want)
}

// listing is what pages of these names must add up to.
func listing(names []string, o ListOptions) (entries []string) {
	for _, name := range names {
		rest, ok := strings.CutPrefix(name, o.Prefix)
		before, _, folded := strings.Cut(rest, o.Delimiter)
		if folded = folded && o.Delimiter != ""; folded {
			name = o.Prefix + before + o.Delimiter
		}
		if ok && name > o.After && (!folded || !slices.Contains(entries, name)) {
			entries = append(entries, name)
		}
	}
	return entries
}

func TestListingsOfAwkwardNames(t *testing.T) {
	w, rng := newWorld(t), rand.New(rand.NewPCG(1, 2))
	word := func(most int) (s string) {
		for range rng.IntN(most + 1) {
			s += []string{"/", "\x00", "\x01", "\xff", "a", "."}[rng.IntN(6)]
		}
		return s
	}
	set := map[string]bool{strings.Repeat("\x00", MaxNameSize): true}
	for len(set) < 80 {
		set[word(4)+"/"[:rng.IntN(2)]] = true
		delete(set, "")
	}
	names, twice := slices.Sorted(maps.Keys(set)), []string{}
	for _, name := range names {
		w.put(name, "")
		w.upload(name)
		w.upload(name)
		twice = append(twice, name, name)
	}
	for range 400 {
		first := ListOptions{Prefix: word(1), Delimiter: word(2), After: word(3), Limit: 1 + rng.IntN(9)}
		var objects, uploads []string
		for o, more := first, true; more; more = o.After != "" {
			page := need(w.List(t.Context(), o))(t)
			entries := page.Prefixes
			for _, object := range page.Objects {
				entries = append(entries, object.Name)
			}
			if len(entries) > o.Limit || (page.Next != "" && len(entries) < o.Limit) {
				t.Fatalf("%#v gave a page of %d", o, len(entries))
			}
			objects, o.After = append(objects, slices.Sorted(slices.Values(entries))...), page.Next
		}
		for o, id, more := first, "", true; more; more = o.After != "" {
			page := need(w.Uploads(t.Context(), o, id))(t)
			entries := page.Prefixes
			for _, u := range page.Uploads {
				entries = append(entries, u.Name)
			}
			uploads, o.After, id = append(uploads, slices.Sorted(slices.Values(entries))...), page.Next, page.NextID
		}
		equal(t, objects, listing(names, first))
		equal(t, uploads, listing(twice, first))
	}
}

func TestCosts(t *testing.T) {
	w := newWorld(t)
	var steps atomic.Int64
	b := w.through(func(func()) error { steps.Add(1); return nil })
	b.s.lease = patience * 100
	must(t, b.check(t.Context()))
	cost := func(run func() error) int64 {
		steps.Store(0)
		must(t, run())
		return steps.Load()
	}
	equal(t, cost(func() error { return errOf(b.Put(t.Context(), "0", strings.NewReader("tiny"), PutOptions{MD5: true})) }), 1)
	equal(t, cost(func() error { read(t, b, "0"); return nil }), 1)

	var pages [][2]int64
	for _, each := range []int{100, 1000} {
		for i := range 10 * each {
			w.put(fmt.Sprintf("%d/%d", i/each, i%each), "")
		}
		pages = append(pages, [2]int64{
			cost(func() error { return errOf(b.List(t.Context(), ListOptions{Delimiter: "/"})) }),
			cost(func() error { return errOf(b.List(t.Context(), ListOptions{After: "5/", Limit: 50})) }),
		})
	}
	equal(t, pages, [][2]int64{{12, 51}, {12, 51}})

	w.put("large", long("l", 50))
	before := w.data.writes
	must(t, errOf(w.Rename(t.Context(), "moved", Source{Name: "large"}, CopyOptions{})))
	must(t, errOf(w.Truncate(t.Context(), "moved", MaxSize)))
	must(t, errOf(w.WriteAt(t.Context(), "moved", MaxSize-1, strings.NewReader("z"))))
	equal(t, w.data.writes-before, 1)
	fails(t, errOf(w.Append(t.Context(), "moved", strings.NewReader("z"))), ErrInvalid)
}
