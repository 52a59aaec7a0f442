package store

import (
	"bytes"
	"errors"
	"hash/crc32"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// Condition says when a Mutation takes effect.
type Condition uint8

const (
	// IfVersion requires the stored version to equal Expect. An absent key has
	// the empty version, but deleting it is ErrNotFound.
	IfVersion Condition = iota
	// Always takes effect, even over a damaged record.
	Always
	// IfHigher stores the record if the key is absent or holds a version that
	// sorts lower, and otherwise succeeds with no effect.
	IfHigher
)

// Mutation stores its Record, or deletes the Record's key.
type Mutation struct {
	Record
	Delete    bool
	Condition Condition
	Expect    []byte
}

// Write is a list of mutations that apply all or not at all. Expected versions
// are compared with the state before the first.
type Write struct {
	Mutations []Mutation
	// Sync makes the write, and all before it, durable before Done. That holds
	// too if it changes nothing, so a Write with no mutations is a flush.
	Sync bool
	// Done receives the outcome and the index of the mutation at fault, or -1.
	// It runs on the committer and must not block.
	Done func(failed int, err error)
	// Replies, unless nil, is told to send what Done has queued.
	Replies Replies

	failed int
	err    error
}

// Replies gathers the outcomes of writes, so that those of one group go out together.
type Replies interface {
	// Send follows the Done of one or more writes in a row. It runs on the committer and
	// must not block. With last, no other outcome is waiting for it to return.
	Send(last bool)
}

func (w *Write) size() int {
	size := Overhead
	for i := range w.Mutations {
		m := &w.Mutations[i]
		size += Overhead + len(m.Key) + len(m.Version) + len(m.Tag) + len(m.Value)
	}
	return size
}

// Submit queues w, waiting if the queue is full. Writes apply in the order
// submitted. w and its slices must not change until Done is called.
func (s *Store) Submit(w *Write) { s.queue.push(w) }

func (s *Store) commitLoop() {
	g := group{store: s, slots: map[string]slot{}}
	for writes := s.queue.take(nil); len(writes) > 0; writes = s.queue.take(writes) {
		err := g.commit(writes)
		for i, w := range writes {
			if err != nil {
				w.failed, w.err = -1, err
			}
			replies, last := w.Replies, i == len(writes)-1
			w.Done(w.failed, w.err) // after which w is not ours
			if replies != nil && (last || writes[i+1].Replies != replies) {
				replies.Send(last)
			}
		}
	}
}

// slot is what a key holds.
type slot struct {
	header
	exists bool
	// changed means that the group gives the key this state, which pair then spells.
	changed bool
	pair    pair
	damage  error // why the header is unreadable; nothing else is then known
}

func (s *slot) cost(key []byte) int64 {
	if !s.exists {
		return 0
	}
	return s.header.cost(key)
}

// change is a mutation that passed its check.
type change struct {
	*Mutation
	before slot
	after  slot
}

// group is the committer's work area for the writes that share a commit.
type group struct {
	store *Store
	view  engine.View
	slots map[string]slot // the keys that the group has changed
	used  int64           // the usage total after the accepted writes
	ops   []engine.Op
	large [][]byte // the values of new files, from the next number up

	stored  []slot // per mutation of the write at hand: its key's earlier state
	changes []change
}

func (g *group) commit(writes []*Write) (err error) {
	s := g.store
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err := s.measure(); err != nil {
		return err
	}
	if g.view, err = s.engine.View(); err != nil {
		return err
	}
	g.used = s.used.Load()
	sync := false
	for _, w := range writes {
		w.failed, w.err = g.add(w)
		sync = sync || w.Sync
	}
	g.view.Release()
	err = g.apply(sync)
	clear(g.slots)
	g.ops, g.large, g.stored, g.changes = reset(g.ops), reset(g.large), reset(g.stored), reset(g.changes)
	return err
}

func (g *group) apply(sync bool) error {
	s := g.store
	next := s.files.next + blob.ID(len(g.large))
	if len(g.large) > 0 && s.failure == nil {
		if err := s.writeFiles(g.large); err != nil {
			return err
		}
		g.ops = append(g.ops, numbersOp(s.files.first, next))
	}
	g.eachChange(func(p pair) {
		s.absence.note(p.key())
		s.cache.freeze(p.key())
	})
	if err := s.commit(g.ops, g.used, sync); err != nil {
		return err
	}
	s.files.next = next
	g.eachChange(s.cache.thaw)
	return nil
}

func (g *group) eachChange(visit func(pair)) {
	for _, s := range g.slots {
		if s.changed {
			visit(s.pair)
		}
	}
}

// reset empties a slice for reuse, letting go of all that it refers to.
func reset[T any](s []T) []T {
	clear(s[:cap(s)])
	const maxKept = 1024
	if cap(s) > maxKept {
		return nil
	}
	return s[:0]
}

// add decides w and, if it is accepted, adds its effects to the group.
func (g *group) add(w *Write) (failed int, err error) {
	g.stored = g.stored[:0]
	for i := range w.Mutations {
		m := &w.Mutations[i]
		stored, err := g.load(m.Key)
		if err == nil {
			err = m.check(&stored)
		}
		if err != nil {
			return i, err
		}
		g.stored = append(g.stored, stored)
	}
	d := g.stage(w)
	if len(g.changes) == 0 {
		return -1, nil
	}
	if err := g.store.checkSpace(g.used, d); err != nil {
		for i := range w.Mutations {
			g.slots[string(w.Mutations[i].Key)] = g.stored[i]
		}
		return d.culprit, err
	}
	g.used = max(g.used+d.growth, 0)
	for i := range g.changes {
		g.emit(&g.changes[i])
	}
	return -1, nil
}

func (g *group) load(key []byte) (slot, error) {
	if s, ok := g.slots[string(key)]; ok {
		return s, nil
	}
	var h header
	var err error
	encoded, hit, _ := g.store.cache.get(key)
	if !hit && !g.store.absence.certain(key) {
		encoded, err = g.store.readHeader(g.view, key)
	}
	if err == nil {
		h, err = parseCached(encoded)
	}
	switch {
	case errors.Is(err, ErrNotFound):
		return slot{}, nil
	case errors.Is(err, ErrDamaged):
		return slot{damage: err}, nil
	}
	return slot{header: h, exists: true}, err
}

func (m *Mutation) check(stored *slot) error {
	switch {
	case m.Condition == Always:
		return nil
	case stored.damage != nil:
		return stored.damage
	case m.Condition == IfHigher:
		return nil
	case m.Delete && !stored.exists:
		return ErrNotFound
	case !bytes.Equal(m.Expect, stored.version):
		return ErrVersionMismatch
	}
	return nil
}

// stage plays w's mutations on g.slots, lists those with an effect in
// g.changes, and returns the space that they need.
func (g *group) stage(w *Write) demand {
	g.changes = g.changes[:0]
	d, file := demand{culprit: -1}, g.store.files.next+blob.ID(len(g.large))
	for i := range w.Mutations {
		m := &w.Mutations[i]
		before, ok := g.slots[string(m.Key)]
		if !ok {
			before = g.stored[i]
		}
		if m.redundant(&before) {
			continue
		}
		after := slot{changed: true}
		if m.Delete {
			after.pair = newPair(m.Key, 0)
		} else {
			after.header, after.exists = headerOf(&m.Record), true
			if after.filed = g.store.files.takes(m.Value); after.filed {
				after.file = fileRef{file, crc32.Checksum(m.Value, castagnoli)}
				file++
			}
			after.pair = newPair(m.Key, after.encodedSize())
			after.pair.bytes = after.encode(after.pair.bytes)
		}
		g.slots[string(m.Key)] = after
		g.changes = append(g.changes, change{m, before, after})
		d.add(i, m.Key, &before, &after)
	}
	return d
}

func (m *Mutation) redundant(stored *slot) bool {
	if m.Delete {
		return !stored.exists && stored.damage == nil
	}
	return m.Condition == IfHigher && stored.exists && bytes.Compare(stored.version, m.Version) >= 0
}

func (g *group) emit(c *change) {
	if c.before.filed {
		g.ops = append(g.ops, g.store.bury(c.before.file.id))
	}
	if c.after.filed {
		g.large = append(g.large, c.Value)
	}
	switch {
	case c.Delete && c.before.damage != nil:
		// Pebble looks beneath the deletion of a key, but not of a range.
		g.ops = append(g.ops, deleteSpan(Span{Start: c.Key, End: After(c.Key)})...)
		return
	case c.Delete:
		g.ops = append(g.ops, engine.Op{Kind: engine.Delete, Key: c.after.pair.engineKey()})
	default:
		g.ops = append(g.ops, engine.Op{Key: c.after.pair.engineKey(), Value: c.after.pair.encoded()})
	}
	switch {
	case c.after.apart():
		g.ops = append(g.ops, engine.Op{Key: engineKey(kindValue, c.Key), Value: c.Value})
	case c.before.apart() || c.before.damage != nil:
		g.ops = append(g.ops, engine.Op{Kind: engine.Delete, Key: engineKey(kindValue, c.Key), Size: c.before.valueSize})
	}
	g.store.medium.garbage += c.before.cost(c.Key)
}
