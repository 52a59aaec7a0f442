package verify

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// cursor walks every key of one drive, holding a page of keys at a time. After its
// first error it has no more.
type cursor struct {
	name  string
	drive *kineticctl.Drive
	epoch rangetable.Epoch

	page []kineticctl.Entry
	next []byte // where the following page starts
	last bool
	err  error
}

func open(ctx context.Context, secret fleet.Secret, name, addr, wwn string) *cursor {
	drive := kineticctl.New(kineticctl.Config{Addr: addr, WWN: wwn, Identity: fleet.AdminIdentity, Key: secret.DriveKey(fleet.AdminIdentity)})
	version, err := drive.ClusterVersion(ctx)
	return &cursor{name: name, next: replica.LayoutPrefix(), drive: drive, epoch: rangetable.Epoch(version), err: err}
}

// peek returns the lowest key that has not been taken, or nil.
func (c *cursor) peek(ctx context.Context) []byte {
	if len(c.page) == 0 && !c.last && c.err == nil {
		var result kineticctl.Result
		result, c.err = c.drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpList, ClusterVersion: int64(c.epoch), Range: kineticctl.Range{Start: c.next}})
		if c.page, c.last = result.Entries, !result.More; result.More {
			c.next = append(slices.Clone(c.page[len(c.page)-1].Key), 0)
		}
	}
	if len(c.page) == 0 || c.err != nil {
		return nil
	}
	return c.page[0].Key
}

// record is one drive's copy of a key.
type record struct {
	present        bool
	version, value []byte
	damage         string
}

// compare puts sound records above the others, and orders them by version.
func (r record) compare(o record) int {
	sound := func(r record) []byte {
		if r.damage != "" {
			return nil
		}
		return r.version
	}
	return bytes.Compare(sound(r), sound(o))
}

// take reads key and moves past it, if that is where the cursor stands.
func (c *cursor) take(ctx context.Context, key []byte) record {
	if !bytes.Equal(c.peek(ctx), key) {
		return record{}
	}
	c.page = c.page[1:]
	result, err := c.drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpGet, ClusterVersion: int64(c.epoch), Record: kineticctl.Record{Key: key}})
	switch {
	case err == nil:
		return record{present: true, version: result.Record.Version, value: result.Record.Value, damage: damage(result.Record)}
	case errors.Is(err, kineticctl.ErrCorrupt):
		return record{present: true, damage: err.Error()}
	case !errors.Is(err, kineticctl.ErrNotFound):
		c.err = err
	}
	return record{}
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func damage(r kineticctl.Record) string {
	version, err := replica.ParseVersion(r.Version)
	switch {
	case err != nil:
		return err.Error()
	case len(r.Version) == 0:
		return "it has no version"
	case int(version.Size) != len(r.Value):
		return fmt.Sprintf("its version says %d bytes, and its value has %d", version.Size, len(r.Value))
	case !bytes.Equal(r.Tag, binary.BigEndian.AppendUint32(nil, crc32.Checksum(r.Value, castagnoli))):
		return "its value fails its checksum"
	}
	return ""
}
