package replica

import "bytes"

// merger walks the listings in a view together, in the order they were asked for.
type merger struct {
	pages   view
	reverse bool
	at      []int
	// horizon is the last key that every listing reaches, or nil if they all
	// finished. Past it, a key that is missing from a listing may still be on that drive.
	horizon []byte
}

func newMerger(pages view, reverse bool) *merger {
	m := &merger{pages: pages, reverse: reverse, at: make([]int, len(pages.peers))}
	for i := range pages.peers {
		if p := &pages.peers[i]; p.ok() && p.reply.More {
			if last := p.reply.Listed[len(p.reply.Listed)-1].Key; m.horizon == nil || m.before(last, m.horizon) {
				m.horizon = last
			}
		}
	}
	return m
}

func (m *merger) before(a, b []byte) bool {
	if m.reverse {
		a, b = b, a
	}
	return bytes.Compare(a, b) < 0
}

func (m *merger) head(i int) (Listed, bool) {
	if p := &m.pages.peers[i]; p.ok() && m.at[i] < len(p.reply.Listed) {
		return p.reply.Listed[m.at[i]], true
	}
	return Listed{}, false
}

// next returns the next key, or nil after the horizon. It leaves each drive's
// version of that key, and its value if that was listed, in the view, as if the key had been collected.
func (m *merger) next() (key []byte) {
	for i := range m.at {
		if head, ok := m.head(i); ok && (key == nil || m.before(head.Key, key)) {
			key = head.Key
		}
	}
	if key == nil || (m.horizon != nil && m.before(m.horizon, key)) {
		return nil
	}
	for i := range m.at {
		reply := &m.pages.peers[i].reply
		reply.Record = Record{}
		if head, ok := m.head(i); ok && bytes.Equal(head.Key, key) {
			if reply.Record.Version = head.Version; m.at[i] < len(reply.Values) {
				reply.Record = reply.Values[m.at[i]]
			}
			m.at[i]++
		}
	}
	return key
}

// holder returns the nearest drive that has this version.
func (v view) holder(version []byte) *peer {
	for i := range v.peers {
		if p := &v.peers[i]; p.ok() && bytes.Equal(p.reply.Record.Version, version) {
			return p
		}
	}
	return nil
}
