package object

import (
	"time"

	"github.com/kinetickv/kinetickv/client"
)

type intentState int64

const (
	// intentOpen may yet commit.
	intentOpen intentState = iota
	// intentRevoked was given up on by a collector. It can no longer change, but may
	// commit until its base is replaced.
	intentRevoked
	// intentDone has committed, or never will.
	intentDone
)

// intent keeps the collector from chunks that a change is about to refer to: all of the
// blob that its key names, and the extents that it shares with other records.
type intent struct {
	state   intentState
	renewed time.Time
	// The change commits only by swapping the record at key from the version base.
	key    string
	base   client.Version
	shared []extent
}

func (in *intent) encode() []byte {
	e := newEncoder(256 + len(in.shared)*maxExtentSize)
	e.number(int64(in.state))
	e.time(in.renewed)
	e.text(in.key)
	e.text(string(in.base))
	e.extents(in.shared)
	return e.buf
}

func decodeIntent(item client.Item) (*intent, error) {
	d := newDecoder(item)
	in := &intent{state: intentState(d.number(int64(intentDone))), renewed: d.time(), key: d.text(), base: client.Version(d.text()), shared: d.extents(MaxSize)}
	d.require(len(item.Key) == 1+idSize)
	return in, d.finish()
}
