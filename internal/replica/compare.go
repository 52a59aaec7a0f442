package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// recordOverhead is roughly what a drive spends on a record besides its fields.
const recordOverhead = 32

// Comparison walks the records of a span, in every table and of every kind, on
// several drives at once. Jobs copy and repair with it.
type Comparison struct {
	Span   rangetable.Span
	Epoch  rangetable.Epoch
	Drives []rangetable.Drive
	// Cursor is the first drive key to look at; nil starts from the beginning.
	Cursor []byte
	// MaxBytes ends a page early, after the record that reaches it.
	MaxBytes uint64
	// Limit, if set, asks each drive for so many keys in place of its usual page.
	Limit int
	// Rough is for a caller that wants only keys, and a guess at their bytes. It
	// spares a standard drive a request for each version.
	Rough bool
}

// Copies is one record as the compared drives have it.
type Copies struct {
	Key []byte
	// Versions has one for each drive: empty if it lacks the key or failed.
	Versions [][]byte
	Highest  []byte
	Bytes    uint64
}

// Compared is a page of a Comparison.
type Compared struct {
	Records []Copies
	Bytes   uint64
	// Failures has, for each drive, why it is not part of this page, or nil.
	Failures []error
	// Next is the cursor of the next page, or nil after the last.
	Next []byte
}

// Compare returns the next page. It waits for every drive's answer or failure,
// and leaves it to the caller to judge whether enough have answered.
func Compare(ctx context.Context, env Env, c Comparison) (Compared, error) {
	pages := view{row: &rangetable.Row{Span: c.Span, Epoch: c.Epoch, Drives: c.Drives}, peers: make([]peer, len(c.Drives))}
	in := &inbox{peers: make([]peer, len(c.Drives)), signal: env.NewSignal()}
	req := Request{Op: OpList, Epoch: c.Epoch, Limit: c.Limit, Rough: c.Rough}
	if req.Key, req.End = AllSections(); c.Cursor != nil {
		req.Key = c.Cursor
	}
	for i := range c.Drives {
		env.Drive(&c.Drives[i]).Send(req, func(reply Reply) { in.deliver(i, reply) })
	}
	if err := in.awaitAll(ctx, pages.peers); err != nil {
		return Compared{}, err
	}
	page := Compared{Failures: make([]error, len(c.Drives))}
	for i, p := range pages.peers {
		if p.reply.Err != nil {
			page.Failures[i] = fmt.Errorf("drive %s: %w", c.Drives[i].Name, p.reply.Err)
		}
	}
	if !slices.Contains(page.Failures, nil) {
		return page, errors.Join(append(page.Failures, errNoAnswer)...)
	}
	merge := newMerger(pages, false)
	last := merge.horizon
	for key := merge.next(); key != nil; key = merge.next() {
		if _, routing, ok := SplitKey(key); !ok || !c.Span.Contains(routing) {
			continue
		}
		record := copiesOf(key, pages)
		page.Records, page.Bytes = append(page.Records, record), page.Bytes+record.Bytes
		if page.Bytes >= c.MaxBytes {
			last = key
			break
		}
	}
	page.Next = cursorAfter(last, c.Span)
	return page, nil
}

var errNoAnswer = errors.New("no copy could be listed")

func (in *inbox) awaitAll(ctx context.Context, peers []peer) error {
	for {
		in.copyTo(peers)
		if waiting, _, _ := tally(peers); !waiting {
			return nil
		}
		if _, err := in.signal.Wait(ctx, 0); err != nil {
			return err
		}
	}
}

func copiesOf(key []byte, pages view) Copies {
	record := Copies{Key: key, Highest: pages.highest(), Versions: make([][]byte, len(pages.peers))}
	for i, p := range pages.peers {
		record.Versions[i] = p.reply.Record.Version
	}
	// A version in a later format weighs nothing, and is copied all the same.
	version, _ := ParseVersion(record.Highest)
	record.Bytes = uint64(len(key)+len(record.Highest)+recordOverhead) + uint64(version.Size)
	return record
}

