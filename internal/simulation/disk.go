package simulation

import (
	"bytes"
	"errors"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

var (
	errDenied     = errors.New("the drive does not know that identity")
	errWrongDrive = errors.New("another drive has that address")
)

// stored is a record on a disk.
type stored struct {
	key []byte
	replica.Record
	// volatile marks what a standard push wrote and nobody has flushed.
	volatile bool
}

func (r stored) size() uint64 { return uint64(len(r.key) + len(r.Version) + len(r.Value)) }

// disk is a Kinetic drive.
type disk struct {
	w           *world
	slot        fsm.Slot
	wwn         string
	index, site int
	// extended drives keep the higher record, list versions and values, and push under an epoch.
	extended bool
	pageKeys int
	pusher   *process

	epoch   rangetable.Epoch
	records []stored // by key
	used    uint64
	// enrolled means that it has the cluster's identities; pushers are the jobs'.
	enrolled bool
	pushers  []int64

	down, full bool
	boots      int
	// A broken drive never answers again. If it was replaced, another answers for it.
	broken, replaced bool
	// forfeit means that it was once destroyed or declared dead, with whatever only it had.
	forfeit bool
}

func (d *disk) find(key []byte) (int, bool) {
	return slices.BinarySearchFunc(d.records, key, func(r stored, key []byte) int { return bytes.Compare(r.key, key) })
}

func (d *disk) get(key []byte) replica.Record {
	if i, ok := d.find(key); ok {
		return d.records[i].Record
	}
	return replica.Record{}
}

// between returns the records in [start, end); an empty end has no bound.
func (d *disk) between(start, end []byte) []stored {
	from, _ := d.find(start)
	to := len(d.records)
	if len(end) > 0 {
		to, _ = d.find(end)
	}
	return d.records[from:max(from, to)]
}

func (d *disk) remove(doomed func(stored) bool) {
	d.records, d.used = slices.DeleteFunc(d.records, doomed), 0
	for _, r := range d.records {
		d.used += r.size()
	}
}

// answers says why the drive takes no command of the cluster's, if it takes none.
func (d *disk) answers() error {
	switch {
	case d.replaced:
		return errWrongDrive
	case d.down || d.broken:
		return errUnreachable
	case !d.enrolled:
		return errDenied
	}
	return nil
}

func (d *disk) admits(epoch rangetable.Epoch) error {
	if err := d.answers(); err != nil || epoch == d.epoch {
		return err
	}
	return &replica.FencedError{Drive: d.epoch}
}

// put stores r if the key has the expected version or, with keepHigher, any lower one.
func (d *disk) put(r stored, expect []byte, keepHigher bool) error {
	i, exists := d.find(r.key)
	var old stored
	if exists {
		old = d.records[i]
	}
	switch used := d.used - old.size() + r.size(); {
	case keepHigher && bytes.Compare(old.Version, r.Version) >= 0:
		return nil
	case !keepHigher && !bytes.Equal(old.Version, expect):
		return replica.ErrMismatch
	case used > d.used && !d.w.calm && (d.full || used > d.w.plan.capacity):
		d.w.count("writes refused for space")
		return replica.ErrNoSpace
	case exists:
		d.records[i], d.used = r, used
	default:
		d.records, d.used = slices.Insert(d.records, i, r), used
	}
	d.w.history.stored(d, r)
	if d.w.trace != nil {
		d.w.logf("%s at %v stores %s", d.wwn, d.epoch, r)
	}
	return nil
}

func (d *disk) serve(m *message) {
	req := &m.req
	reply := replica.Reply{Err: d.admits(req.Epoch)}
	switch {
	case reply.Err != nil:
	case req.Op == replica.OpGet:
		reply.Record = d.get(req.Key)
		reply.Record.Value = bytes.Clone(reply.Record.Value)
	case req.Op == replica.OpVersion:
		reply.Record.Version = d.get(req.Key).Version
	case req.Op != replica.OpList:
		reply.Err = d.put(stored{key: req.Key, Record: req.Record}, req.Expect, d.extended && req.Op == replica.OpRaise)
	default:
		if reply = d.list(req); !d.extended && len(reply.Listed) > 0 {
			d.w.after(2*m.from.transit(d.site), func() { m.answer(d.addVersions(req, reply)) })
			return
		}
	}
	m.answer(reply)
}

func (d *disk) list(req *replica.Request) (page replica.Reply) {
	records, limit := d.between(req.Key, req.End), d.pageKeys
	if req.Limit > 0 {
		limit = min(limit, req.Limit)
	}
	// A standard drive does not say whether a full page is the last.
	page.More = len(records) > limit || (len(records) == limit && !d.extended)
	page.Listed = make([]replica.Listed, min(limit, len(records)))
	for i := range page.Listed {
		r := &records[i]
		if req.Reverse {
			r = &records[len(records)-1-i]
		}
		page.Listed[i] = replica.Listed{Key: slices.Clip(r.key), Version: r.Version}
		// Three values stand for all that fit a reply.
		if d.extended && i < min(req.ValuesFor, 3) {
			page.Values = append(page.Values, replica.Record{Version: r.Version, Value: bytes.Clone(r.Value), Tag: r.Tag})
			d.w.count("values listed")
		}
	}
	return page
}

// addVersions is the second round trip of a standard drive's listing.
func (d *disk) addVersions(req *replica.Request, page replica.Reply) replica.Reply {
	if err := d.admits(req.Epoch); err != nil {
		return replica.Reply{Err: err}
	}
	for i := range page.Listed {
		page.Listed[i].Version = d.get(page.Listed[i].Key).Version
	}
	if page.Listed = slices.DeleteFunc(page.Listed, func(l replica.Listed) bool { return l.Version == nil }); len(page.Listed) == 0 {
		return d.list(req)
	}
	return page
}

func (d *disk) crash() {
	d.down, d.boots = true, d.boots+1
	d.remove(func(r stored) bool { return r.volatile })
}

// erase puts the drive back in its factory state.
func (d *disk) erase() {
	d.forfeit = true
	d.records, d.used, d.epoch, d.enrolled, d.pushers, d.boots = nil, 0, 0, false, nil, d.boots+1
}