// cursorAfter steps past last, and over the keys of its section outside the span.
func cursorAfter(last []byte, span rangetable.Span) []byte {
	if last == nil {
		return nil
	}
	switch s, routing, ok := SplitKey(last); {
	case !ok || span.Contains(routing):
		return append(slices.Clip(last), 0)
	case routing < span.Start:
		return s.Key(span.Start)
	default:
		_, end := s.Bounds(rangetable.Span{})
		return end
	}
}

// Relay is a record to carry between two drives by way of this process.
type Relay struct {
	Key      []byte
	From, To *rangetable.Drive
	// Seen is the version that To was seen to have.
	Seen []byte
	// Damaged, if set, is raised as a version without a value instead of reading
	// From. Readers then get an error, and not an older value.
	Damaged []byte
}

// RelayAll raises each record on its destination, all at once, and returns how
// each ended. A damaged value is not passed on.
func RelayAll(ctx context.Context, env Env, epoch rangetable.Epoch, relays []Relay) ([]error, error) {
	in := &inbox{peers: make([]peer, len(relays)), signal: env.NewSignal()}
	for i, r := range relays {
		done := func(reply Reply) { in.deliver(i, reply) }
		put := func(record Record) {
			raiseOne(env.Drive(r.To), Request{Op: OpRaise, Epoch: epoch, Key: r.Key, Record: record, Expect: r.Seen}, maxRaiseTries, done)
		}
		if r.Damaged != nil {
			put(Record{Version: r.Damaged, Tag: damagedTag})
			continue
		}
		env.Drive(r.From).Send(Request{Op: OpGet, Epoch: epoch, Key: r.Key}, func(reply Reply) {
			if reply = checked(reply); reply.Err != nil {
				done(reply)
				return
			}
			put(reply.Record)
		})
	}
	ended := make([]peer, len(relays))
	if err := in.awaitAll(ctx, ended); err != nil {
		return nil, err
	}
	errs := make([]error, len(relays))
	for i := range ended {
		errs[i] = ended[i].reply.Err
	}
	return errs, nil
}

// damagedTag is not the checksum of the empty value, so scrubs keep finding it.
var damagedTag = []byte{0xff, 0xff, 0xff, 0xff}

// Call sends one request and waits for its reply.
func Call(ctx context.Context, env Env, drive *rangetable.Drive, req Request) Reply {
	in, ended := &inbox{peers: make([]peer, 1), signal: env.NewSignal()}, make([]peer, 1)
	env.Drive(drive).Send(req, func(reply Reply) { in.deliver(0, reply) })
	if err := in.awaitAll(ctx, ended); err != nil {
		return Reply{Err: err, Maybe: true}
	}
	return ended[0].reply
}

// Mend replaces a damaged value on one drive with a sound one from another. It
// fails with ErrCorrupt if no other has that version or a higher one undamaged.
func Mend(ctx context.Context, env Env, epoch rangetable.Epoch, key []byte, damaged *rangetable.Drive, version []byte, others []rangetable.Drive) error {
	failure := ErrCorrupt
	for i := range others {
		reply := checked(Call(ctx, env, &others[i], Request{Op: OpGet, Epoch: epoch, Key: key}))
		if reply.Err != nil && !errors.Is(reply.Err, ErrCorrupt) {
			failure = reply.Err
		}
		if reply.Err != nil || len(reply.Record.Version) == 0 || bytes.Compare(reply.Record.Version, version) < 0 {
			continue
		}
		err := Call(ctx, env, damaged, Request{Op: OpReplace, Epoch: epoch, Key: key, Record: reply.Record, Expect: version}).Err
		if errors.Is(err, ErrMismatch) {
			return nil // a newer write got there first
		}
		return err
	}
	return failure
}
